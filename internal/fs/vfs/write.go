package vfs

import (
	"context"
	"math"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/spool"
)

const (
	// Append is the offset that writes at the end of the file.
	Append = -1
	// patchAbove is the size from which only the changed ranges are sent, where that is possible.
	patchAbove = 4 << 20
	// copyAbove is the size from which waiting for a save is better than copying it for the next.
	copyAbove = 8 << 20
)

// Write writes to the file's draft on behalf of a process, or of the kernel if that is 0.
func (h *Handle) Write(ctx context.Context, p []byte, off int64, process uint32) error {
	fs, n := h.fs, h.node
	target := func(size int64) ranges.Range {
		if off == Append {
			return ranges.Range{Start: size, End: size + int64(len(p))}
		}
		return ranges.Range{Start: off, End: off + int64(len(p))}
	}
	ctx = h.asOpener(ctx)
	err := h.edit(ctx, process, func(f *file, size int64) error {
		r := target(size)
		if err := fs.admit(ctx); err != nil {
			return err
		}
		if err := fs.checkRoom(ctx, n, r.End); err != nil {
			return err
		}
		return fs.changeDraft(ctx, n, size, r, func() error {
			_, err := f.local.WriteAt(p, r.Start)
			return err
		})
	})
	if err != nil {
		fs.locked(func() { h.file.addGap(target(n.size()), err) })
	}
	return err
}

// Truncate sets the file's length.
func (h *Handle) Truncate(ctx context.Context, size int64, process uint32) error {
	return h.edit(ctx, process, func(f *file, before int64) error {
		if size != before {
			return h.fs.resize(ctx, h.node, size)
		}
		h.fs.locked(func() { f.gaps.Remove(ranges.Range{Start: size, End: math.MaxInt64}) })
		return nil
	})
}

// Allocate makes the file at least end bytes long, unless keepSize is set, after clearing zero.
func (h *Handle) Allocate(ctx context.Context, end int64, keepSize bool, zero ranges.Range, process uint32) error {
	fs, n := h.fs, h.node
	return h.edit(ctx, process, func(f *file, size int64) error {
		if zero.Len() > 0 && zero.Start < size {
			if err := fs.changeDraft(ctx, n, size, zero, func() error { return f.local.Zero(zero) }); err != nil {
				return err
			}
		}
		if keepSize || end <= size {
			return nil
		}
		return fs.resize(ctx, n, end)
	})
}

// edit runs a change with the file's mutex, and makes the process answerable for it at close.
func (h *Handle) edit(ctx context.Context, process uint32, change func(f *file, size int64) error) error {
	return staleIfOutdated(h.fs.withFileLocked(ctx, h.node, func(f *file) error {
		h.fs.mu.Lock()
		h.edited++
		h.authors[process], h.failed, h.closed = h.edited, false, h.closed && process == 0
		size, stale := h.node.size(), h.outdated
		h.fs.mu.Unlock()
		if stale {
			return syscall.ESTALE
		}
		return change(f, size)
	}))
}

// resize is called with the file's mutex.
func (fs *FS) resize(ctx context.Context, n *Node, size int64) error {
	if err := fs.checkRoom(ctx, n, size); err != nil {
		return err
	}
	return fs.changeDraft(ctx, n, size, ranges.Range{Start: size, End: math.MaxInt64}, func() error { return n.file.local.Truncate(size) })
}

// changeDraft runs change on the file's draft, after which the range has no gap. If there is no
// draft, one is made from up to keep bytes of the content. It is called with the file's mutex.
func (fs *FS) changeDraft(ctx context.Context, n *Node, keep int64, r ranges.Range, change func() error) error {
	if err := fs.beginDraft(ctx, n, keep); err != nil {
		return err
	}
	if err := fs.onLocalDisk(change); err != nil {
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.file.gaps.Remove(r)
	n.mtime, n.file.change.ModTime = time.Now(), nil
	return nil
}

// patchable reports whether changes to n can be sent without the rest of it.
func (fs *FS) patchable(n *Node) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.opts.PartialUpdates && n.writeLocked() && n.res.Size >= patchAbove && !n.place.unlinked && fs.client.Capabilities().PatchesInPlace
}

// beginDraft makes f.local a draft, if it is not one, that starts with up to keep bytes of the
// present content. It is called with the file's mutex, under which a draft stays as it is.
func (fs *FS) beginDraft(ctx context.Context, n *Node, keep int64) error {
	fs.mu.Lock()
	f := n.file
	was, saving := f.edits, n.pending > 0
	fs.mu.Unlock()
	if was.state == dirty {
		return nil
	}
	if saving && was.local != nil && !fs.away() {
		present := was.local.Size() - was.local.Missing(ranges.Range{End: math.MaxInt64}).Len()
		if min(keep, present) > copyAbove {
			_ = fs.journal.Wait(ctx, was.lastSave) // if it fails, its content is copied after all
		}
	}
	return fs.withView(ctx, n, nil, func(v view) error {
		size := v.res.Size
		if v.local != nil {
			size = v.local.Size()
		}
		return fs.withBlob(min(keep, size), v.local, func(draft *spool.Blob) error {
			if err := fs.inherit(ctx, n, draft, v, keep >= size); err != nil {
				return err
			}
			if v.res.ETag == "" {
				fs.reviveYoung(ctx, n)
			}
			return fs.useDraft(n, draft)
		})
	})
}

// useDraft records a draft, and makes it the file's content.
func (fs *FS) useDraft(n *Node, draft *spool.Blob) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if !n.place.unlinked {
		if err := fs.recordDraft(n, draft); err != nil {
			return fs.logIfFull(err)
		}
	}
	fs.discard(n.file.markDirty(draft))
	return nil
}

// inherit gives a new draft the content that it starts from.
func (fs *FS) inherit(ctx context.Context, n *Node, draft *spool.Blob, v view, whole bool) error {
	switch {
	case draft.Size() == 0:
		return nil
	case v.local != nil:
		return fs.onLocalDisk(func() error { return draft.CopyFrom(v.local) })
	case whole && fs.patchable(n):
		return nil
	}
	return fs.onLocalDisk(func() error { return v.content.CopyTo(ctx, draft, draft.Size(), v.fetch) })
}

// withBlob runs work with a new blob (see Journal.NewBlob), which then goes unless it has been retained.
func (fs *FS) withBlob(inherited int64, after *spool.Blob, work func(*spool.Blob) error) error {
	return fs.call(func() error {
		var b *spool.Blob
		err := fs.onLocalDisk(func() (err error) {
			b, err = fs.journal.NewBlob(inherited, after)
			return err
		})
		if err != nil {
			return err
		}
		defer b.Release()
		return work(b)
	})
}

// onLocalDisk runs a write to the state folder. If the disk is full, the cache makes way.
func (fs *FS) onLocalDisk(write func() error) error {
	err := write()
	if !disk.IsFull(err) {
		return err
	}
	madeWay := fs.store.Shed()
	if madeWay {
		err = write()
	}
	if disk.IsFull(err) && fs.remembered.Shed() {
		err = write()
	}
	return fs.logIfFull(err)
}

// logIfFull says in the log that a full disk is ours, which the errno cannot.
func (fs *FS) logIfFull(err error) error {
	if disk.IsFull(err) {
		fs.logger.Error("the local disk is full (not the server's); free some space or set cache_dir", "dir", fs.opts.StateDir)
	}
	return err
}
