package davclient

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/http10"
	"github.com/davfs/davfs/internal/dav/locking"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
	"github.com/davfs/davfs/internal/dav/write"
)

const (
	defaultTimeout  = time.Minute
	defaultMaxConns = 16
	transportBuffer = 64 << 10
)

// Options configure a Client. The zero value is usable.
type Options struct {
	// Transport sends the requests. It should keep MaxConns idle connections, and have a
	// CloseIdleConnections method. If it is nil, a plain one without credentials is used.
	Transport http.RoundTripper
	// Timeout is how long a call may go without progress. The default is one minute.
	Timeout time.Duration
	// MaxConns is the most requests under way at once. The default is 16.
	MaxConns int
	// Logger gets one line for each request, at debug level.
	Logger    *slog.Logger
	UserAgent string
	// Charset is the encoding of names on the server, if it is not UTF-8.
	Charset string
	// Memory, if set, names a file in which the client keeps what the server has proved, so that a
	// later client need not start from nothing. It can be deleted at any time.
	Memory string
	// State, if set, names a folder for what a later client must know: the names that the server does
	// not list as they were made, and the properties of a folder that is being renamed.
	State string
	// WrongLengths says that the server lists lengths that its files do not have. Without it, a
	// download that is shorter than listed is an error.
	WrongLengths bool
	// FailFast makes calls fail at once, with ErrUnreachable, where waiting is known to be of no use:
	// when the server has been away for Timeout, or ever since a Connect that could not reach it, or
	// while a login page or a wrong certificate answers in its place.
	FailFast bool
}

// Client talks to one folder tree on one server. It is safe for concurrent use.
type Client struct {
	server *proof.Server
	paths  *naming.Mapper
	wire   *transport.Conn
	read   *remote.Reader
	locks  *locking.Keeper
	write  *write.Writer
}

// New returns a client for the folder at baseURL. It makes no request.
func New(baseURL *url.URL, opts Options) (*Client, error) {
	if baseURL == nil || baseURL.Host == "" || (baseURL.Scheme != "http" && baseURL.Scheme != "https") {
		return nil, errors.New("the URL must start with http:// or https:// and name a host")
	}
	if opts.Timeout < 0 || opts.MaxConns < 0 {
		return nil, errors.New("the timeout and the number of connections must not be negative")
	}
	root := naming.WithSlash(baseURL.EscapedPath())
	config := transport.Config{
		Base:         url.URL{Scheme: baseURL.Scheme, Host: baseURL.Host, Path: naming.Unescape(root), RawPath: root, RawQuery: baseURL.RawQuery},
		RoundTripper: opts.Transport,
		Timeout:      cmp.Or(opts.Timeout, defaultTimeout),
		MaxConns:     cmp.Or(opts.MaxConns, defaultMaxConns),
		UserAgent:    cmp.Or(opts.UserAgent, "davfs"),
		Log:          cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		FailFast:     opts.FailFast,
	}
	if config.RoundTripper == nil {
		config.RoundTripper = plainTransport(config.MaxConns)
	}
	c := &Client{server: proof.New(root, opts.Memory, config.Log)}
	var err error
	if c.paths, err = naming.New(c.server, opts.Charset); err != nil {
		return nil, err
	}
	var permit transport.Permit
	c.wire, permit = transport.New(config, transport.Hooks{
		Root:  func() string { return c.server.Profile().Root },
		Probe: func(ctx context.Context) error { return c.read.Probe(ctx) }, PathOf: c.paths.PathOfHref, Listed: c.server.NoteSoftware,
	})
	c.read = remote.New(c.wire, c.server, c.paths, remote.Options{State: opts.State, WrongLengths: opts.WrongLengths}, func(ctx context.Context) { c.write.ResumeRenames(ctx) })
	c.locks = locking.New(c.wire, c.server, c.read, func(ctx context.Context, path string, cond Condition) error {
		return c.write.Discard(ctx, path, cond)
	})
	through := gate.New(c.wire, permit, c.server, c.paths, c.read, gate.Hooks{
		LockIsLost: c.locks.LockIsLost,
		Try:        func(ctx context.Context, t *gate.Trial, ch gate.Change) error { return c.write.Try(ctx, t, ch) },
	})
	c.write = write.New(c.wire, c.server, c.paths, c.read, through, c.locks, opts.State)
	return c, nil
}

func plainTransport(maxConns int) *http.Transport {
	return http10.Mend(&http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		ForceAttemptHTTP2:     true,
		MaxConnsPerHost:       maxConns,
		MaxIdleConnsPerHost:   maxConns,
		IdleConnTimeout:       90 * time.Second,
		ExpectContinueTimeout: time.Second,
		ReadBufferSize:        transportBuffer,
		WriteBufferSize:       transportBuffer,
	})
}

// Close ends the calls that are under way and drops the idle connections.
func (c *Client) Close() {
	c.wire.Close()
}

// URL returns the base URL, with a trailing slash and without credentials or query.
func (c *Client) URL() string {
	return c.wire.URL()
}

// Connect makes one attempt to reach the server and learn its Capabilities. If it has never
// succeeded, the next call that needs the server does it first.
func (c *Client) Connect(ctx context.Context) error {
	return c.read.Connect(ctx)
}

// Retry calls attempt until it returns something that is not transient, pausing in between as
// long as the server asks or for a growing random time. After Timeout without progress it returns
// an error that is ErrUnreachable, unless it is only this request that the server keeps failing.
// A speculative context gets one attempt, not counting those that had to give way to other calls.
func (c *Client) Retry(ctx context.Context, attempt func() error) error {
	return c.wire.Retry(ctx, attempt)
}

// SetRates limits the bytes of files' content that are sent and fetched a second, at once and for all
// calls together. 0 means no limit. Listings and locks are never held back.
func (c *Client) SetRates(upload, download int64) {
	c.wire.SetRates(upload, download)
}

// Away returns a channel that is closed while the server is away: requests have failed for two
// seconds with none succeeding, or nothing at all has answered for ten (or for Timeout, if that is
// less). The client keeps probing, and there is a new channel once the server is back.
func (c *Client) Away() <-chan struct{} {
	return c.wire.Away()
}

// AwayCause returns why the server is away, or nil if it is not.
func (c *Client) AwayCause() error {
	return c.wire.AwayCause()
}

// AwaySince returns when the server was last known to work, or the zero time if it is not away.
func (c *Client) AwaySince() time.Time {
	return c.wire.AwaySince()
}

// Speculative marks calls that nobody waits for yet. They go last, never take the last free
// connections, and are not retried. After promote they are ordinary calls.
func Speculative(ctx context.Context) (_ context.Context, promote func()) {
	return transport.Speculative(ctx)
}

// WithInterim has report told of each 102 Processing reply, with its Status-URI header made safe
// to print. It must not block.
func WithInterim(ctx context.Context, report func(statusURI string)) context.Context {
	return transport.WithInterim(ctx, report)
}

// Impatient marks calls that fail with ErrUnreachable as soon as the server is away, and not only
// after Timeout.
func Impatient(ctx context.Context) context.Context { return transport.Impatient(ctx) }

// Silent reports whether the server is away, or has left all requests without an answer for a few seconds.
func (c *Client) Silent() bool { return c.wire.Silent() }
