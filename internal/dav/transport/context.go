package transport

import (
	"context"
	"sync"

	"github.com/davfs/davfs/internal/dav/fault"
)

type (
	promotionKey struct{}
	interimKey   struct{}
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
