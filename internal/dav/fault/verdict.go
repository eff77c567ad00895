package fault

import (
	"errors"
	"net/http"
	"slices"
	"time"
)

// Verdict says what a failure means for the request that met it.
type Verdict uint8

// The verdicts.
const (
	// Final is the server's answer. Asking again gets the same.
	Final Verdict = iota
	// Passing may end by itself, and has left the server as it was.
	Passing
	// Unknown may end by itself too, but the server may have acted on the request, in whole or in part.
	Unknown
)

// Judge returns the verdict on err. It is the only code that decides whether a failure will pass.
func Judge(err error) Verdict {
	_, broken := errors.AsType[*BrokenError](err)
	_, unsent := errors.AsType[unsentError](err)
	status := Refusal(err)
	switch {
	case errors.Is(err, ErrUnreachable):
		return Final // it has been waited for
	case !broken && (status == nil || PartlyDone(err) || Explained(status) || !TransientStatus(status.Code)):
		return Final
	case unsent || !broken && Code(err)/100 == 4:
		return Passing
	}
	return Unknown
}

// IsTransient reports whether trying again may help.
func IsTransient(err error) bool { return Judge(err) != Final }

// MayHaveActed reports whether the server may have made the change that failed with err.
func MayHaveActed(err error) bool { return Judge(err) == Unknown }

// Throttled reports whether the server has put the request off. That says nothing of what it can do.
func Throttled(err error) bool {
	const bandwidthExceeded = 509
	return IsTransient(err) && slices.Contains([]int{
		http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests, http.StatusServiceUnavailable, bandwidthExceeded,
	}, Code(err))
}

// TransientStatus reports whether a status by itself tells of something that passes.
func TransientStatus(code int) bool {
	switch code {
	case http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented, http.StatusInsufficientStorage:
		return false
	}
	return code >= 500
}

// BrokenError is a request that got no usable answer.
type BrokenError struct {
	Cause        error
	LastProgress time.Time
	// Advanced means that the attempt delivered something that the next need not.
	Advanced bool
}

func (e *BrokenError) Error() string { return e.Cause.Error() }
func (e *BrokenError) Unwrap() error { return e.Cause }

type unsentError struct{ error }

func (e unsentError) Unwrap() error { return e.error }

// Unsent marks a failure that left the server as it was, such as that of the look before a change.
func Unsent(err error) error { return unsentError{err} }

// IsUnsent reports whether err has that mark.
func IsUnsent(err error) bool {
	_, unsent := errors.AsType[unsentError](err)
	return unsent
}

// Explained reports whether more is known of a refusal than its status.
func Explained(status *StatusError) bool { return status.kind != nil }

// SetTiming records how long the server asks to be left alone, and when the last of the request went out.
func SetTiming(status *StatusError, retryAfter time.Duration, sentUntil time.Time) {
	status.retryAfter, status.sentUntil = retryAfter, sentUntil
}

// RetryAfter returns how long the server that refused asks to be left alone, or 0.
func RetryAfter(err error) time.Duration {
	if status := Refusal(err); status != nil {
		return status.retryAfter
	}
	return 0
}

// LastProgress returns when the attempt that failed with err last moved bytes, if that is known.
func LastProgress(err error) time.Time {
	if broken, ok := errors.AsType[*BrokenError](err); ok {
		return broken.LastProgress
	}
	if status := Refusal(err); status != nil {
		return status.sentUntil
	}
	return time.Time{}
}
