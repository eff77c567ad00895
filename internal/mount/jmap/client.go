// Package jmap reads quotas by JMAP (RFC 8620 and RFC 9425), for hosts that serve files by WebDAV
// and account for them by JMAP.
package jmap

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/termtext"
)

const (
	// limitsAge is how old a reading may be for df, which file managers call all the time.
	limitsAge = 5 * time.Second
	// failurePause keeps a broken endpoint from slowing down every df.
	failurePause = 5 * time.Minute
	readTimeout  = 10 * time.Second
)

// Client keeps a copy of one account's file quotas. It is safe for concurrent use.
type Client struct {
	sessionURL string
	http       *http.Client
	log        *slog.Logger

	// turn admits one reader of the server at a time, and guards the three fields after it.
	turn    chan struct{}
	session *session
	state   string
	records map[string]record

	mu     sync.Mutex // guards the rest
	quotas []Quota
	err    error
	readAt time.Time
	warned bool
}

// New returns a client that sends nothing until it is asked for quotas. It stays on the origin of
// sessionURL, because the transport adds the user's credentials.
func New(sessionURL string, transport http.RoundTripper, log *slog.Logger) *Client {
	return &Client{
		sessionURL: sessionURL,
		http:       &http.Client{Transport: transport, CheckRedirect: stayOnOrigin},
		log:        log,
		turn:       make(chan struct{}, 1),
	}
}

// Quotas returns the quotas that cover files, asking the server if the last reading is older than maxAge.
func (c *Client) Quotas(ctx context.Context, maxAge time.Duration) ([]Quota, error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c.due(maxAge) {
		bounded, cancel := context.WithTimeout(ctx, readTimeout)
		defer cancel()
		err := c.read(bounded)
		if err != nil && ctx.Err() != nil {
			// A caller that gave up says nothing about the server.
			return nil, ctx.Err()
		}
		c.publish(err)
	}
	return c.Last()
}

// Last returns the last reading and sends nothing.
func (c *Client) Last() ([]Quota, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.quotas, c.err
}

// Limits returns the tightest quota on bytes and on the number of files, with -1 where there is none.
// ok is false if JMAP sets no limit or does not work.
func (c *Client) Limits(ctx context.Context) (bytes, files davclient.Quota, ok bool) {
	quotas, err := c.Quotas(ctx, limitsAge)
	return tightest(quotas, Octets), tightest(quotas, Count), err == nil && len(quotas) > 0
}

func (c *Client) due(maxAge time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A caller that accepts no old reading is a person asking, who gets a new attempt.
	if c.err != nil && maxAge > 0 {
		maxAge = failurePause
	}
	return c.readAt.IsZero() || time.Since(c.readAt) >= maxAge
}

func (c *Client) publish(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.quotas, c.err, c.readAt = nil, err, time.Now()
	if err != nil {
		c.session = nil
		if !c.warned {
			c.warned = true
			c.log.Warn("JMAP quotas are not available; using the WebDAV figures", "reason", termtext.Escape(err.Error()))
		}
		return
	}
	for _, id := range slices.SortedFunc(maps.Keys(c.records), cmp.Compare) {
		if r := c.records[id]; r.coversFiles() {
			c.quotas = append(c.quotas, r.quota())
		}
	}
}
