package vfs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
)

// queue hands changes to the journal, and applies their results to the tree. The methods that take
// no context are called with the tree's mutex.
type queue struct {
	tree    *tree
	journal *journal.Journal
	calls   *call.Runner
	content *content.Store
}

// submit queues a change to n. When it ends, then is called, if it is not nil, and n is brought up
// to date, both under the tree's mutex.
func (q *queue) submit(to call.Submit, n *Node, change journal.Change, then func(journal.Result)) (*journal.Entry, error) {
	t := q.tree
	change.File = n.id
	change.Done = func(r journal.Result) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if n.pending--; n.pending == 0 {
			n.last = nil
		}
		if then != nil {
			then(r)
		}
		if r.File == n.id {
			q.applyResult(n, r)
		}
		t.storeName(n.dirName())
		t.events.Changed.publish(n.path())
		t.events.Ended.publish(Ending{Subject{n}, r})
		t.closeIfIdle(n)
	}
	e, err := to(change)
	if err != nil {
		return nil, q.content.LogIfFull(err)
	}
	t.events.Submitted.publish(Subject{n})
	n.pending++
	n.last = e
	return e, nil
}

// perform runs submit as whenStable does, and then waits for its entry, if there is one and it is awaited.
func (q *queue) perform(ctx context.Context, nodes []*Node, submit func() (*journal.Entry, error)) error {
	var e *journal.Entry
	err := q.tree.whenStable(ctx, nodes, func() (err error) {
		e, err = submit()
		return err
	})
	if err != nil || e == nil || !e.Change().Awaited {
		return err
	}
	return q.calls.Wait(ctx, e)
}

// awaitChanges waits for the changes to n so far, and returns how the last one ends.
func (q *queue) awaitChanges(ctx context.Context, n *Node) error {
	return q.calls.Wait(ctx, get(q.tree, func() *journal.Entry { return n.last }))
}

func (q *queue) syncDir(ctx context.Context, n *Node) error {
	return q.deliverOrFlush(ctx, func(ctx context.Context) error {
		return q.calls.Run(func() error { return q.journal.SyncFolder(ctx, get(q.tree, n.path)) })
	}, func() error { return nil })
}

// deliverOrFlush runs a wait for the server. Offline, the changes so far are put safely on the local
// disk instead: editors take a failed fsync for a failed save.
func (q *queue) deliverOrFlush(ctx context.Context, deliver func(context.Context) error, submit func() error) error {
	if err := q.calls.UnlessOffline(ctx, deliver); !errors.Is(err, call.ErrAway) {
		return err
	}
	if err := submit(); err != nil {
		return err
	}
	return q.calls.Run(func() error {
		_ = q.tree.stored.Flush() // or a folder that was renamed could not be listed after a crash
		return cmp.Or(q.tree.owners.table.Flush(), q.content.OnDisk(q.journal.Flush))
	})
}

// applyResult brings n into line with how an entry ended.
func (q *queue) applyResult(n *Node, r journal.Result) {
	t, d, now, current := q.tree, n.dentry, time.Now(), n.isCurrent()
	defer t.rebase(n)
	n.takeVersion(r, now)
	if r.Existed { // it may have been renamed since
		d.mode, d.owner = nil, nil
		t.forgetAttrs(n)
	}
	if r.Unstored && current {
		t.unstored[d] = struct{}{}
	}
	saved := r.Blob != nil && r.Err == nil
	if saved {
		d.saves++
		n.saves = d.saves
	}
	switch {
	case d.parent == nil || n.removed():
		return
	case r.ConflictName != "":
		q.followConflict(n, r)
	case !current:
		t.invalidateName(d.parent, d.name)
	case !n.onServer() && n.file == nil && r.Err != nil:
		t.markStale(n) // it never came to be
	case saved && !r.Exact, r.Altered:
		// The server has something other than what was written or renamed, and the name must show that.
		if !n.onServer() {
			n.presence = present
		}
		t.markStale(n)
	default:
		d.parent.update(d.name, d, now)
		if shown := n.ownTime(); r.Resource != nil && !n.IsDir() && !shown.IsZero() && n.pending == 0 {
			t.saveTimes.Set(d.name, n.res, shown)
		}
		t.recent.add(d)
	}
	if saved && r.Exact && n.file != nil && n.file.MarkEnded(r.Blob, content.Confirmed) {
		q.content.Adopt(n.path(), t.base(n), r.Blob)
	}
}

// takeVersion notes what an entry has left on the server.
func (n *Node) takeVersion(r journal.Result, now time.Time) {
	if r.Withdrawn {
		n.res, n.presence = davclient.Resource{}, absent
		n.dropLock()
	}
	if res := cmp.Or(r.Resource, r.Unreplaced); res != nil {
		if r.Blob != nil || r.Exact {
			n.match = differs // whatever its tag and date say
		}
		n.setVersion(*res)
		n.checked = now
		n.markStored()
	}
}

// followConflict gives the name back to the other side's version. Our descriptors go on with the
// conflict copy, and their saves keep saying so.
func (q *queue) followConflict(n *Node, r journal.Result) {
	t, old, oldPath, wasCurrent := q.tree, n.dentry, n.path(), n.isCurrent()
	if n.file != nil {
		n.file.conflict = r.Err
	}
	t.invalidateName(old.parent, r.ConflictName)
	// If it has been renamed since, the journal takes the copy to the new name.
	if n.renames > 0 {
		return
	}
	record := t.owners.record(n)
	t.markStale(n)
	n.dentry = &dentry{parent: old.parent, name: r.ConflictName, ino: old.ino, mode: old.mode, owner: old.owner, record: &record}
	n.dropLock()
	if !n.IsDir() || !wasCurrent {
		t.owners.copyTo(n.dentry, n.path())
		return
	}
	// The kernel must find n stale, so the members, with what is queued for them, pass to a new node.
	heir := t.addChild(old.parent, r.ConflictName, syscall.S_IFDIR)
	heir.folder, heir.res, heir.presence = n.folder, n.res, present
	for _, d := range n.folder.children.Live() {
		d.parent = heir
	}
	q.announceMove(oldPath, heir)
}
