package vfs

import (
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/locks"
)

// maxReopens bounds the tries at a file that keeps changing.
const maxReopens = 8

// Open opens a file. It returns ESTALE if the name now leads to another node. The kernel then looks
// the name up and tries only once more, which retry marks: that node is new enough, come what may.
func (fs *FS) Open(ctx context.Context, n *Node, flags uint32, retry bool) (h *Handle, err error) {
	s, t, use := fs.files, fs.tree, useFor(flags)
	addHandle := func() error {
		if retry && use == writing {
			t.reinstate(n)
		}
		if !n.openable(retry && use == reading) {
			return syscall.ESTALE
		}
		if h = s.newHandle(ctx, n, use); t.followsAppends(n) {
			t.forgetAttrs(n) // which a lookup gave it for longer
		}
		return nil
	}
	if use == reading {
		err = s.with(n, func(f *openFile) error {
			if err := s.prepareToRead(ctx, n, f, retry); err != nil {
				return err
			}
			return t.whenStable(ctx, []*Node{n}, addHandle)
		})
		return h, err
	}
	truncate := flags&syscall.O_TRUNC != 0
	err = s.withWriter(ctx, n, func(f *openFile) error {
		if err := s.prepareToWrite(ctx, n, f, truncate, retry); err != nil {
			return err
		}
		if err := t.whenStable(ctx, []*Node{n}, addHandle); err != nil || !truncate {
			return err
		}
		return h.resize(ctx, 0)
	})
	if err != nil && h != nil {
		h.Release(ctx)
		return nil, err
	}
	return h, err
}

// Reserve is Lookup for a name that is about to be opened. If that is a file, it also returns a handle,
// until whose release the file can be opened even if this mount replaces or removes it.
func (fs *FS) Reserve(ctx context.Context, dir *Node, name string) (entry Entry, h *Handle, err error) {
	for try := 0; h == nil && err == nil && try < maxReopens; try++ {
		entry, err = fs.Lookup(ctx, dir, name)
		n := entry.Node
		if n == nil || n.kind != syscall.S_IFREG {
			break
		}
		err = fs.tree.whenStable(ctx, []*Node{n}, func() error {
			if n.isCurrent() {
				h = fs.files.newHandle(ctx, n, reserving)
			}
			return nil
		})
	}
	return entry, h, err
}

func (s *files) prepareToRead(ctx context.Context, n *Node, f *openFile, retry bool) error {
	s.tree.locked(func() {
		if !n.ahead() {
			s.tree.events.Opened.publish(Opening{Subject: Subject{n}, Size: n.res.Size})
		}
	})
	err := s.resolver.revalidate(ctx, n)
	newEnough := err == nil || retry && errors.Is(err, syscall.ESTALE)
	if !newEnough {
		return err
	}
	return s.checkVersion(ctx, n, f, retry, true)
}

func (s *files) prepareToWrite(ctx context.Context, n *Node, f *openFile, truncate, retry bool) error {
	if err := s.calls.Admit(ctx); err != nil {
		return err
	}
	// A caller who is promised a lock is to have one on a file that a batch has made too.
	inBatch := get(s.tree, func() bool { return !n.onServer() && n.last != nil && n.last.Change().Group != nil })
	if inBatch && s.calls.Waits(ctx) && s.locker.available() && !s.calls.Away() {
		if _ = s.queue.awaitChanges(ctx, n); ctx.Err() != nil { // a failure is the batch's to report
			return ctx.Err()
		}
	}
	if err := s.lockToWrite(ctx, n, f, retry); err != nil {
		return err
	}
	needsNoBase := s.client.Capabilities().ListsTrueLengths && s.client.Capabilities().PatchesInPlace && s.worthPatching(n)
	// With the base at hand, a conflict copy can be whole even if it is gone from the server.
	return s.checkVersion(ctx, n, f, retry, !truncate && !needsNoBase)
}

// reinstate gives a node that has caught up with the server its name back, unless another is being
// written to there: the two would conflict.
func (t *tree) reinstate(n *Node) {
	d, rival := n.dentry, n.dentry.current
	rivalWrites := rival != nil && (rival.ahead() || rival.file != nil && rival.file.writers > 0)
	if rival != n && d.inTree() && !n.ahead() && n.saves == d.saves && !rivalWrites {
		d.current = n
		t.forgetAttrs(rival)
	}
}

// openable allows for a removed file being opened again through /proc.
func (n *Node) openable(anyVersion bool) bool {
	if n.removed() {
		return n.isOpen() && n.dentry.removal == byKernel
	}
	return n.isCurrent() || anyVersion
}

