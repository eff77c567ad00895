package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

// The bounds of retrying.
const (
	// FirstBackoff and LongestBackoff bound the pause between attempts.
	FirstBackoff   = 50 * time.Millisecond
	LongestBackoff = 4 * time.Second
	// maxFreshStarts is how often an upload that broke off after running for a while restarts the
	// clock. Unlike a download it begins again at the first byte, so it could go on for ever.
	maxFreshStarts = 3
)

// Retry calls attempt until it returns something that is not transient, pausing in between as
// long as the server asks or for a growing random time. After Timeout without progress it returns
// an error that is ErrUnreachable, unless it is only this request that the server keeps failing.
// A speculative context gets one attempt, not counting those that had to give way to other calls.
func (c *Conn) Retry(ctx context.Context, attempt func() error) error {
	deadline := time.Now().Add(c.Timeout)
	backoff, freshStarts := FirstBackoff, 0
	for {
		if err := c.health.admit(ctx); err != nil {
			return err
		}
		began, returned := time.Now(), c.health.returned()
		err := attempt()
		if errors.Is(err, errEvicted) {
			continue
		}
		if !fault.IsTransient(err) || promotion(ctx) != nil {
			return c.health.explain(ctx, err)
		}
		if broken, ok := errors.AsType[*fault.BrokenError](err); ok && broken.Advanced {
			deadline, backoff = broken.LastProgress.Add(c.Timeout), FirstBackoff
		} else if progress := fault.LastProgress(err); progress.Sub(began) > c.Timeout/2 && freshStarts < maxFreshStarts {
			deadline, freshStarts = progress.Add(c.Timeout), freshStarts+1
		}

		pause := jitter(backoff)
		backoff = min(2*backoff, LongestBackoff, max(c.Timeout/4, FirstBackoff))
		if asked := fault.RetryAfter(err); asked > 0 {
			pause, returned = pause+asked, nil
		}
		if IsImpatient(ctx) && returned != nil {
			pause = min(pause, probeGrace/2)
		}
		if err := c.Sleep(ctx, min(pause, time.Until(earliest(deadline, c.health.futileAt()))), returned); err != nil {
			return err
		}
		if !time.Now().Before(deadline) {
			return c.giveUp(ctx, err)
		}
	}
}

// giveUp tells a request that always fails, and would hold up all behind it for good, from an outage.
func (c *Conn) giveUp(ctx context.Context, last error) error {
	const rootCheck = 2 * time.Second
	// A 503 says itself that it will pass.
	if status := fault.Refusal(last); status != nil && status.Code >= 500 && status.Code != http.StatusServiceUnavailable {
		ctx, cancel := context.WithTimeout(ctx, rootCheck)
		defer cancel()
		if err := c.probe(ctx); err == nil {
			return fmt.Errorf("%w: %w", fault.ErrLasting, fault.Mean(last, fault.ErrLasting))
		}
	}
	return fmt.Errorf("%w (no progress for %v): %w", fault.ErrUnreachable, c.Timeout, last)
}

// Sleep waits for d, or until wake is closed.
func (c *Conn) Sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
		return ctx.Err()
	case <-c.Alive.Done():
		return fault.ErrClosed
	}
	return nil
}

// RetryValue is Retry for an attempt that has a result.
func RetryValue[T any](ctx context.Context, c *Conn, attempt func() (T, error)) (T, error) {
	var result T
	err := c.Retry(ctx, func() (err error) {
		result, err = attempt()
		return err
	})
	return result, err
}

// networkFailure tells a transport's errors that may pass from those that will not, such as a bad
// certificate or a failure to get credentials. onWire says that a reply was being waited for.
func networkFailure(err error, onWire bool) bool {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return false
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op != "remote error" && op.Op != "local error" // TLS alerts
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return true
	}
	// net/http exports no types for its own failures.
	text := err.Error()
	return onWire || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		strings.Contains(text, "http2: ") || strings.Contains(text, "stream error") ||
		strings.Contains(text, "transport connection broken") || strings.Contains(text, "TLS handshake timeout")
}
