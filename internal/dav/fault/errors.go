// Package fault has the errors of WebDAV requests, and the one verdict on whether a failure will pass.
package fault

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// The kinds of failure, for [errors.Is].
var (
	ErrNotFound     = errors.New("not found")
	ErrExists       = errors.New("the name exists")
	ErrPrecondition = errors.New("the condition does not hold")
	// ErrNotEmpty is the failure of Condition.Empty.
	ErrNotEmpty = errors.New("the folder is not empty on the server")
	ErrChanged  = errors.New("the file has changed on the server")
	ErrLocked   = errors.New("locked")
	ErrDenied   = errors.New("permission denied")
	ErrQuota    = errors.New("over quota")
	ErrDiskFull = errors.New("the server's disk is full")
	// ErrStorage is a lack of room that the server did not explain.
	ErrStorage     = errors.New("the server has no room")
	ErrTooLarge    = errors.New("too large for the server")
	ErrNameTooLong = errors.New("the name is too long for the server")
	ErrBadName     = errors.New("the server does not allow this name")
	ErrUnsupported = errors.New("the server does not support this")
	ErrUnreachable = errors.New("the server is unreachable")
	ErrNotDAV      = errors.New("not a WebDAV folder")
	// ErrLoginPage is the ErrNotDAV of a web page or a redirect to another host, as a login form gives.
	ErrLoginPage = fmt.Errorf("%w: the answer is a web page, perhaps a login form", ErrNotDAV)
	// ErrPartialListing means that the server will not list all of a folder. Its members can still be named.
	ErrPartialListing = errors.New("the server lists only part of the folder")
	// ErrLockFailed is the ErrUnsupported of one lock that nobody else is known to hold. Others may work.
	ErrLockFailed = errors.New("the server fails to lock this")
	// ErrNoEffect means that the server reported success, and the result is not there.
	ErrNoEffect = errors.New("the server reports success, but has not made the change")
)

// The kinds that only this module tells apart.
var (
	ErrClosed   = errors.New("the client is closed")
	ErrBadReply = errors.New("bad reply from the server")
	ErrRefused  = errors.New("refused in every form")
	ErrLasting  = errors.New("the server keeps failing")
)

// StatusError is the server's refusal of a request, or of one member of a tree.
type StatusError struct {
	Method string
	Path   string
	Code   int
	// Message is the server's explanation, made safe to print. It may be empty.
	Message string

	kind       error // overrides what Code means
	retryAfter time.Duration
	sentUntil  time.Time // when the last of the request went out
}

func (e *StatusError) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("%s: %d %s", Describe(e.Method, e.Path), e.Code, http.StatusText(e.Code)))
	if e.Message != "" {
		text += ": " + e.Message
	}
	return text
}

// Unwrap returns the Err value that the refusal amounts to, if there is one.
func (e *StatusError) Unwrap() error {
	if e.kind != nil {
		return e.kind
	}
	switch e.Code {
	case http.StatusNotFound, http.StatusGone:
		return ErrNotFound
	case http.StatusConflict:
		// A missing parent, except that a DELETE refused so has left something in place.
		if e.Method != http.MethodDelete {
			return ErrNotFound
		}
	case http.StatusPreconditionFailed:
		return ErrPrecondition
	case http.StatusLocked:
		return ErrLocked
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired:
		return ErrDenied
	case http.StatusInsufficientStorage:
		return ErrStorage
	case http.StatusRequestEntityTooLarge:
		return ErrTooLarge
	case http.StatusRequestURITooLong:
		return ErrNameTooLong
	case http.StatusBadRequest, http.StatusUnsupportedMediaType:
		return ErrBadName
	case http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return ErrUnsupported
	}
	return nil
}

// MultiError lists the members of a tree for which a request failed. The rest may have succeeded.
type MultiError struct {
	Members []*StatusError
}

func (e *MultiError) Error() string {
	cause := e.Unwrap()
	switch {
	case cause == nil:
		return "the request failed for part of the tree"
	case len(e.Members) == 1:
		return cause.Error()
	}
	return fmt.Sprintf("%v (and %d more)", cause, len(e.Members)-1)
}

// Unwrap returns the first member that did not merely fail because another did.
func (e *MultiError) Unwrap() error {
	for _, member := range e.Members {
		if member.Code != http.StatusFailedDependency {
			return member
		}
	}
	if len(e.Members) > 0 {
		return e.Members[0]
	}
	return nil
}

// RedirectError is a redirect that was not followed. It is ErrLoginPage, which is where most lead.
type RedirectError struct{ Request, To string }

func (e *RedirectError) Error() string {
	return e.Request + ": the server redirects to " + e.To + ", which is another resource, perhaps an error page or a login form"
}

func (e *RedirectError) Unwrap() error { return ErrLoginPage }

// Refusal returns the server's answer behind err, or nil.
func Refusal(err error) *StatusError {
	status, _ := errors.AsType[*StatusError](err)
	return status
}

// Code returns the HTTP status behind err, or 0.
func Code(err error) int {
	if status := Refusal(err); status != nil {
		return status.Code
	}
	return 0
}

// PartlyDone reports whether err is from a request on a tree that failed for some members only.
func PartlyDone(err error) bool {
	_, partial := errors.AsType[*MultiError](err)
	return partial
}

// Mean records what the refusal in err turned out to mean, and returns err.
func Mean(err, kind error) error {
	if status := Refusal(err); status != nil {
		status.kind = kind
	}
	return err
}

// Describe names a request in a message.
func Describe(method, path string) string { return method + " " + strconv.Quote("/"+path) }

// Printable makes text from the server fit for one line of a log or a terminal.
func Printable(text string) string {
	const most = 240
	var out strings.Builder
	for _, r := range strings.Join(strings.Fields(text), " ") {
		switch {
		case out.Len() >= most:
			return out.String() + "..."
		case unicode.IsPrint(r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}
