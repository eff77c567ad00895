package vfs

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/spool"
)

// queue hands a change to the journal. It is Journal.Submit, but for changes that an earlier mount left there.
type queue func(journal.Change) (*journal.Entry, error)

// submit queues a change to n. When it ends, then is called, if it is not nil, and n is brought up
// to date. All of it happens under mu.
func (fs *FS) submit(to queue, n *Node, change journal.Change, then func(journal.Result)) (*journal.Entry, error) {
	change.File = n.id
	change.Done = func(r journal.Result) {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		n.pending--
		if n.pending == 0 {
			n.last = nil
		}
		fs.room.Invalidate()
		if then != nil {
			then(r)
		}
		if r.File == n.id {
			fs.applyResult(n, r)
		}
		fs.settleTakeovers(n, r)
		fs.rememberName(n.dirName())
		fs.finder.Touch(n.path())
		fs.keepCheckouts(n)
		fs.closeIfIdle(n)
	}
	e, err := to(change)
	if err != nil {
		return nil, fs.logIfFull(err)
	}
	fs.noteChange(n)
	n.pending++
	n.last = e
	return e, nil
}

// perform runs submit as whenStable does, and then waits for its entry, if there is one and it is awaited.
func (fs *FS) perform(ctx context.Context, nodes []*Node, submit func() (*journal.Entry, error)) error {
	var e *journal.Entry
	err := fs.whenStable(ctx, nodes, func() (err error) {
		e, err = submit()
		return err
	})
	if err != nil || e == nil || !e.Change().Awaited {
		return err
	}
	return fs.wait(ctx, e)
}

// wait returns how an entry ends. It may be nil.
func (fs *FS) wait(ctx context.Context, e *journal.Entry) error {
	if e == nil {
		return nil
	}
	return fs.call(func() error { return fs.journal.Wait(ctx, e) })
}

// awaitChanges waits for the changes to n so far, and returns how the last one ends.
func (fs *FS) awaitChanges(ctx context.Context, n *Node) error {
	return fs.wait(ctx, get(fs, func() *journal.Entry { return n.last }))
}

// applyResult brings n into line with how an entry ended.
func (fs *FS) applyResult(n *Node, r journal.Result) {
	p, now, current := n.place, time.Now(), n.isCurrent()
	if r.Withdrawn {
		n.res, n.onServer, n.placeholder = davclient.Resource{}, false, false
		n.dropHold()
	}
	if res := cmp.Or(r.Resource, r.Unreplaced); res != nil {
		if r.Blob != nil || r.Exact {
			n.match = differs // whatever its tag and date say
		}
		n.setVersion(*res)
		n.checked, n.onServer, n.placeholder = now, true, false
	}
	if r.Existed { // it may have been renamed since
		p.mode, p.owner = nil, nil
		fs.forgetAttrs(n)
	}
	if r.Unstored && current {
		fs.unstored[p] = struct{}{}
	}
	saved := r.Blob != nil && r.Err == nil
	if saved {
		p.saves++
		n.saves = p.saves
	}
	switch {
	case p.parent == nil || p.unlinked:
		return
	case r.ConflictName != "":
		fs.followConflict(n, r)
	case !current:
		fs.invalidateName(p.parent, p.name)
	case !n.onServer && n.file == nil && r.Err != nil:
		fs.markStale(n) // it never came to be
	case saved && !r.Exact, r.Altered:
		// The server has something other than what was written or renamed, and the name must show that.
		n.onServer = true
		fs.markStale(n)
	default:
		p.parent.setFact(p.name, p, now)
		if r.Resource != nil && n.folder == nil && !n.mtime.IsZero() && n.pending == 0 {
			fs.saveTimes.Set(p.name, n.res, n.mtime)
		}
		fs.recent.add(p)
	}
	if n.file != nil {
		fs.applyResultToFile(n, r, saved)
	}
}

// applyResultToFile switches an open file from its local content to the version that now holds it.
func (fs *FS) applyResultToFile(n *Node, r journal.Result, saved bool) {
	f := n.file
	if saved && r.Exact && r.Blob == f.local && f.state == submitted {
		f.markEnded(r.Blob, confirmed)
		fs.cacheSaved(n, r.Blob)
	}
	fs.followVersion(n)
	if saved && n.wantsLock() && fs.mayLock() {
		fs.background(func() { fs.lockLate(n) })
	}
}

// cacheSaved makes delivered content the cache's copy of the node's version.
func (fs *FS) cacheSaved(n *Node, b *spool.Blob) {
	if b.Size() == 0 {
		return
	}
	has := func(off, end int64) bool { return len(b.Missing(ranges.Range{Start: off, End: end})) == 0 }
	b.OnFree(fs.store.Adopt(n.path(), fs.versionKey(n), b.Filename(), b.Size(), has))
}

// followConflict gives the name back to the other side's version. Our descriptors go on with the
// conflict copy, and their saves keep saying so.
func (fs *FS) followConflict(n *Node, r journal.Result) {
	old, oldPath, wasCurrent := n.place, n.path(), n.isCurrent()
	if n.file != nil {
		n.file.conflict = r.Err
	}
	fs.invalidateName(old.parent, r.ConflictName)
	// If it has been renamed since, the journal takes the copy to the new name.
	if n.renames > 0 {
		return
	}
	record := fs.ownerRecord(n)
	fs.markStale(n)
	n.place = &place{parent: old.parent, name: r.ConflictName, ino: old.ino, mode: old.mode, owner: old.owner, record: &record}
	n.dropHold()
	if n.folder == nil || !wasCurrent {
		fs.copyOwner(n.place, n.path())
		return
	}
	// The kernel must find n stale, so the members, with what is queued for them, pass to a new node.
	heir := fs.addChild(old.parent, r.ConflictName, syscall.S_IFDIR)
	heir.folder, heir.res, heir.onServer = n.folder, n.res, true
	for _, p := range n.folder.children.Live() {
		p.parent = heir
	}
	fs.moveContent(oldPath, heir)
}
