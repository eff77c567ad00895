package call

import (
	"context"
	"sync"
	"syscall"

	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/journal"
)

// batchKey holds, in a call's context, a function that returns the caller's batch.
type batchKey struct{}

// ByThread returns the context for a thread's call. Its batch is looked up only if the call changes something.
func (r *Runner) ByThread(ctx context.Context, thread uint32) context.Context {
	if !r.Batches.Any() {
		return ctx
	}
	return context.WithValue(ctx, batchKey{}, sync.OnceValue(func() *batch.Batch { return r.Batches.Of(thread) }))
}

// InBatch returns the context for a call that is part of b, or of no batch if that is nil.
func (r *Runner) InBatch(ctx context.Context, b *batch.Batch) context.Context {
	if !r.Batches.Any() {
		return ctx
	}
	return context.WithValue(ctx, batchKey{}, func() *batch.Batch { return b })
}

// BatchOf returns the caller's batch, or nil if it is in none that is running.
func BatchOf(ctx context.Context) *batch.Batch {
	if find, ok := ctx.Value(batchKey{}).(func() *batch.Batch); ok && find().Running() {
		return find()
	}
	return nil
}

// Waits reports whether the caller waits for the server, as opposed to having write-back.
func (r *Runner) Waits(ctx context.Context) bool { return !r.Writeback.Load() && BatchOf(ctx) == nil }

// Writable fails if the mount takes no changes.
func (r *Runner) Writable() error {
	switch {
	case r.ReadOnly.Load():
		return syscall.EROFS
	case r.Closing.Load():
		return journal.ErrClosed
	}
	return nil
}

// Admit lets a change begin. With write-back, it waits while the backlog is full.
func (r *Runner) Admit(ctx context.Context) error {
	if err := r.Writable(); err != nil || r.Waits(ctx) {
		return err
	}
	if r.KeepRoom != nil {
		r.KeepRoom(ctx)
	}
	return r.journal.Admit(ctx)
}

// Submit hands a change to the journal.
type Submit func(journal.Change) (*journal.Entry, error)

// Submitter returns the Submit for the caller's changes.
func (r *Runner) Submitter(ctx context.Context) Submit {
	group := BatchOf(ctx).Group()
	return func(change journal.Change) (*journal.Entry, error) {
		change.Member = MemberOf(ctx)
		change.Group, change.Offline = group, !change.Awaited && r.Away()
		change.Impatient = change.Awaited && !r.Waits(ctx) && (change.Op != journal.Put || change.Exclusive)
		return r.journal.Submit(change)
	}
}

// Wait returns how an entry ends. It may be nil. Like any request, it does not outwait an outage with write-back.
func (r *Runner) Wait(ctx context.Context, e *journal.Entry) error {
	if e == nil {
		return nil
	}
	return r.Request(ctx, func(ctx context.Context) error { return r.journal.Wait(ctx, e) })
}
