// Package davclient speaks WebDAV to real servers, including the ones that bend the standard.
//
// Paths are decoded, slash-separated and relative to the base URL, with no leading or trailing
// slash; "" is the root. Failures are told apart with [errors.Is] and the Err values.
//
// Reads retry by themselves. A change makes one attempt, because a reply can be lost after the
// server has acted and only the caller knows how to tell: wrap it in [Client.Retry] and look at
// the server before repeating it.
//
// All requests share one connection budget, in which calls that someone waits for go ahead of
// [Speculative] ones. What the server can do, and how it wants to be asked, is one value,
// [Capabilities], learned when connecting and corrected by what the server then does.
//
// Credentials, TLS, proxies and cookies are left to [Options.Transport].
package davclient
