package transport

import (
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	awayAfterFailing = 2 * time.Second
	awayAfterSilence = 10 * time.Second
	slowestProbing   = 5 * time.Second
)

// health judges from all requests together whether the server is there. Before it calls the
// server away it probes, so that one slow or broken file is not taken for an outage.
type health struct {
	alive        context.Context
	probe        func(context.Context) error
	failFast     bool
	timeout      time.Duration
	failingLimit time.Duration
	silenceLimit time.Duration
	workers      sync.WaitGroup

	mu           sync.Mutex // guards the rest
	outstanding  int
	heard        time.Time // last sign of life, or when requests began after a pause
	succeededAt  time.Time
	failingSince time.Time // zero if the last request succeeded
	failedAt     time.Time
	failure      error
	cause        error         // not nil while away
	since        time.Time     // when the outage began
	futileFrom   time.Time     // see futileAt
	away         chan struct{} // closed while away
	back         chan struct{} // closed when the server returns
	watching     bool
	probeDone    chan struct{} // not nil while a probe is under way
	probed       time.Time     // when that began, or else when the last one ended
}

func newHealth(alive context.Context, timeout time.Duration, failFast bool, probe func(context.Context) error) *health {
	return &health{
		alive: alive, probe: probe, failFast: failFast, timeout: timeout,
		failingLimit: min(timeout, awayAfterFailing), silenceLimit: min(timeout, awayAfterSilence),
		away: make(chan struct{}), back: make(chan struct{}),
	}
}

func (h *health) began() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.outstanding++; h.outstanding == 1 && h.failingSince.IsZero() {
		h.heard = time.Now()
	}
	h.startWatching()
}

func (h *health) startWatching() {
	if !h.watching && h.alive.Err() == nil {
		h.watching = true
		h.workers.Go(h.watch)
	}
}

func (h *health) ended() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.outstanding--
}

// moved notes that bytes went either way.
func (h *health) moved() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.heard = time.Now()
}

func (h *health) answered() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.heard, h.failingSince, h.failure = time.Now(), time.Time{}, nil
	if h.cause != nil {
		close(h.back)
		h.cause, h.away, h.back = nil, make(chan struct{}), make(chan struct{})
		h.since, h.futileFrom = time.Time{}, time.Time{}
	}
}

// succeeded is answered for a 2xx reply.
func (h *health) succeeded() {
	h.answered()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.succeededAt = time.Now()
}

func (h *health) lastResults() (lastSuccess time.Time, failing bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.succeededAt, !h.failingSince.IsZero() || h.cause != nil
}

func (h *health) failed(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failedAt, h.failure = time.Now(), err
	if h.failingSince.IsZero() {
		h.failingSince = h.failedAt
	} else if h.failedAt.Sub(h.failingSince) >= h.failingLimit {
		h.goAway(err)
	}
}

// FailedSince returns the latest failure, if it came after t and nothing has succeeded since.
func (c *Conn) FailedSince(t time.Time) error {
	h := c.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failedAt.After(t) {
		return h.failure
	}
	return nil
}

func (h *health) lastHeard() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.heard
}

// returned gives a channel that closes when the server next comes back from being away.
func (h *health) returned() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.back
}

func (h *health) goAway(cause error) {
	if h.cause == nil {
		close(h.away)
		h.since = earliest(earliest(h.failingSince, h.heard), time.Now())
	}
	if h.failFast && h.futileFrom.IsZero() {
		h.futileFrom = h.since.Add(h.timeout)
	}
	h.cause = cause
}

// watch runs while there are requests under way or the server is in doubt.
func (h *health) watch() {
	ticker := time.NewTicker(max(h.failingLimit/10, time.Millisecond))
	defer ticker.Stop()
	for h.check() {
		select {
		case <-ticker.C:
		case <-h.alive.Done():
			return
		}
	}
}

func (h *health) check() (again bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	failing := !h.failingSince.IsZero()
	if h.outstanding == 0 && !failing && h.cause == nil {
		h.watching = false
		return false
	}
	silence := time.Since(h.heard)
	if h.outstanding > 0 && silence >= h.silenceLimit && h.cause == nil {
		h.goAway(fmt.Errorf("no answer for %v", h.silenceLimit))
	}
	doubtful := h.cause != nil || silence >= h.silenceLimit/2 || (failing && time.Since(h.failingSince) >= h.failingLimit/2)
	quiet := silence
	if h.cause != nil {
		quiet = time.Since(h.since) // a login page is heard from all the time
	}
	pause := min(max(h.failingLimit/4, quiet/10), slowestProbing)
	if doubtful && time.Since(h.probed) >= pause {
		h.startProbe()
	}
	return true
}

func (h *health) startProbe() {
	if h.probeDone == nil && h.alive.Err() == nil {
		h.probeDone, h.probed = make(chan struct{}), time.Now()
		h.workers.Go(h.runProbe)
	}
}

func (h *health) runProbe() {
	ctx, cancel := context.WithTimeout(h.alive, h.silenceLimit)
	defer cancel()
	if err := h.probe(ctx); Intercepted(err) {
		h.stopWaiting(err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	close(h.probeDone)
	h.probeDone, h.probed = nil, time.Now()
}

// wait returns when the workers have ended. It is called after alive has.
func (h *health) wait() {
	h.mu.Lock()
	h.watching = true // from here on, began starts no worker
	h.mu.Unlock()
	h.workers.Wait()
}
