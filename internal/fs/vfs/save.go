package vfs

import (
	"context"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Close is one process's close of one descriptor. It saves if that process has written: a shell
// closes a descriptor before it writes through its copy, and every child closes what it inherited.
// last reports whether the process opened the file and has no other descriptor for it.
func (h *Handle) Close(ctx context.Context, process uint32, last func() bool) error {
	fs, n, f := h.fs, h.node, h.file
	fs.mu.Lock()
	_, wrote := h.authors[process]
	_, kernelWrote := h.authors[0]
	mayHaveWritten := process == 0 && len(h.authors) > 0
	wrote = wrote || kernelWrote || mayHaveWritten
	unwritten, edits := f.state == dirty && len(h.authors) == 0, h.edited
	// A new file has no content to lose by being sent empty, and is then there when its maker exits.
	bare := unwritten && f.local.Size() == 0 && n.isNew()
	fs.mu.Unlock()
	answerable := wrote || unwritten && last()
	if !answerable {
		return nil
	}
	var err error
	if wrote || bare {
		start, waits := time.Now(), fs.waits(ctx)
		if err = fs.save(ctx, n, waits); err == nil && waits {
			h.noteSave(start)
		}
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	h.failed, h.closed = err != nil, h.edited == edits
	// What was written during the save has yet to be answered for.
	for _, author := range []uint32{process, 0} {
		if h.authors[author] <= edits {
			delete(h.authors, author)
		}
	}
	if f.state == refused && f.writers == 1 && n.pending == 0 {
		fs.markStale(n)
	}
	return err
}

// Sync returns once the server holds the file; but see deliverOrFlush.
func (h *Handle) Sync(ctx context.Context) error {
	fs, n := h.fs, h.node
	return fs.deliverOrFlush(ctx, func(ctx context.Context) error {
		if err := fs.save(ctx, n, true); err != nil {
			return err
		}
		return fs.awaitChanges(ctx, n)
	}, func() error { return fs.save(ctx, n, false) })
}

// Release ends a handle. What the last writer leaves unsaved is sent now, with nobody to report to.
func (h *Handle) Release(ctx context.Context) {
	fs, n := h.fs, h.node
	ctx = h.asOpener(ctx)
	_ = fs.call(func() error { // Close does the rest for a handle that outlasts it
		fs.mu.Lock()
		again, unsaved := h.released, h.write && n.hasDraft()
		h.released = true
		fs.mu.Unlock()
		if again {
			return nil
		}
		defer fs.locked(func() { fs.removeHandle(h) })
		defer h.dropLocks(ctx, func(l heldLock) bool { return l.Handle == h })
		if !unsaved {
			return nil
		}
		return fs.withFileLocked(ctx, n, func(*file) error {
			return fs.whenStable(ctx, []*Node{n}, func() error { return h.submitLeftovers(ctx) })
		})
	})
}

// submitLeftovers is called with mu and the file's mutex.
func (h *Handle) submitLeftovers(ctx context.Context) error {
	fs, n := h.fs, h.node
	answerable := len(h.authors) > 0 || !n.hasHandle(func(other *Handle) bool { return other.write && !other.released })
	if !answerable || !n.hasDraft() {
		return nil
	}
	_, err := fs.submitSave(fs.queueFor(ctx), n, journal.Change{Prompt: fs.waits(ctx)})
	if err != nil {
		fs.logger.Error("cannot queue a save; the next mount offers it in `davfs recover`", "path", n.path(), "err", err)
	}
	return err
}

// save submits what the server does not have and, if wait is set, returns the outcome.
func (fs *FS) save(ctx context.Context, n *Node, wait bool) error {
	var e *journal.Entry
	var size int64
	var saved *file
	err := fs.withFileLocked(ctx, n, func(f *file) error {
		fs.secure(n, n)
		return fs.whenStable(ctx, []*Node{n}, func() (err error) {
			if n.place.unlinked {
				return nil
			}
			// A failed write is reported at close in either mode.
			wait = wait || len(f.gaps) > 0
			if f.unsent() {
				_, err = fs.submitSave(fs.queueFor(ctx), n, journal.Change{Awaited: wait})
			}
			e, size, saved = f.lastSave, n.size(), f
			return err
		})
	})
	if err == nil && wait {
		err = fs.explain(ctx, n, size, fs.wait(ctx, e))
	}
	if err != nil || saved == nil {
		return err
	}
	// Read after the wait, in which an earlier save may have met a conflict and taken this one to the copy.
	return get(fs, func() error { return saved.conflict })
}

// secure flushes n's local content if it is about to take the place of flushed content that is
// queued for target. If that is a draft, the file's mutex is held.
func (fs *FS) secure(n, target *Node) {
	fs.mu.Lock()
	if !n.hasLocal() || (n == target) != n.file.unsent() || n.place.unlinked {
		fs.mu.Unlock()
		return
	}
	content, path := n.file.local, target.path()
	content.Retain()
	fs.mu.Unlock()
	defer content.Release()
	fs.journal.Secure(content, path)
}

// folderSize is about how many names dir has, or 0 if that is not known. It is called with mu.
func (fs *FS) folderSize(dir *Node) int {
	if listing := fs.listings.Get(dir.id); listing != nil {
		return len(listing.Members) + len(dir.folder.facts)
	}
	if dir.onServer {
		return 0
	}
	return len(dir.folder.facts)
}

// recordDraft tells the journal whose content is being written, and for what name. It is called with mu.
func (fs *FS) recordDraft(n *Node, draft *spool.Blob) error {
	return fs.journal.Draft(journal.Change{Path: n.path(), Target: n.ref(), Blob: draft, Meta: n.file.change, Owner: fs.ownerRecord(n)})
}

// submitSave completes change as a save of the node's local content, and submits it. It is called with
// mu and the file's mutex.
func (fs *FS) submitSave(to queue, n *Node, change journal.Change) (*journal.Entry, error) {
	f := n.file
	change.Op, change.Path, change.Target, change.Blob, change.Meta = journal.Put, n.path(), n.ref(), f.local, f.change
	change.Owner, change.FolderSize = fs.ownerRecord(n), fs.folderSize(n.place.parent)
	if len(f.gaps) > 0 {
		change.Refusal = fmt.Errorf("%w: %w", journal.ErrIncomplete, f.gapErr)
	}
	blob, exclusive, before := f.local, change.Exclusive, n.res.Size
	e, err := fs.submit(to, n, change, func(r journal.Result) {
		if r.Err != nil && r.ConflictName == "" {
			f.markEnded(blob, refused)
		}
		switch growth := blob.Size() - before; {
		case exclusive:
		case r.Err == nil:
			fs.room.NoteSave(growth)
		case noRoom(r.Err):
			fs.room.NoteRefusal(growth, r.Err)
		}
	})
	if err != nil {
		return nil, err
	}
	f.markSubmitted(e)
	return e, nil
}
