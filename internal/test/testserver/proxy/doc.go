// Package proxy puts a bad network between a client and a server, for tests and benchmarks.
//
// A [Link] works on TCP: it adds latency and limits the bytes in flight, like a long wire.
// A [Faulty] works on HTTP: it records requests, and breaks the ones it is told to.
// Both listen on loopback and leave the Host header alone, so the server's own URLs
// (Destination, If, href) name the proxy.
package proxy
