package vfs

import (
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
)

// Everything in this file is called with FS.mu.

// nameChange is the removal of a node or, if to is set, its rename.
type nameChange struct {
	node, replaced *Node
	from, to       dirName
	// shown, if set, is told the node's old path once the tree shows the change.
	shown func(oldPath string)
	// freed says that the old name leads to nothing.
	freed *fact
}

// changeNames submits c. The tree shows it at once if the caller is not to wait, and otherwise when
// the server has made it.
func (fs *FS) changeNames(to queue, change journal.Change, c *nameChange) (*journal.Entry, error) {
	n, moving := c.node, make(chan struct{})
	c.from = n.dirName()
	places := []*place{n.place}
	e, err := fs.submit(to, n, change, func(r journal.Result) {
		if change.Awaited && r.Err == nil {
			fs.showNameChange(c, change.Recursive)
		}
		for _, p := range places {
			if p.moving == moving {
				p.moving = nil
			}
		}
		close(moving)
		if c.to.dir != nil && !change.Awaited {
			n.takeovers = append(n.takeovers, takeover{at: c.to, renamed: true, replacing: c.replaced != nil})
		}
		fs.endNameChange(c, r)
	})
	if err != nil {
		return nil, err
	}
	if c.to.dir != nil {
		n.renames++
	}
	if c.replaced != nil {
		c.replaced.pending++
		places = append(places, c.replaced.place)
	}
	if !change.Awaited {
		fs.showNameChange(c, change.Recursive)
		return e, nil
	}
	for _, p := range places {
		p.moving = moving
	}
	return e, nil
}

func (fs *FS) showNameChange(c *nameChange, unseen bool) {
	p, from, oldPath, now := c.node.place, c.node.dirName(), c.node.path(), time.Now()
	if dir := c.to.dir; dir == nil {
		fs.unlink(p, unseen)
	} else {
		if old := dir.folder.children.Get(c.to.name); old != nil {
			fs.unlink(old, false)
		}
		from.dir.folder.children.Remove(from.name)
		fs.displaced.Set(p.ino, p)
		p.parent, p.name, dir.mtime = dir, c.to.name, now
		dir.folder.children.Set(p.name, p)
		dir.setFact(p.name, p, now)
	}
	from.dir.mtime, c.freed = now, from.dir.setFact(from.name, nil, now)
	c.freed.pending = true
	if c.shown != nil {
		c.shown(oldPath)
	}
}

func (fs *FS) endNameChange(c *nameChange, r journal.Result) {
	n, wasShown := c.node, c.freed != nil
	if wasShown {
		c.freed.pending, c.freed.at = false, time.Now()
	}
	if c.to.dir != nil {
		n.renames--
	} else if r.Err == nil {
		fs.room.NoteRemoval()
	}
	if c.replaced != nil {
		c.replaced.pending--
		defer fs.closeIfIdle(c.replaced)
	}
	undone := r.Err != nil && wasShown && r.Blob == nil && r.ConflictName == ""
	fs.tellOfNameChange(c, r.Err, undone)
	if r.Err == nil {
		fs.rememberName(c.from)
		return
	}
	// Only a refusal as a whole leaves the server as we thought it was.
	fs.invalidateName(c.from.dir, c.from.name)
	if c.to.dir != nil {
		fs.invalidateName(c.to.dir, c.to.name)
	}
	fs.invalidateTree(n)
	if undone {
		fs.markStale(n)
	}
	fs.unpreserve(n)
	fs.unpreserve(c.replaced)
}

// unlink takes a place, and all below it, out of the tree for good. unseen means that the kernel
// did not ask for it.
func (fs *FS) unlink(p *place, unseen bool) {
	if n := p.current; n != nil && n.folder != nil {
		for _, child := range n.folder.children.Live() {
			fs.unlink(child, unseen)
		}
		fs.listings.Put(n.id, nil)
	}
	p.unlinked, p.removedUnseen = true, unseen
	if unseen {
		fs.forgetAttrs(p.current)
	}
	fs.detach(p)
}
