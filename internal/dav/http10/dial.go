// Package http10 lets net/http read HTTP/1.0 replies that say they are chunked.
//
// HTTP/1.0 has no chunks, so net/http drops that header unseen and hands the chunk marks over as
// content. Some servers send such replies all the same, and only the connection can still tell.
package http10

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptrace"
	"time"
)

// Mend makes t, which must not have been used yet, read such replies, and returns it. It does not
// reach those that come through a proxy's tunnel, as net/http sets that up out of sight.
func Mend(t *http.Transport) *http.Transport {
	dial := t.DialContext
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		plain, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &conn{Conn: plain}, nil
	}
	t.DialTLSContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		plain, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		secure, err := handshake(ctx, t, plain, address)
		if err != nil {
			_ = plain.Close()
			return nil, err
		}
		if secure.ConnectionState().NegotiatedProtocol == "h2" {
			return secure, nil // net/http speaks HTTP/2 only on a bare *tls.Conn
		}
		return &conn{Conn: secure}, nil
	}
	return t
}

// handshake starts TLS with the settings and the trace that t itself would use.
func handshake(ctx context.Context, t *http.Transport, plain net.Conn, address string) (*tls.Conn, error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	settings := &tls.Config{}
	if t.TLSClientConfig != nil {
		settings = t.TLSClientConfig.Clone()
	}
	if settings.ServerName == "" {
		settings.ServerName = host
	}
	if t.TLSHandshakeTimeout > 0 {
		if err := plain.SetDeadline(time.Now().Add(t.TLSHandshakeTimeout)); err != nil {
			return nil, err
		}
	}
	secure := tls.Client(plain, settings)
	err = secure.HandshakeContext(ctx)
	if trace := httptrace.ContextClientTrace(ctx); trace != nil && trace.TLSHandshakeDone != nil {
		trace.TLSHandshakeDone(secure.ConnectionState(), err)
	}
	if err != nil {
		return nil, err
	}
	return secure, plain.SetDeadline(time.Time{})
}
