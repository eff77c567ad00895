package davclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"
)

const (
	firstBackoff   = 50 * time.Millisecond
	longestBackoff = 4 * time.Second
	// maxFreshStarts is how often an upload that broke off after running for a while restarts the
	// clock. Unlike a download it begins again at the first byte, so it could go on for ever.
	maxFreshStarts = 3
)

// brokenError is a request that got no complete answer. The server may have acted on it.
type brokenError struct {
	cause error
	// lastProgress is when bytes last moved, or else when the request began.
	lastProgress time.Time
	// advanced means that what was done will not have to be done again.
	advanced bool
}

func (e *brokenError) Error() string { return e.cause.Error() }
func (e *brokenError) Unwrap() error { return e.cause }

// IsTransient reports whether trying again may help: after a broken connection, a stall, 408, 425,
// 429, or a 5xx that means neither "unsupported" nor "full".
func IsTransient(err error) bool {
	if err == nil || errors.Is(err, ErrUnreachable) {
		return false
	}
	if _, ok := errors.AsType[*brokenError](err); ok {
		return true
	}
	status := refusalOf(err)
	return status != nil && !partlyDone(err) && status.kind == nil && transientStatus(status.Code)
}

// MayHaveActed reports whether the server may have carried out a change that failed with err,
// wholly or in part, without saying so.
func MayHaveActed(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "proxyconnect") {
		return false
	}
	_, unsent := errors.AsType[unsentError](err)
	return !unsent && IsTransient(err) && statusCode(err)/100 != 4
}

func transientStatus(code int) bool {
	switch code {
	case http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented, http.StatusInsufficientStorage:
		return false
	}
	return code >= 500
}

// Retry calls attempt until it returns something that is not transient, pausing in between as
// long as the server asks or for a growing random time. After Timeout without progress it returns
// an error that is ErrUnreachable, unless it is only this request that the server keeps failing.
// A speculative context gets one attempt, not counting those that had to give way to other calls.
func (c *Client) Retry(ctx context.Context, attempt func() error) error {
	deadline := time.Now().Add(c.timeout)
	backoff, freshStarts := firstBackoff, 0
	for {
		if err := c.health.admit(ctx); err != nil {
			return err
		}
		began, returned := time.Now(), c.health.returned()
		err := attempt()
		if errors.Is(err, errEvicted) {
			continue
		}
		if !IsTransient(err) || promotion(ctx) != nil {
			return c.health.explain(ctx, err)
		}
		if broken, ok := errors.AsType[*brokenError](err); ok && broken.advanced {
			deadline, backoff = broken.lastProgress.Add(c.timeout), firstBackoff
		} else if progress := lastProgress(err); progress.Sub(began) > c.timeout/2 && freshStarts < maxFreshStarts {
			deadline, freshStarts = progress.Add(c.timeout), freshStarts+1
		}

		pause := backoff/2 + rand.N(backoff/2+1)
		backoff = min(2*backoff, longestBackoff, max(c.timeout/4, firstBackoff))
		if status, ok := errors.AsType[*StatusError](err); ok && status.retryAfter > 0 {
			pause, returned = pause+status.retryAfter, nil
		}
		if err := c.sleep(ctx, min(pause, time.Until(earliest(deadline, c.health.futileAt()))), returned); err != nil {
			return err
		}
		if !time.Now().Before(deadline) {
			return c.giveUp(ctx, err)
		}
	}
}

// giveUp tells a request that always fails, and would hold up all behind it for good, from an outage.
func (c *Client) giveUp(ctx context.Context, last error) error {
	const rootCheck = 2 * time.Second
	// A 503 says itself that it will pass.
	if status := refusalOf(last); status != nil && status.Code >= 500 && status.Code != http.StatusServiceUnavailable {
		ctx, cancel := context.WithTimeout(ctx, rootCheck)
		defer cancel()
		if _, err := c.statOnce(ctx, ""); err == nil {
			return fmt.Errorf("%w: %w", errLasting, meaning(last, errLasting))
		}
	}
	return fmt.Errorf("%w (no progress for %v): %w", ErrUnreachable, c.timeout, last)
}

// lastProgress returns when the attempt that failed with err last moved bytes, if that is known.
func lastProgress(err error) time.Time {
	if broken, ok := errors.AsType[*brokenError](err); ok {
		return broken.lastProgress
	}
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.sentUntil
	}
	return time.Time{}
}

// sleep waits for d, or until wake is closed.
func (c *Client) sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
		return ctx.Err()
	case <-c.alive.Done():
		return errClosed
	}
	return nil
}

// retryValue is Retry for an attempt that has a result.
func retryValue[T any](ctx context.Context, c *Client, attempt func() (T, error)) (T, error) {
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
