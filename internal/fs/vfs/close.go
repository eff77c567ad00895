package vfs

import (
	"context"
	"errors"
	"time"

	"github.com/davfs/davfs/internal/fs/batch"
)

// ErrWriters means that a mount cannot become read-only now.
var ErrWriters = errors.New("files are open for writing")

func (fs *FS) openNodes(wanted func(*Node) bool) []*Node {
	return get(fs.tree, func() []*Node { return fs.tree.openNodes(wanted) })
}

// awaitReleases allows for the kernel's word of a close that has only just returned.
func (fs *FS) awaitReleases(ctx context.Context, due func(*Node) bool) {
	const step = time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, releaseLag)
	defer cancel()
	for len(fs.openNodes(due)) > 0 && ctx.Err() == nil {
		time.Sleep(step)
	}
}

// AwaitDrafts gives the files that are sent only on release a moment to be submitted.
func (fs *FS) AwaitDrafts(ctx context.Context) { fs.awaitReleases(ctx, (*Node).hasDraft) }

// SubmitClosed submits the drafts that all their writers have closed: a batch's or, if that is nil, all.
// The kernel drops the releases that are due as it unmounts.
func (fs *FS) SubmitClosed(ctx context.Context, b *batch.Batch) {
	wanted := func(n *Node) bool {
		return n.hasDraft() && (b == nil || n.hasHandle(func(h *Handle) bool { return h.batch == b }))
	}
	if b != nil {
		fs.awaitReleases(ctx, wanted)
		ctx = fs.calls.InBatch(ctx, b)
	}
	for _, n := range fs.openNodes(func(n *Node) bool { return wanted(n) && n.awaitsRelease() }) {
		_ = fs.files.save(ctx, n, false) // failing that, the release sends it, or it stays in the journal
	}
}

// RefuseChanges makes the mount read-only, unless files are open for writing.
func (fs *FS) RefuseChanges(ctx context.Context) error {
	hasWriter := func(n *Node) bool { return n.file.writers > 0 }
	fs.awaitReleases(ctx, hasWriter)
	return get(fs.tree, func() error {
		if len(fs.tree.openNodes(hasWriter)) > 0 {
			return ErrWriters
		}
		fs.calls.ReadOnly.Store(true)
		return nil
	})
}

// Stop ends delivery and the calls in flight, and closes the files that are still open. Later calls that
// need the server or the local disk get journal.ErrClosed.
func (fs *FS) Stop() {
	fs.tree.locked(fs.calls.Cancel) // so that no word to the kernel is under way afterwards
	fs.journal.Stop()
	fs.calls.Drain()
	fs.tree.locked(func() {
		for n := range fs.tree.open {
			for h := range n.file.handles {
				fs.tree.removeHandle(h)
			}
		}
	})
}
