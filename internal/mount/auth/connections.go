package auth

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/dav/http10"
)

const (
	connectionBuffer = 32 << 10
	uploadBuffer     = 256 << 10
	// streamWindow keeps one HTTP/2 download flowing on a long link. It is also the most that a
	// stream buffers in memory.
	streamWindow = 4 << 20
)

func newConnections(c *config.Config, tlsConfig *tls.Config) *http.Transport {
	proxyFor := c.ProxyFor(os.Getenv)
	dialer := &net.Dialer{Timeout: c.ConnectTimeout, KeepAlive: 30 * time.Second}
	buffers := &sync.Pool{New: func() any { return new([uploadBuffer]byte) }}
	return http10.Mend(&http.Transport{
		Proxy: func(req *http.Request) (*url.URL, error) { return proxyFor(req.URL) },
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return &bulkConn{conn, buffers}, nil
		},
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: c.Timeout,
		ForceAttemptHTTP2:   true,
		// Ranges, lengths and ETags must be those of the stored bytes.
		DisableCompression: true,
		// Counting requests is not enough: one that dials may be given a freed connection first.
		MaxConnsPerHost:        c.MaxConns,
		MaxIdleConns:           2 * c.MaxConns,
		MaxIdleConnsPerHost:    c.MaxConns,
		IdleConnTimeout:        90 * time.Second,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 1 << 20,
		ReadBufferSize:         connectionBuffer,
		WriteBufferSize:        connectionBuffer,
		HTTP2: &http.HTTP2Config{
			MaxReceiveBufferPerStream: streamWindow,
			// Room for every stream, so that a slow reader stalls no other.
			MaxReceiveBufferPerConnection: min(c.MaxConns+1, 256) * streamWindow,
			MaxReadFrameSize:              256 << 10,
			// Many requests share one connection, so a dead one must be noticed and replaced.
			SendPingTimeout: max(c.Timeout/4, time.Second),
			PingTimeout:     max(c.Timeout/2, time.Second),
		},
	})
}

// bulkConn sends request bodies in large writes; net/http would use 32 KiB.
type bulkConn struct {
	net.Conn
	buffers *sync.Pool
}

func (c *bulkConn) ReadFrom(r io.Reader) (int64, error) {
	buffer, _ := c.buffers.Get().(*[uploadBuffer]byte)
	defer c.buffers.Put(buffer)
	// The wrapper hides the connection's own ReadFrom, which would not use the buffer.
	return io.CopyBuffer(struct{ io.Writer }{c.Conn}, r, buffer[:])
}
