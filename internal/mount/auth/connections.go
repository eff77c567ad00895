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
	// pingAfter is the silence at which an HTTP/2 connection is asked for a sign of life.
	pingAfter = 4 * time.Second
)

// newConnections returns a pool that shows forServer only to the server, and forProxy to an https proxy.
func newConnections(c *config.Config, forServer, forProxy *tls.Config) *http.Transport {
	pool, toProxy := newPool(c, forServer.Clone()), newPool(c, forProxy.Clone())
	var proxies sync.Map // by address
	proxyFor, toServer := c.ProxyFor(os.Getenv), pool.DialTLSContext
	pool.Proxy = func(req *http.Request) (*url.URL, error) {
		proxy, err := proxyFor(req.URL)
		if proxy != nil {
			proxies.Store(net.JoinHostPort(proxy.Hostname(), port(proxy)), true)
		}
		return proxy, err
	}
	pool.DialTLSContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if _, isProxy := proxies.Load(address); isProxy {
			return toProxy.DialTLSContext(ctx, network, address) // which offers no HTTP/2, as net/http cannot tunnel through that
		}
		return toServer(ctx, network, address)
	}
	return pool
}

func newPool(c *config.Config, tlsConfig *tls.Config) *http.Transport {
	dialer := &net.Dialer{Timeout: c.ConnectTimeout, KeepAlive: 30 * time.Second}
	buffers := &sync.Pool{New: func() any { return new([uploadBuffer]byte) }}
	return http10.Mend(&http.Transport{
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
			SendPingTimeout: min(max(c.Timeout/4, time.Second), pingAfter),
			PingTimeout:     min(max(c.Timeout/2, time.Second), 2*pingAfter),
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
