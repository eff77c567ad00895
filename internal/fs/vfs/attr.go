package vfs

import (
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/owners"
)

// Attr is what stat shows.
type Attr struct {
	Ino     uint64
	Mode    uint32
	Size    int64
	ModTime time.Time
	Links   uint32
	owners.Shown
	// Epoch is that of the content that has this size.
	Epoch uint64
}

// Entry is the answer to a lookup. Its Node is nil for a name that does not exist.
type Entry struct {
	Node *Node
	Attr Attr
	// Valid is how long the answer may be reused.
	Valid time.Duration
	// Grown means that the file has grown under its descriptors, so the kernel's last page of it is short.
	Grown bool
}

// attr leaves the owner's names for describe to resolve.
func (t *tree) attr(n *Node) Attr {
	const folderSize = 4096
	stored, record := n.meta(), t.owners.record(n)
	attr := Attr{Ino: n.dentry.ino, Size: n.size(), ModTime: n.res.ModTime, Links: 1, Epoch: n.epoch.Load()}
	mode := t.owners.DefaultMode(n.kind)
	switch {
	case n.kind == syscall.S_IFLNK:
		mode = 0o777
	case n.dentry.mode != nil:
		mode = *n.dentry.mode
	case n.presence == assumed:
		mode &= 0o700
	case stored.HasMode:
		mode = stored.Mode
	case n.res.Executable:
		mode |= mode & 0o444 >> 2
	}
	if n.kind != syscall.S_IFLNK && n.dentry.mode == nil {
		mode = record.ModeOf(mode, stored)
	}
	if n.res.ReadOnly && n.kind != syscall.S_IFLNK {
		mode &^= 0o222
	}
	if n == t.root {
		attr.Shown, mode = t.owners.ShowRoot(record), t.owners.RootMode(mode)
	} else {
		attr.Shown = t.owners.Show(record, n.storedOwner(stored))
	}
	attr.Mode = n.kind | mode
	if own := n.ownTime(); !own.IsZero() {
		attr.ModTime = own
	} else if !stored.ModTime.IsZero() {
		attr.ModTime = stored.ModTime
	} else if shown, ok := t.saveTimes.Get(n.dentry.name, n.res); ok {
		attr.ModTime = shown
	}
	if n.IsDir() {
		attr.Size = folderSize
	}
	if n.removed() {
		attr.Links = 0
	}
	return attr
}

// describe runs read with mu, and then completes its entry, which may wait for the name service.
func (t *tree) describe(read func() (Entry, error)) (e Entry, err error) {
	t.locked(func() { e, err = read() })
	e.Attr.Shown, e.Attr.Mode = t.owners.Resolve(e.Attr.Shown, e.Attr.Mode)
	return e, err
}

func (t *tree) shownAttr(n *Node) Attr {
	e, _ := t.describe(func() (Entry, error) { return Entry{Attr: t.attr(n)}, nil })
	return e.Attr
}

// maxAge is how long an answer is valid. A miss or a link may be on the way to an open, which a
// lookup cannot tell, so they last no longer than a file's content does.
func (t *tree) maxAge(n *Node, otherwise time.Duration) time.Duration {
	if n == nil || n.kind == syscall.S_IFLNK {
		return min(otherwise, t.settings.FileRefresh)
	}
	return otherwise
}

// entry describes n, which may be nil, as it was found in dir.
func (t *tree) entry(dir, n *Node, asOf time.Time) Entry {
	e := Entry{Node: n, Valid: max(0, t.maxAge(n, t.settings.DirRefresh)-time.Since(asOf))}
	if brief := t.maxAge(nil, t.settings.DirRefresh); e.Valid < brief && t.calls.Away() {
		e.Valid = brief // or each step of each path would come here, to learn nothing
	}
	if n != nil {
		t.fallBack(n)
		e.Attr = t.attr(n)
		if t.followsAppends(n) {
			e.Valid = min(e.Valid, t.settings.FileRefresh)
		}
	}
	// A rename or removal that has outlived its caller will not be reported to the kernel.
	moving := n != nil && n.dentry.moving != nil
	invalidated := dir != nil && asOf.Before(dir.folder.staleBefore)
	if moving || invalidated {
		e.Valid = 0
	}
	return e
}

// ownEntry is entry for a node that was not reached by name.
func (t *tree) ownEntry(n *Node) (Entry, error) {
	if !n.isCurrent() {
		// Only a descriptor may see it, or a kernel that knows of its removal.
		if !n.inUse() && n.dentry.removal != byKernel {
			return Entry{}, syscall.ESTALE
		}
		return Entry{Node: n, Attr: t.attr(n), Grown: n.file != nil && n.file.end.grown}, nil
	}
	asOf, listedRoot := n.checked, n == t.root && !n.checked.IsZero()
	if n.ahead() || n.isOpen() || listedRoot {
		asOf = time.Now()
	}
	e := t.entry(nil, n, asOf)
	if n == t.root {
		e.Valid = min(e.Valid, t.settings.FileRefresh)
	}
	return e, nil
}
