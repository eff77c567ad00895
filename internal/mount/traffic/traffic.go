// Package traffic counts a mount's requests, for davfs status --metrics.
package traffic

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Bounds are the upper ends of the latency buckets, in seconds.
func Bounds() []float64 { return []float64{0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 60} }

// Counts is all that was counted since the mount began.
type Counts struct {
	// Methods are sorted by name.
	Methods        []Method
	Sent, Received int64
}

// Method is the counts of one HTTP method.
type Method struct {
	Name string
	// Results counts by status code, "cancelled" or "error".
	Results map[string]uint64
	// Answered requests took Seconds in all until their headers came. Within counts them up to each of Bounds.
	Answered uint64
	Seconds  float64
	Within   []uint64
}

// Pool is a transport that keeps connections.
type Pool interface {
	http.RoundTripper
	CloseIdleConnections()
}

// Counter is a transport that counts what passes.
type Counter struct {
	Pool
	sent, received atomic.Int64

	mu      sync.Mutex
	methods map[string]*Method
}

// Count wraps a transport.
func Count(next Pool) *Counter { return &Counter{Pool: next, methods: map[string]*Method{}} }

// RoundTrip implements http.RoundTripper.
func (c *Counter) RoundTrip(req *http.Request) (*http.Response, error) {
	start := time.Now()
	resp, err := c.Pool.RoundTrip(req)
	switch {
	case err == nil:
		c.note(req.Method, strconv.Itoa(resp.StatusCode), new(time.Since(start)))
		// The body is not wrapped, as that would cost a copy. One that is refused may never have been sent.
		if resp.StatusCode < http.StatusMultipleChoices {
			c.sent.Add(max(req.ContentLength, 0))
		}
		if resp.Body != http.NoBody {
			resp.Body = countedBody{resp.Body, &c.received}
		}
	case req.Context().Err() != nil:
		c.note(req.Method, "cancelled", nil)
	default:
		c.note(req.Method, "error", nil)
	}
	return resp, err
}

func (c *Counter) note(method, result string, took *time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := c.methods[method]
	if m == nil {
		m = &Method{Name: method, Results: map[string]uint64{}, Within: make([]uint64, len(Bounds()))}
		c.methods[method] = m
	}
	if m.Results[result]++; took == nil {
		return
	}
	m.Answered, m.Seconds = m.Answered+1, m.Seconds+took.Seconds()
	for i, bound := range Bounds() {
		if took.Seconds() <= bound {
			m.Within[i]++
		}
	}
}

// Counts returns a copy of the counts.
func (c *Counter) Counts() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := Counts{Sent: c.sent.Load(), Received: c.received.Load()}
	for _, m := range c.methods {
		own := *m
		own.Results, own.Within = maps.Clone(m.Results), slices.Clone(m.Within)
		counts.Methods = append(counts.Methods, own)
	}
	slices.SortFunc(counts.Methods, func(a, b Method) int { return cmp.Compare(a.Name, b.Name) })
	return counts
}

type countedBody struct {
	io.ReadCloser
	total *atomic.Int64
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.total.Add(int64(n))
	return n, err
}
