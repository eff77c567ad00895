package proxy

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"time"
)

// Faulty is an HTTP proxy that records requests and injects faults.
type Faulty struct {
	target    *url.URL
	server    *httptest.Server
	transport *http.Transport

	mu       sync.Mutex
	rules    []*Rule
	requests []*Request
	active   int
	down     bool
}

// NewFaulty listens on loopback and forwards to the plain HTTP server at target.
// Paths in requests and matches are relative to target's.
func NewFaulty(target string) (*Faulty, error) {
	parsed, err := url.Parse(target)
	if err != nil {
		return nil, fmt.Errorf("start the fault proxy: %w", err)
	}
	p := &Faulty{target: parsed, transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 32}}
	p.server = httptest.NewUnstartedServer(http.HandlerFunc(p.serve))
	p.server.Config.ErrorLog = log.New(io.Discard, "", 0)
	p.server.Config.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateNew && p.isDown() {
			_ = conn.Close()
		}
	}
	p.server.Start()
	return p, nil
}

// URL is target's, by way of the proxy.
func (p *Faulty) URL() string { return p.server.URL + p.target.EscapedPath() }

// Close cuts every connection and stops listening.
func (p *Faulty) Close() {
	p.SetDown(true)
	p.server.Close()
	p.transport.CloseIdleConnections()
}

// SetDown starts or ends an outage, in which every connection is cut.
func (p *Faulty) SetDown(down bool) {
	p.mu.Lock()
	p.down = down
	p.mu.Unlock()
	if down {
		p.server.CloseClientConnections()
	}
}

func (p *Faulty) isDown() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.down
}

// Inject gives the fault to the next count matching requests.
func (p *Faulty) Inject(match Match, count int, fault Fault) *Rule {
	return p.add(&Rule{limit: int64(count), choose: func(r Request) Fault {
		if match(r) {
			return fault
		}
		return Fault{}
	}})
}

// Always gives the fault to every matching request, until the rule is removed.
func (p *Faulty) Always(match Match, fault Fault) *Rule { return p.Inject(match, 0, fault) }

// Choose asks a function about each request, one call at a time. Older rules go first.
func (p *Faulty) Choose(choose func(Request) Fault) *Rule { return p.add(&Rule{choose: choose}) }

func (p *Faulty) add(rule *Rule) *Rule {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rules = append(p.rules, rule)
	return rule
}

// Requests returns the matching requests since the last Reset, in order of arrival.
func (p *Faulty) Requests(match Match) []Request {
	p.mu.Lock()
	defer p.mu.Unlock()
	var found []Request
	for _, r := range p.requests {
		if match(*r) {
			found = append(found, *r)
		}
	}
	return found
}

// Reset forgets the recorded requests.
func (p *Faulty) Reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests = nil
}

// Active counts the requests under way.
func (p *Faulty) Active() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.active
}

// begin records a request and picks its fate.
func (p *Faulty) begin(r *http.Request) (*Request, Fault) {
	record := &Request{
		Method:  r.Method,
		Path:    strings.Trim(strings.TrimPrefix(r.URL.Path, strings.TrimSuffix(p.target.Path, "/")), "/"),
		Range:   r.Header.Get("Range"),
		Arrived: time.Now(),
		Length:  r.ContentLength,
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.active++
	if p.down {
		return record, CutRequest(0)
	}
	p.requests = append(p.requests, record)
	for _, rule := range p.rules {
		if record.Fault = rule.apply(*record); record.Fault.kind != noFault {
			break
		}
	}
	return record, record.Fault
}

// locked changes a record or count while no one reads it.
func (p *Faulty) locked(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}
