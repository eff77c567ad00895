package fusefs

import (
	"context"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/fs/vfs"
)

const (
	// retryWindow bounds the time between a call and its repeat, which is that of a lookup.
	retryWindow = 30 * time.Second
	// reserveWindow bounds the time between that lookup and an open, which may never come.
	reserveWindow = 2 * time.Second

	openCall = "open"
)

// retries tells a call from its repeat: after ESTALE the kernel looks the path up again and
// makes the same call once more.
type retries struct {
	mu   sync.Mutex
	owed map[uint32]owedRetry // by thread
}

type owedRetry struct {
	call string
	at   time.Time
	// reserved are the files that the repeat of an open may be about to get.
	reserved []*vfs.Handle
}

func (r *retries) expect(thread uint32, call string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.owed == nil {
		r.owed = map[uint32]owedRetry{}
	}
	for other, owed := range r.owed {
		if time.Since(owed.at) > retryWindow {
			delete(r.owed, other)
		}
	}
	r.owed[thread] = owedRetry{call: call, at: time.Now()}
}

func (o owedRetry) is(call string) bool { return o.call == call && time.Since(o.at) <= retryWindow }

// take returns what the thread was expected to repeat, which it then no longer is.
func (r *retries) take(thread uint32) owedRetry {
	r.mu.Lock()
	defer r.mu.Unlock()
	owed := r.owed[thread]
	delete(r.owed, thread)
	return owed
}

// awaitsLookup reports whether the thread's next lookup of a file is likely to be for the repeat of an open.
func (r *retries) awaitsLookup(thread uint32) bool {
	const lookupsPerOpen = 2 // one that finds the kernel's name outdated, and one that replaces it
	r.mu.Lock()
	defer r.mu.Unlock()
	owed := r.owed[thread]
	return owed.is(openCall) && len(owed.reserved) < lookupsPerOpen
}

// reserve keeps a handle until the thread has repeated its open.
func (r *retries) reserve(ctx context.Context, thread uint32, h *vfs.Handle) {
	time.AfterFunc(reserveWindow, func() { h.Release(context.WithoutCancel(ctx)) })
	r.mu.Lock()
	defer r.mu.Unlock()
	if owed, ok := r.owed[thread]; ok {
		owed.reserved = append(owed.reserved, h)
		r.owed[thread] = owed
	}
}

func (o owedRetry) release(ctx context.Context) {
	for _, h := range o.reserved {
		h.Release(ctx)
	}
}
