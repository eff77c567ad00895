package transport

import (
	"context"
	"sync"

	"github.com/davfs/davfs/internal/dav/fault"
)

type (
	promotionKey struct{}
	interimKey   struct{}
	impatientKey struct{}
	purposeKey   struct{}
)

// Speculative marks calls that nobody waits for yet. They go last, never take the last free
// connections, and are not retried. After promote they are ordinary calls.
func Speculative(ctx context.Context) (_ context.Context, promote func()) {
	promoted := make(chan struct{})
	return context.WithValue(ctx, promotionKey{}, promoted), sync.OnceFunc(func() { close(promoted) })
}

// promotion returns a channel that closes when ctx stops being speculative, or nil if it is not.
func promotion(ctx context.Context) <-chan struct{} {
	promoted, _ := ctx.Value(promotionKey{}).(chan struct{})
	select {
	case <-promoted:
		return nil
	default:
		return promoted
	}
}

// WithInterim has report told of each 102 Processing reply, with its Status-URI header made safe
// to print. It must not block.
func WithInterim(ctx context.Context, report func(statusURI string)) context.Context {
	return context.WithValue(ctx, interimKey{}, report)
}

func reportInterim(ctx context.Context, statusURI string) {
	if report, ok := ctx.Value(interimKey{}).(func(string)); ok && report != nil {
		report(fault.Printable(statusURI))
	}
}

// purpose decides what a redirect or a 404 means.
type purpose uint8

const (
	ordinary purpose = iota
	expectingAbsence
	probing
	connecting
)

func withPurpose(ctx context.Context, p purpose) context.Context {
	return context.WithValue(ctx, purposeKey{}, p)
}

func purposeOf(ctx context.Context) purpose {
	p, _ := ctx.Value(purposeKey{}).(purpose)
	return p
}

// Connecting marks the requests that find the root. A redirect may move it, though never upwards.
func Connecting(ctx context.Context) context.Context { return withPurpose(ctx, connecting) }

// ExpectingAbsence marks a look that is meant to find a name free, as before a file is made.
func ExpectingAbsence(ctx context.Context) context.Context {
	if purposeOf(ctx) != ordinary {
		return ctx
	}
	return withPurpose(ctx, expectingAbsence)
}

// Impatient marks calls that fail with ErrUnreachable as soon as the server is away.
func Impatient(ctx context.Context) context.Context {
	return context.WithValue(ctx, impatientKey{}, true)
}

// IsImpatient reports whether ctx has that mark.
func IsImpatient(ctx context.Context) bool { return ctx.Value(impatientKey{}) != nil }
