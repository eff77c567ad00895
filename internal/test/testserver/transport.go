package testserver

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"os"
)

// newTransport returns a way to reach s for the second client or a front.
func (s *Server) newTransport() (*http.Transport, error) {
	transport := &http.Transport{DisableCompression: true}
	if s.Kind == PyWebDAV {
		// It answers HTTP/1.1 with chunked HTTP/1.0, which net/http misreads, and HTTP/1.0 properly.
		transport.DisableKeepAlives = true
		transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return &oldConn{Conn: conn}, err
		}
	}
	if s.CAFile != "" {
		certificate, err := os.ReadFile(s.CAFile)
		if err != nil {
			return nil, err
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(certificate)
	}
	return transport, nil
}

// oldConn sends its one request as HTTP/1.0.
type oldConn struct {
	net.Conn
	begun bool
}

func (c *oldConn) Write(p []byte) (int, error) {
	if !c.begun {
		c.begun, p = true, bytes.Replace(p, []byte(" HTTP/1.1\r\n"), []byte(" HTTP/1.0\r\n"), 1)
	}
	return c.Conn.Write(p)
}
