package vfs

import (
	"context"
	"sync"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/journal"
)

// batchKey holds, in a call's context, a function that returns the caller's batch.
type batchKey struct{}

// CalledBy returns the context for a thread's call. Its batch is looked up only if the call changes something.
func (fs *FS) CalledBy(ctx context.Context, thread uint32) context.Context {
	if !fs.batches.Any() {
		return ctx
	}
	return context.WithValue(ctx, batchKey{}, sync.OnceValue(func() *batch.Batch { return fs.batches.Of(thread) }))
}

// asOpener returns the context for a call that has no caller, or comes too often to look its caller up.
func (h *Handle) asOpener(ctx context.Context) context.Context {
	if !h.fs.batches.Any() {
		return ctx
	}
	return context.WithValue(ctx, batchKey{}, func() *batch.Batch { return h.batch })
}

// batchOf returns the caller's batch, or nil if it is in none that is running.
func batchOf(ctx context.Context) *batch.Batch {
	if find, ok := ctx.Value(batchKey{}).(func() *batch.Batch); ok && find().Running() {
		return find()
	}
	return nil
}

// waits reports whether the caller waits for the server, as opposed to having write-back.
func (fs *FS) waits(ctx context.Context) bool {
	return !fs.switches.writeback.Load() && batchOf(ctx) == nil
}

// queueFor returns the queue for the caller's changes.
func (fs *FS) queueFor(ctx context.Context) queue {
	group := batchOf(ctx).Group()
	return func(change journal.Change) (*journal.Entry, error) {
		change.Group, change.Offline = group, !change.Awaited && fs.away()
		change.Impatient = change.Awaited && !fs.waits(ctx) && (change.Op != journal.Put || change.Exclusive)
		return fs.journal.Submit(change)
	}
}

// Batches returns the commands that have write-back of their own.
func (fs *FS) Batches() *batch.Set { return &fs.batches }

// FinishBatch ends a batch, and waits for its changes. It fails only if it has to give up.
func (fs *FS) FinishBatch(ctx context.Context, b *batch.Batch) error {
	hasDraft := func(n *Node) bool {
		return n.hasDraft() && n.hasHandle(func(h *Handle) bool { return h.write && h.batch == b })
	}
	fs.awaitReleases(ctx, hasDraft)
	inBatch := context.WithValue(ctx, batchKey{}, func() *batch.Batch { return b })
	for _, n := range fs.openNodes(func(n *Node) bool { return hasDraft(n) && n.awaitsRelease() }) {
		_ = fs.save(inBatch, n, false) // failing that, the release sends it
	}
	fs.batches.End(b)
	return fs.journal.SyncGroup(ctx, b.Group())
}

// BatchStatus describes the connection, and the batch's own backlog, uploads, conflicts and failures.
func (fs *FS) BatchStatus(b *batch.Batch) report.Status {
	status := fs.connection()
	fs.journal.DescribeGroup(b.Group(), &status)
	return status
}

// awaitQueuedCreation lets a caller who is promised a lock have one on a file that a batch has made.
func (fs *FS) awaitQueuedCreation(ctx context.Context, n *Node) error {
	queued := get(fs, func() bool { return !n.onServer && n.last != nil && n.last.Change().Group != nil })
	if !queued || !fs.waits(ctx) || !fs.mayLock() || fs.away() {
		return nil
	}
	_ = fs.awaitChanges(ctx, n) // a failure is the batch's to report
	return ctx.Err()
}
