package vfs

import (
	"errors"
	"strings"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// ownership ties the owners that this machine remembers, which go by path, to nodes. It is called
// with the tree's mutex, but sees only the nodes that it is given.
type ownership struct {
	*owners.Rules
	table       *owners.Table
	forgetAttrs func(*Node)
}

func (o *ownership) subscribe(events *Events) {
	events.Moved.Subscribe(func(m Move) { o.table.Move(m.From, m.To) })
	events.Removed.Subscribe(func(r Removal) {
		if !r.Reused && r.parent.isCurrent() { // or the path is another's
			o.table.Remove(r.Path)
		}
	})
	events.Ended.Subscribe(func(e Ending) { o.settleTakeovers(e.Node, e.Result) })
	events.listed.Subscribe(o.forgetUnlisted)
}

// storedOwner is the owner that the server has, or is about to.
func (n *Node) storedOwner(stored meta.Meta) meta.Owner {
	if n.dentry.owner != nil {
		return *n.dentry.owner
	}
	return stored.Owner
}

func (o *ownership) record(n *Node) owners.Record {
	d := n.dentry
	var last owners.Record
	if d.record != nil {
		last = *d.record
	}
	if d.current == nil {
		return last // its path may be another file's by now
	}
	record := o.table.Get(n.path)
	if record != last {
		d.record = new(record)
	}
	return record
}

// set shows and remembers an owner, and returns the change that stores it.
func (o *ownership) set(n *Node, c owners.Change) (meta.Change, error) {
	if c.Empty() {
		return meta.Change{}, nil
	}
	before := n.storedOwner(n.meta())
	record := o.record(n).For(before)
	if record.Stored = before.With(c.Stored); c.UID != nil {
		record.HasUID, record.UID = true, *c.UID
	}
	if c.GID != nil {
		record.HasGID, record.GID = true, *c.GID
	}
	if n.dentry.current != nil {
		if err := o.table.Set(n.path(), record); err != nil {
			return meta.Change{}, err
		}
	}
	if n.dentry.record = &record; record.Stored == before {
		return meta.Change{}, nil
	}
	n.dentry.owner = &record.Stored
	return c.Stored, nil
}

// copyTo gives a path the record that a dentry had.
func (o *ownership) copyTo(from *dentry, path string) {
	if from.record != nil {
		_ = o.table.Set(path, *from.record) // the name on the server is what is left then
	}
}

// forget follows another client's removal of a node.
func (o *ownership) forget(n *Node) { o.table.Forget(n.path(), n.checked) }

// forgetUnlisted follows another client's removal of the names that a new listing has lost.
func (o *ownership) forgetUnlisted(l listed) {
	if l.old == nil {
		return
	}
	for _, name := range o.table.Names(l.dir.path) {
		// The server may have made a rename of ours that we have yet to hear of.
		ours := l.dir.folder.updates[name] != nil || l.dir.child(name) != nil && l.dir.child(name).ahead()
		if l.old.Find(name) != nil && l.now.Find(name) == nil && !ours {
			o.table.Forget(dirName{l.dir, name}.path(), l.old.Time)
		}
	}
}

// asideMark is in no real name. Records that are set aside under it follow their folder, and outlast a crash.
const asideMark = "\x00"

// takeover is a file's use of a name before the server has agreed. The name may prove to be another
// file's, so what is remembered of that one's owner is set aside until then.
type takeover struct {
	at  dirName
	how arrival
}

// arrival is how a file has come to a name.
type arrival uint8

const (
	made arrival = iota
	renamedToFree
	renamedOver
)

func (d dirName) aside() string { return d.path() + asideMark }

// takingOver reports whether the server has yet to give n its name.
func (n *Node) takingOver() bool { return n != nil && (n.renames > 0 || len(n.takeovers) > 0) }

// takeName clears the record of a new node's name. Those below it stay until the server has answered.
func (o *ownership) takeName(n *Node) {
	t := takeover{n.dirName(), made}
	n.takeovers = append(n.takeovers, t)
	o.table.MoveOne(n.path(), t.at.aside())
}

// setAside clears the records at and below a name that a queued rename has taken.
func (o *ownership) setAside(at dirName) { o.table.Move(at.path(), at.aside()) }

// settleTakeovers drops or gives back what n has set aside, now that a change to it has ended.
func (o *ownership) settleTakeovers(n *Node, r journal.Result) {
	for _, t := range n.takeovers {
		if t.how == made && r.Err == nil && !r.Existed && n.isCurrent() {
			o.dropFormerMembers(n)
		}
		switch holder := t.at.dir.child(t.at.name); {
		case !t.at.dir.isCurrent(): // its path may be another folder's
		case holder != n && holder.takingOver():
			if r.Err == nil && r.File == n.id && n.removed() { // so it is n that the holder replaces
				o.copyTo(n.dentry, t.at.aside())
			}
		case r.Err == nil && !r.Existed:
			o.table.Remove(t.at.aside())
		case o.table.Has(t.at.aside()) || t.metAnother(n, r):
			o.giveBack(t)
		}
	}
	n.takeovers = nil
}

// metAnother reports whether the name is not n's to keep. A new file that was merely refused keeps
// it, for `davfs recover retry`.
func (t takeover) metAnother(n *Node, r journal.Result) bool {
	switch {
	case r.ConflictName != "" || r.Unreplaced != nil:
		return true
	case t.how != made:
		return t.how == renamedOver
	}
	return n.IsDir() || errors.Is(r.Err, davclient.ErrExists) || errors.Is(r.Err, davclient.ErrLocked)
}

func (o *ownership) giveBack(t takeover) {
	if t.how == made {
		o.table.MoveOne(t.at.aside(), t.at.path())
	} else {
		o.table.Move(t.at.aside(), t.at.path())
	}
	if d := t.at.dir.folder.children.Get(t.at.name); d != nil {
		d.mode, d.owner = nil, nil
		o.forgetAttrs(d.current)
	}
}

// dropFormerMembers drops the records that an earlier folder of its name has left below a new node.
func (o *ownership) dropFormerMembers(n *Node) {
	for _, name := range o.table.Names(n.path) {
		if !n.IsDir() || n.child(name) == nil && !strings.Contains(name, asideMark) {
			o.table.Remove(davpath.Join(n.path(), name))
		}
	}
}