// checkVersion sees that the server still has n's content, and may fetch the head of it. If it has
// not, the server is asked what it has instead; see applySighting for insist.
func (s *files) checkVersion(ctx context.Context, n *Node, f *openFile, insist, head bool) error {
	for try := 0; ; try++ {
		err := s.compareAmbiguous(ctx, n)
		if err == nil && head {
			err = s.calls.UnlessAway(ctx, func(ctx context.Context) error { return s.fetchHead(ctx, n, f) })
		}
		// It may be this call that has found the server away.
		if gaveUp := errors.Is(err, call.ErrAway); gaveUp || s.calls.Away() {
			s.tree.locked(func() { s.tree.fallBack(n) })
			if s.reuseAmbiguous(ctx, n); gaveUp {
				err = s.fetchHead(ctx, n, f)
			}
		}
		if err == nil && head && s.settings.FollowAppends {
			err = call.IgnoreAway(s.calls.UnlessAway(ctx, func(ctx context.Context) error { return s.holdEnd(ctx, n, f) }))
		}
		if !content.Outdated(err) || try == maxReopens {
			return err
		}
		seen, err := s.resolver.look(ctx, itself(n))
		if err == nil {
			s.tree.locked(func() { err = s.tree.applySighting(n, seen, insist) })
		}
		if err != nil {
			return err
		}
	}
}

// fetchHead gets the start of the file into the cache, which shows that the version is still
// there, and has the length that was listed. For a large file, the server's having just said so does as well.
func (s *files) fetchHead(ctx context.Context, n *Node, f *openFile) error {
	var justChecked, stored bool
	head := s.settings.HeadSize
	s.tree.locked(func() {
		justChecked, stored = time.Since(n.checked) < s.settings.FileRefresh/10, !n.isNew() && !n.removed()
		head = max(head, s.tree.cachedWhileAmbiguous(n))
	})
	return f.With(ctx, func(v content.View) error {
		size := v.Base.Size
		switch vouchedFor := size > head && justChecked && s.client.Capabilities().ListsTrueLengths; {
		case v.Local != nil || vouchedFor:
			return nil
		case size == 0 && stored:
			return call.IgnoreAway(s.calls.UnlessAway(ctx, func(ctx context.Context) error { return v.Fetch(ctx, 0, 0, io.Discard) }))
		case size == 0:
			return nil
		}
		return v.Fill(ctx, 0, min(head, size), v.Fetch)
	})
}

// applySighting updates a node that is being opened or locked from the server's answer. If its name then
// leads elsewhere, insist moves the node to the new version all the same.
func (t *tree) applySighting(n *Node, seen sighting, insist bool) error {
	d, res := n.dentry, seen.res
	if d.inTree() {
		if insist && res != nil && n.isCurrent() && !n.ahead() && len(n.file.handles) <= 1 && t.kindOf(res) == n.kind && seen.asked.After(n.checked) {
			t.catchUp(n, *res, seen.asked)
		}
		t.learn(d.parent, d.name, res, seen.asked)
	}
	switch {
	case n.isCurrent():
		return nil
	case insist && res == nil:
		return syscall.ENOENT
	case !insist || t.kindOf(res) != n.kind:
		return syscall.ESTALE
	case !n.ahead():
		t.catchUp(n, *res, seen.asked)
	}
	return nil
}

// catchUp moves a node to a new version although it is open.
func (t *tree) catchUp(n *Node, res davclient.Resource, asked time.Time) {
	if n.contentDiffers(res) {
		for h := range n.file.handles {
			h.outdated.Store(true)
		}
	}
	t.adopt(n, res, asked)
}

// lockToWrite takes the write lock and then the server's present version, which the edit will be
// based on. It is called with the file's Writer.
func (s *files) lockToWrite(ctx context.Context, n *Node, f *openFile, retry bool) error {
	var needless, stale bool
	s.tree.locked(func() {
		_, held := f.hold.Path()
		upToDate, nothingToGain := held && n.saves == n.dentry.saves, n.ahead() && !s.locker.available()
		needless, stale = upToDate || nothingToGain || !n.onServer() || n.removed(), !n.isCurrent() && !retry
	})
	if needless {
		return nil
	}
	if stale {
		return syscall.ESTALE
	}
	var got grant
	err := s.calls.UnlessOffline(ctx, func(ctx context.Context) (err error) {
		got, err = s.locker.lockExisting(ctx, n, locks.Request{})
		return err
	})
	if errors.Is(err, call.ErrAway) {
		return nil // the save is conditional on the version that we have
	}
	if busy, ok := errors.AsType[*locks.BusyError](err); ok {
		s.logger.Warn("cannot open for writing: someone else has the lock", "path", busy.Path, "owner", busy.Owner)
	}
	if err != nil {
		return s.space.Explain(ctx, n, 0, err)
	}
	return get(s.tree, func() error {
		err := s.tree.applySighting(n, got.sighting, retry)
		if err == nil {
			f.hold, got.hold = got.hold, f.hold
		}
		got.hold.Release()
		return err
	})
}

// lockOnceStored locks a new file that has reached the server while it is still open for writing.
func (s *files) lockOnceStored(e Ending) {
	n, r := e.Node, e.Result
	wanted := func() bool { return n.file != nil && n.file.writers > 0 && !n.writeLocked() && n.isCurrent() }
	if saved := r.File == n.id && r.Blob != nil && r.Err == nil; !saved || !wanted() || !s.locker.available() {
		return
	}
	ctx := s.calls.Context()
	s.calls.Background(func() {
		_ = s.withWriter(ctx, n, func(f *openFile) error {
			if !get(s.tree, wanted) {
				return nil
			}
			got, err := s.locker.lockExisting(ctx, n, locks.Request{})
			s.tree.locked(func() { f.hold = got.hold })
			return err
		})
	})
}
