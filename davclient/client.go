package davclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/text/encoding"

	"github.com/davfs/davfs/internal/dav/http10"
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
	// State, if set, names a folder for what a later client must finish if this one is killed: the
	// properties of a folder that is being renamed, on a server that leaves them behind.
	State string
	// FailFast makes calls fail at once, with ErrUnreachable, where waiting is known to be of no use:
	// when the server has been away for Timeout, or ever since a Connect that could not reach it, or
	// while a login page or a wrong certificate answers in its place.
	FailFast bool
}

// Client talks to one folder tree on one server. It is safe for concurrent use.
type Client struct {
	base      url.URL
	transport http.RoundTripper
	timeout   time.Duration
	userAgent string
	charset   encoding.Encoding // nil for UTF-8
	log       *slog.Logger

	slots       *scheduler
	health      *health
	aliases     tagAliases
	corrections corrections

	ledger      ledger
	memory      string
	remembering sync.Mutex // orders the writers of memory
	state       string

	errandsMu sync.Mutex // orders the start of an errand with Close
	errands   sync.WaitGroup
	// droppedFor is the destination of the last transfer whose connection broke.
	droppedFor atomic.Value
	warned     sync.Map // of what the log has said
	// creations counts the small files made, some of which host a rehearsal.
	creations atomic.Int64

	alive context.Context // ends with Close
	stop  context.CancelFunc

	connecting chan struct{} // a mutex that can be given up on
	learning   sync.Mutex    // orders the writers of caps
	caps       atomic.Pointer[Capabilities]
}

// New returns a client for the folder at baseURL. It makes no request.
func New(baseURL *url.URL, opts Options) (*Client, error) {
	if baseURL == nil || baseURL.Host == "" || (baseURL.Scheme != "http" && baseURL.Scheme != "https") {
		return nil, errors.New("the URL must start with http:// or https:// and name a host")
	}
	if opts.Timeout < 0 || opts.MaxConns < 0 {
		return nil, errors.New("the timeout and the number of connections must not be negative")
	}
	c := &Client{
		base:       url.URL{Scheme: baseURL.Scheme, Host: baseURL.Host, RawQuery: baseURL.RawQuery},
		transport:  opts.Transport,
		timeout:    cmp.Or(opts.Timeout, defaultTimeout),
		userAgent:  cmp.Or(opts.UserAgent, "davfs"),
		log:        cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		connecting: make(chan struct{}, 1),
		ledger:     ledger{findings: newFindings(""), testing: map[claim]bool{}},
		state:      opts.State,
		memory:     opts.Memory,
	}
	root := withSlash(baseURL.EscapedPath())
	c.base.Path, c.base.RawPath = unescape(root), root
	if opts.Charset != "" && !isUTF8(opts.Charset) {
		if c.charset = lookupCharset(opts.Charset); c.charset == nil {
			return nil, fmt.Errorf("unknown character set %q: use an IANA name such as ISO-8859-1", opts.Charset)
		}
	}
	maxConns := cmp.Or(opts.MaxConns, defaultMaxConns)
	if c.transport == nil {
		c.transport = plainTransport(maxConns)
	}
	c.alive, c.stop = context.WithCancel(context.Background())
	c.slots = newScheduler(maxConns)
	c.health = newHealth(c.alive, c.timeout, opts.FailFast, c.probe)
	c.caps.Store(&Capabilities{Locks: true, SharedLocks: true, Properties: true, root: root})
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
	c.errandsMu.Lock()
	c.stop()
	c.errandsMu.Unlock()
	c.errands.Wait()
	c.health.wait()
	c.closeIdleConnections()
}

// firstTime keeps the log from repeating itself at each listing.
func (c *Client) firstTime(of string) bool {
	_, again := c.warned.LoadOrStore(of, true)
	return !again
}

// errand runs work that outlasts the call that it is for, unless the client is closed.
func (c *Client) errand(work func()) {
	c.errandsMu.Lock()
	defer c.errandsMu.Unlock()
	if c.alive.Err() == nil {
		c.errands.Go(work)
	}
}

// URL returns the base URL, with a trailing slash and without credentials or query.
func (c *Client) URL() string {
	return c.origin() + c.base.RawPath
}

func (c *Client) origin() string { return c.base.Scheme + "://" + c.base.Host }

func (c *Client) closeIdleConnections() {
	if pool, ok := c.transport.(interface{ CloseIdleConnections() }); ok {
		pool.CloseIdleConnections()
	}
}

func withSlash(path string) string { return strings.TrimRight(path, "/") + "/" }
