package vfs

import (
	"context"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
)

const smallSavesHint = "many small saves have waited for the server one by one; try `davfs batch DIR -- COMMAND`, or -o writeback"

// Close is one process's close of one descriptor. It saves if that process has written: a shell
// closes a descriptor before it writes through its copy, and every child closes what it inherited.
// last reports whether the process opened the file and has no other descriptor for it.
func (h *Handle) Close(ctx context.Context, process uint32, last func() bool) error {
	s, n, f := h.files, h.node, h.file
	var wrote, unwritten, bare bool
	var edits uint64
	s.tree.locked(func() {
		h.locked(func() {
			wrote = h.authors[process] > 0 || h.authors[0] > 0 || process == 0 && len(h.authors) > 0
			unwritten, edits = f.State() == content.Dirty && len(h.authors) == 0, h.edits
		})
		// A new file has no content to lose by being sent empty, and is then there when its maker exits.
		bare = unwritten && n.size() == 0 && n.isNew()
	})
	if answerable := wrote || unwritten && last(); !answerable {
		return nil
	}
	var err error
	if wrote || bare {
		start, waits := time.Now(), s.calls.Waits(ctx)
		if err = s.save(ctx, n, waits); err == nil && waits && get(s.tree, func() bool { return s.smallSaves.Saved(n.size(), start, time.Now()) }) {
			s.logger.Info(smallSavesHint)
		}
	}
	s.tree.locked(func() {
		h.locked(func() { h.noteClose(process, edits, err) })
		if f.State() == content.Refused && f.writers == 1 && n.pending == 0 {
			s.tree.markStale(n)
		}
	})
	return err
}

// noteClose is called with mu. What was written during the save has yet to be answered for.
func (h *Handle) noteClose(process uint32, edits uint64, err error) {
	for _, author := range []uint32{process, 0} {
		if h.authors[author] <= edits {
			delete(h.authors, author)
		}
	}
	switch {
	case h.edits != edits:
		h.state = inUse
	case err != nil:
		h.state = closeFailed
	default:
		h.state = closed
	}
}

// Sync returns once the server holds the file; but see deliverOrFlush.
func (h *Handle) Sync(ctx context.Context) error {
	s, n := h.files, h.node
	return s.queue.deliverOrFlush(ctx, func(ctx context.Context) error {
		if err := s.save(ctx, n, true); err != nil {
			return err
		}
		return s.queue.awaitChanges(ctx, n)
	}, func() error { return s.save(ctx, n, false) })
}

// Release ends a handle. What the last writer leaves unsaved is sent now, with nobody to report to.
func (h *Handle) Release(ctx context.Context) {
	s, n := h.files, h.node
	ctx = h.asOpener(ctx)
	_ = s.calls.Run(func() error { // FS.Stop does the rest for a handle that outlasts it
		var again, unsaved bool
		s.tree.locked(func() {
			h.locked(func() { again, h.state = h.state == released, released })
			unsaved = h.Writes() && n.hasDraft()
		})
		if again {
			return nil
		}
		defer s.tree.locked(func() { s.tree.removeHandle(h) })
		defer h.dropLocks(ctx, func(l heldLock) bool { return l.Handle == h })
		if !unsaved {
			return nil
		}
		return s.withWriter(ctx, n, func(*openFile) error {
			return s.tree.whenStable(ctx, []*Node{n}, func() error { return h.submitLeftovers(ctx) })
		})
	})
}

// submitLeftovers is called with the tree's mutex and the file's Writer.
func (h *Handle) submitLeftovers(ctx context.Context) error {
	s, n := h.files, h.node
	var wrote bool
	h.locked(func() { wrote = len(h.authors) > 0 })
	if answerable := wrote || !n.beingWritten(); !answerable || !n.hasDraft() {
		return nil
	}
	_, err := s.queue.submitSave(s.calls.Submitter(ctx), n, journal.Change{Prompt: s.calls.Waits(ctx)})
	if err != nil {
		s.logger.Error("cannot queue a save; the next mount offers it in `davfs recover`", "path", n.path(), "err", err)
	}
	return err
}

// save submits what the server does not have and, if wait is set, returns the outcome.
func (s *files) save(ctx context.Context, n *Node, wait bool) error {
	var e *journal.Entry
	var size int64
	var saved *openFile
	err := s.withWriter(ctx, n, func(f *openFile) error {
		s.flushSuccessor(n, n)
		return s.tree.whenStable(ctx, []*Node{n}, func() (err error) {
			if n.removed() {
				return nil
			}
			// A failed write is reported at close in either mode, as is content that the local disk cannot keep.
			local := f.Local()
			wait = wait || local.Gap != nil || local.Blob != nil && local.Blob.Dropped()
			if f.State().Unsent() {
				_, err = s.queue.submitSave(s.calls.Submitter(ctx), n, journal.Change{Awaited: wait})
			}
			e, size, saved = f.Local().LastSave, n.size(), f
			return err
		})
	})
	if err == nil && wait {
		err = s.space.Explain(ctx, n, size, s.calls.Wait(ctx, e))
	}
	if err != nil || saved == nil {
		return err
	}
	// Read after the wait, in which an earlier save may have met a conflict and taken this one to the copy.
	return get(s.tree, func() error { return saved.conflict })
}

// flushSuccessor flushes n's local content if it is about to take the place of flushed content that is
// queued for target. If that is a draft, the file's Writer is held.
func (s *files) flushSuccessor(n, target *Node) {
	var local content.Local
	var path string
	s.tree.locked(func() {
		if n.hasLocal() && (n == target) == n.state().Unsent() && !n.removed() {
			local, path = n.file.Local(), target.path()
			local.Blob.Retain()
		}
	})
	if local.Blob != nil {
		defer local.Blob.Release()
		s.content.Journal.Secure(local.Blob, path)
	}
}

// deliverNew delivers a new file or folder, as far as it has got.
func (s *files) deliverNew(ctx context.Context, n *Node) error {
	switch {
	case !get(s.tree, n.isNew):
		return nil
	case n.kind == syscall.S_IFREG:
		return s.save(ctx, n, true)
	}
	return s.queue.awaitChanges(ctx, n)
}
