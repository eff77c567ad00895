package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

// probeGrace is how long a call in a known outage waits for a probe that has just begun. A link
// that is down mostly says so sooner, and one that is back answers.
const probeGrace = time.Second

// Intercepted reports whether something else may have answered in the server's place, as in a hotel.
func Intercepted(err error) bool {
	_, wrongCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	return wrongCertificate || notTLS || errors.Is(err, fault.ErrLoginPage)
}

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// futileAt returns when waiting for the server is, or was, to be given up. It is zero if there is no such time.
func (h *health) futileAt() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.futileFrom
}

// futile returns the error for a call, if waiting for the server is known to be of no use.
func (h *health) futile(ctx context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.cause == nil || !IsImpatient(ctx) && (h.futileFrom.IsZero() || time.Now().Before(h.futileFrom)) {
		return nil
	}
	// The cause is not wrapped: it is another request's, and says nothing about this one's path.
	return fmt.Errorf("%w (since %s): %s", fault.ErrUnreachable, h.since.Format(time.TimeOnly), h.cause.Error())
}

// admit fails a call that would wait in vain. It probes first, so that none fails once the server is back.
func (h *health) admit(ctx context.Context) error {
	if h.futile(ctx) != nil && promotion(ctx) == nil {
		h.awaitProbe(ctx, probeGrace)
	}
	return h.futile(ctx)
}

// explain turns an answer from something other than the server into an outage, if the root gets one too.
func (h *health) explain(ctx context.Context, err error) error {
	if !h.failFast || !Intercepted(err) || errors.Is(err, fault.ErrUnreachable) {
		return err
	}
	h.awaitProbe(ctx, h.silenceLimit)
	if h.futile(ctx) != nil {
		return fmt.Errorf("%w: %w", fault.ErrUnreachable, err)
	}
	return err
}

// awaitProbe starts a probe unless one is under way, and waits until it has ended or is that old.
func (h *health) awaitProbe(ctx context.Context, age time.Duration) {
	h.mu.Lock()
	h.startProbe()
	done, began := h.probeDone, h.probed
	h.mu.Unlock()
	if done == nil {
		return // the client is closed
	}
	select {
	case <-done:
	case <-time.After(age - time.Since(began)):
	case <-ctx.Done():
	}
}

// Away returns a channel that is closed while the server is away.
func (c *Conn) Away() <-chan struct{} {
	c.health.mu.Lock()
	defer c.health.mu.Unlock()
	return c.health.away
}

// AwayCause returns why the server is away, or nil if it is not.
func (c *Conn) AwayCause() error {
	c.health.mu.Lock()
	defer c.health.mu.Unlock()
	return c.health.cause
}

// AwaySince returns when the server was last known to work, or the zero time if it is not away.
func (c *Conn) AwaySince() time.Time {
	c.health.mu.Lock()
	defer c.health.mu.Unlock()
	return c.health.since
}

// stopWaiting makes calls fail at once from now until the server is back, if the client is one that does.
func (h *health) stopWaiting(cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failFast {
		h.goAway(cause)
		h.futileFrom = earliest(h.futileFrom, time.Now())
		h.startWatching()
	}
}

// StopWaiting makes calls fail at once until the server is back, if the connection is one that fails fast.
func (c *Conn) StopWaiting(cause error) { c.health.stopWaiting(cause) }

// Silent reports whether the server is away, or has left all requests without an answer for a few seconds.
func (c *Conn) Silent() bool {
	h := c.health
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.cause != nil || h.outstanding > 0 && time.Since(h.heard) >= suspectAfter
}
