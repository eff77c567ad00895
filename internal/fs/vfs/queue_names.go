package vfs

import (
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/journal"
)

// nameChange is the removal of a node or, if to is set, its rename.
type nameChange struct {
	node, replaced *Node
	from, to       dirName
	// shown, if set, is told the node's old path once the tree shows the change.
	shown func(oldPath string)
	// freed says that the old name leads to nothing.
	freed *update
}

// submitNameChange queues c. The tree shows it at once if the caller is not to wait, and otherwise when
// the server has made it.
func (q *queue) submitNameChange(to call.Submit, change journal.Change, c *nameChange) (*journal.Entry, error) {
	n, moving := c.node, make(chan struct{})
	c.from = n.dirName()
	dentries := []*dentry{n.dentry}
	e, err := q.submit(to, n, change, func(r journal.Result) {
		if change.Awaited && r.Err == nil {
			q.showNameChange(c, change.Recursive)
		}
		for _, d := range dentries {
			if d.moving == moving {
				d.moving = nil
			}
		}
		close(moving)
		if c.to.dir != nil && !change.Awaited {
			t := takeover{c.to, renamedToFree}
			if c.replaced != nil {
				t.how = renamedOver
			}
			n.takeovers = append(n.takeovers, t)
		}
		q.endNameChange(c, r)
	})
	if err != nil {
		return nil, err
	}
	if c.to.dir != nil {
		n.renames++
	}
	if c.replaced != nil {
		c.replaced.pending++
		dentries = append(dentries, c.replaced.dentry)
	}
	if !change.Awaited {
		q.showNameChange(c, change.Recursive)
		return e, nil
	}
	for _, d := range dentries {
		d.moving = moving
	}
	return e, nil
}

func (q *queue) showNameChange(c *nameChange, commanded bool) {
	t, d, from, oldPath, now := q.tree, c.node.dentry, c.node.dirName(), c.node.path(), time.Now()
	switch dir := c.to.dir; {
	case dir == nil && commanded:
		t.unlink(d, byCommand)
	case dir == nil:
		t.unlink(d, byKernel)
	default:
		if old := dir.folder.children.Get(c.to.name); old != nil {
			t.unlink(old, byKernel)
		}
		from.dir.folder.children.Remove(from.name)
		t.displaced.Set(d.ino, d)
		d.parent, d.name, dir.mtime = dir, c.to.name, now
		dir.folder.children.Set(d.name, d)
		dir.update(d.name, d, now)
	}
	from.dir.mtime, c.freed = now, from.dir.update(from.name, nil, now)
	c.freed.pending = true
	if c.shown != nil {
		c.shown(oldPath)
	}
}

func (q *queue) endNameChange(c *nameChange, r journal.Result) {
	t, n, wasShown, isRename := q.tree, c.node, c.freed != nil, c.to.dir != nil
	if wasShown {
		c.freed.pending, c.freed.at = false, time.Now()
	}
	if isRename {
		n.renames--
	}
	if c.replaced != nil {
		c.replaced.pending--
		defer t.closeIfIdle(c.replaced)
	}
	undone := r.Err != nil && wasShown && r.Blob == nil && r.ConflictName == ""
	from, reused := c.from.path(), c.from.dir.child(c.from.name) != nil
	if !isRename && r.Err == nil {
		t.events.Removed.publish(Removal{from, n.IsDir(), reused, c.from.dir})
	} else if isRename && undone && n.isCurrent() && !reused {
		t.events.Moved.publish(Move{n.path(), from, n.IsDir()})
	}
	t.events.Changed.publish(from)
	if r.Err == nil {
		t.storeName(c.from)
		return
	}
	// Only a refusal as a whole leaves the server as we thought it was.
	t.invalidateName(c.from.dir, c.from.name)
	if isRename {
		t.invalidateName(c.to.dir, c.to.name)
	}
	t.invalidateTree(n)
	if undone {
		t.markStale(n)
	}
	n.unkeep()
	c.replaced.unkeep()
}

// announceMove publishes a rename, and has the journal's drafts follow it, so that a crash leaves them
// under their present names.
func (q *queue) announceMove(from string, moved *Node) {
	to := moved.path()
	q.tree.events.Moved.publish(Move{from, to, moved.IsDir()})
	for n := range q.tree.open {
		if n.hasDraft() && davpath.Within(n.path(), to) {
			_ = q.recordDraft(n, n.file.Local().Blob) // at worst it keeps the old name
		}
	}
}
