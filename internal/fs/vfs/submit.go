package vfs

import (
	"cmp"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/ranges"
)

// submit queues an entry about n. When it ends, n is brought up to date and then is called.
// All of it happens under mu.
func (fs *FS) submit(n *Node, change journal.Change, then func(journal.Result)) (*journal.Entry, error) {
	change.File = n.id
	change.Done = func(r journal.Result) {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		if n.pending--; n.pending == 0 {
			n.last = nil
		}
		fs.delivered++
		then(r)
		if r.File == n.id {
			fs.applyResult(n, r)
		}
		fs.keepCheckouts(n)
		fs.closeIfIdle(n)
	}
	e, err := fs.journal.Submit(change)
	if err != nil {
		return nil, err
	}
	n.pending++
	n.last = e
	return e, nil
}

// applyResult brings n into line with how an entry ended.
func (fs *FS) applyResult(n *Node, r journal.Result) {
	p, now := n.place, time.Now()
	current := n.isCurrent()
	if r.Withdrawn {
		n.res, n.onServer, n.placeholder = davclient.Resource{}, false, false
		n.dropHold()
	}
	if res := cmp.Or(r.Resource, r.Unreplaced); res != nil {
		n.res, n.checked, n.onServer, n.placeholder = *res, now, true, false
	}
	if r.Unstored && current {
		fs.unstored[p] = struct{}{}
	}
	saved := r.Blob != nil && (r.Err == nil || r.ConflictName != "")
	if saved && r.ConflictName == "" {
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
	case saved && !r.Exact:
		// The server has something other than what was written, and the name must show that.
		n.onServer = true
		fs.markStale(n)
	default:
		p.parent.setFact(p.name, p, now)
		fs.recent.add(p)
	}
	if n.file != nil {
		fs.applyResultToFile(n, r, saved && r.ConflictName == "")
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
	if saved && f.writers > 0 && f.hold == nil && n.isCurrent() && fs.mayLock() {
		fs.background(func() { fs.lockLate(n) })
	}
}

// cacheSaved makes delivered content the cache's copy of the node's version.
func (fs *FS) cacheSaved(n *Node, b *journal.Blob) {
	if b.Size() == 0 {
		return
	}
	has := func(off, end int64) bool { return len(b.Missing(ranges.Range{Start: off, End: end})) == 0 }
	b.OnFree(fs.store.Adopt(n.path(), fs.versionKey(n), b.Filename(), b.Size(), has))
}

// followConflict gives the name back to the other side's version. Our descriptors go on with the
// conflict copy, and their saves keep saying so.
func (fs *FS) followConflict(n *Node, r journal.Result) {
	old := n.place
	if n.file != nil {
		n.file.conflict = r.Err
	}
	// If the file has been renamed since, the journal takes the copy to the new name.
	if n.renames > 0 {
		fs.invalidateName(old.parent, r.ConflictName)
		return
	}
	fs.markStale(n)
	fs.invalidateName(old.parent, r.ConflictName)
	n.place = &place{parent: old.parent, name: r.ConflictName, ino: old.ino, mode: old.mode}
	n.dropHold()
}
