// Package transport sends requests to one server: within a budget of connections, with a bound on
// every wait, and following only safe redirects. It judges from them all whether the server is there.
package transport

import (
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"sync"
	"time"
)

// Config is what a Conn is made from. Nothing in it has a default.
type Config struct {
	// Base has the scheme and host, and the escaped path of the root with a trailing slash.
	Base         url.URL
	RoundTripper http.RoundTripper
	// Timeout is how long a call may go without progress.
	Timeout   time.Duration
	MaxConns  int
	UserAgent string
	Log       *slog.Logger
	// FailFast makes calls fail at once where waiting is known to be of no use.
	FailFast bool
}

// Hooks are what a Conn needs from the packages above it.
type Hooks struct {
	// Probe asks once for the root, and returns nil if that is there.
	Probe func(context.Context) error
	// Root returns the escaped URL path of the root, which connecting may have moved.
	Root func() string
	// PathOf returns the path that an href names, if that is below the root.
	PathOf func(href string) (string, bool)
	// Listed is shown the header of each multistatus that the server itself has sent.
	Listed func(http.Header)
}

// Conn is the way to one server. It is safe for concurrent use.
type Conn struct {
	Config
	// Alive ends with Close.
	Alive context.Context //nolint:containedctx // it is a signal, and belongs to no call

	stop    context.CancelFunc
	hooks   Hooks
	slots   *scheduler
	health  *health
	givenUp givenUp

	upload, download *rateLimit

	starting   sync.Mutex // orders the start of background work with Close
	background sync.WaitGroup
}

// New makes no request.
func New(config Config, hooks Hooks) (*Conn, Permit) {
	c := &Conn{Config: config, hooks: hooks, slots: newScheduler(config.MaxConns), givenUp: givenUp{since: map[string]time.Time{}}}
	c.upload, c.download = newRateLimit(), newRateLimit()
	c.Alive, c.stop = context.WithCancel(context.Background())
	c.health = newHealth(c.Alive, config.Timeout, config.FailFast, c.probe)
	return c, Permit{c}
}

// Close ends the calls that are under way and drops the idle connections.
func (c *Conn) Close() {
	c.starting.Lock()
	c.stop()
	c.starting.Unlock()
	c.background.Wait()
	c.health.wait()
	c.closeIdleConnections()
}

// InBackground runs work that outlasts the call that it is for, unless c is closed.
func (c *Conn) InBackground(work func()) {
	c.starting.Lock()
	defer c.starting.Unlock()
	if c.Alive.Err() == nil {
		c.background.Go(work)
	}
}

// URL returns the base URL, with a trailing slash and without credentials or query.
func (c *Conn) URL() string { return c.Origin() + c.Base.RawPath }

// Origin returns the scheme and host.
func (c *Conn) Origin() string { return c.Base.Scheme + "://" + c.Base.Host }

func (c *Conn) closeIdleConnections() {
	if pool, ok := c.RoundTripper.(interface{ CloseIdleConnections() }); ok {
		pool.CloseIdleConnections()
	}
}
