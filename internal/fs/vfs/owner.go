package vfs

import (
	"cmp"
	"context"
	"fmt"
	"syscall"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// The rules in this file are the table under "Owners and modes" in docs/semantics.md.

// Caller is who makes a call.
type Caller struct{ UID, GID uint32 }

type callerKey struct{}

// As returns the context for a user's call.
func (fs *FS) As(ctx context.Context, caller Caller) context.Context {
	if caller.UID == fs.opts.UID {
		return ctx
	}
	return context.WithValue(ctx, callerKey{}, caller)
}

func (fs *FS) callerOf(ctx context.Context) Caller {
	if caller, ok := ctx.Value(callerKey{}).(Caller); ok {
		return caller
	}
	return Caller{fs.opts.UID, fs.opts.GID}
}

// openToOthers reports whether anyone but root and the mount's owner can get in.
func (fs *FS) openToOthers() bool { return fs.opts.AllowOther && fs.opts.DirMode&0o011 != 0 }

// newOwner is a change of owner.
type newOwner struct {
	uid, gid *uint32
	// stored is what the server is to hear of it.
	stored meta.Change
}

// ownerChange may wait for the name service.
func (fs *FS) ownerChange(by Caller, uid, gid *uint32) newOwner {
	c := newOwner{uid: uid, gid: gid}
	byName := by.UID != 0 && fs.openToOthers()
	if !byName && !fs.opts.StoreOwners {
		return c
	}
	account := func(id *uint32, mounts uint32, nameOf func(uint32) (string, bool)) *meta.Account {
		if id == nil {
			return nil
		}
		var a meta.Account
		if fs.opts.StoreOwners {
			a.HasID, a.ID = true, *id
		}
		if *id != mounts && byName {
			name, _ := nameOf(*id)
			a.Name = cmp.Or(name, meta.Nameless)
		}
		return &a
	}
	c.stored.User = account(uid, fs.opts.UID, fs.accounts.UserName)
	c.stored.Group = account(gid, fs.opts.GID, fs.accounts.GroupName)
	return c
}

// creator returns the owner of what the caller makes in a folder. It may wait for the name service.
func (fs *FS) creator(ctx context.Context, dir *Node) newOwner {
	by, uid, gid := fs.callerOf(ctx), fs.opts.UID, fs.opts.GID
	if by.UID != 0 && by.UID != uid {
		uid, gid = by.UID, cmp.Or(gid, by.GID)
	}
	if fs.opts.FolderGroups {
		gid = fs.shownAttr(dir).GID
	}
	return fs.ownerChange(by, differing(&uid, fs.opts.UID), differing(&gid, fs.opts.GID))
}

// chown returns the change that gives n the ids that are not nil. The kernel has checked that the caller may.
func (fs *FS) chown(ctx context.Context, n *Node, uid, gid *uint32) (newOwner, error) {
	if uid == nil && gid == nil {
		return newOwner{}, nil
	}
	shown := fs.shownAttr(n)
	uid, gid = differing(uid, shown.UID), differing(gid, shown.GID)
	if n == fs.root {
		return fs.rootChown(uid, gid), nil
	}
	if changes := uid != nil || gid != nil; changes && fs.opts.StoreOwners && !fs.client.Capabilities().Properties {
		return newOwner{}, fmt.Errorf("store_owners needs a server that stores properties: %w", davclient.ErrUnsupported)
	}
	return fs.ownerChange(fs.callerOf(ctx), uid, gid), nil
}

func differing(id *uint32, from uint32) *uint32 {
	if id == nil || *id == from {
		return nil
	}
	return id
}

func (c newOwner) empty() bool { return c.uid == nil && c.gid == nil }

// setOwner shows and remembers an owner, and returns the change that stores it. It is called with mu.
func (fs *FS) setOwner(n *Node, c newOwner) (meta.Change, error) {
	if c.empty() {
		return meta.Change{}, nil
	}
	before := n.storedOwner(n.meta())
	record := fs.ownerRecord(n).For(before)
	if record.Stored = before.With(c.stored); c.uid != nil {
		record.HasUID, record.UID = true, *c.uid
	}
	if c.gid != nil {
		record.HasGID, record.GID = true, *c.gid
	}
	if n.place.current != nil {
		if err := fs.owners.Set(n.path(), record); err != nil {
			return meta.Change{}, fs.logIfFull(err)
		}
	}
	if n.place.record = &record; record.Stored == before {
		return meta.Change{}, nil
	}
	n.place.owner = &record.Stored
	return c.stored, nil
}

// setUp gives a new node its mode and owner, and returns the change that stores them. It is called with mu.
func (fs *FS) setUp(n *Node, mode uint32, by newOwner) meta.Change {
	fs.takeName(n)
	change, err := fs.setOwner(n, by)
	if err != nil {
		fs.logger.Warn("cannot remember an owner", "path", n.path(), "err", err)
		change = by.stored
	}
	if n.kind == syscall.S_IFLNK {
		return change
	}
	return change.Then(fs.setMode(n, mode))
}

// storedOwner is the owner that the server has, or is about to.
func (n *Node) storedOwner(stored meta.Meta) meta.Owner {
	if n.place.owner != nil {
		return *n.place.owner
	}
	return stored.Owner
}

// ownerRecord is called with mu.
func (fs *FS) ownerRecord(n *Node) owners.Record {
	p := n.place
	var last owners.Record
	if p.record != nil {
		last = *p.record
	}
	if p.current == nil {
		return last // its path may be another file's by now
	}
	record := fs.owners.Get(n.path)
	if record != last {
		p.record = new(record)
	}
	return record
}

// applyOwner fills in the ids that are known as numbers, and leaves the names to resolveOwner.
func (fs *FS) applyOwner(attr *Attr, record owners.Record, stored meta.Owner) {
	side := func(id *uint32, name *string, remembered bool, local uint32, account meta.Account) {
		switch {
		case remembered:
			*id = local
		case account.HasID && fs.opts.StoreOwners:
			*id = account.ID
		case fs.openToOthers():
			*name = account.Name
		}
	}
	attr.UID, attr.GID, record = fs.opts.UID, fs.opts.GID, record.For(stored)
	side(&attr.UID, &attr.user, record.HasUID, record.UID, stored.User)
	side(&attr.GID, &attr.group, record.HasGID, record.GID, stored.Group)
}

// rootOwner leaves the root to the user and group that the mount was made for, if it was made for any.
func (fs *FS) rootOwner() (uid, gid uint32) {
	record := fs.ownerRecord(fs.root)
	return cmp.Or(fs.opts.UID, record.UID), cmp.Or(fs.opts.GID, record.GID)
}

func (fs *FS) rootChown(uid, gid *uint32) (c newOwner) {
	if fs.opts.UID == 0 {
		c.uid = uid
	}
	if fs.opts.GID == 0 {
		c.gid = gid
	}
	return c
}

// rootMode takes from a mode what dir_mode does not give.
func (fs *FS) rootMode(mode uint32) uint32 {
	return mode & (fs.defaultMode(syscall.S_IFDIR) | syscall.S_ISVTX)
}

// resolveOwner turns names into ids. It may wait for the name service, so it is called without mu.
func (fs *FS) resolveOwner(attr Attr) Attr {
	if attr.group != "" && attr.group != meta.Nameless {
		if gid, ok := fs.accounts.GID(attr.group); ok {
			attr.GID = gid
		}
	}
	if attr.user != "" && attr.user != meta.Nameless {
		if uid, ok := fs.accounts.UID(attr.user); ok {
			attr.UID, attr.user = uid, ""
		}
	}
	// Its owner may be here under another name, and nobody but root could change it.
	if ownerUnknown := attr.user != ""; ownerUnknown && attr.Mode&0o200 != 0 {
		attr.Mode |= attr.Mode & 0o044 >> 1 & fs.defaultMode(attr.Mode&syscall.S_IFMT)
	}
	attr.user, attr.group = "", ""
	return attr
}

func (fs *FS) shownAttr(n *Node) Attr {
	return fs.resolveOwner(get(fs, func() Attr { return fs.attr(n) }))
}

// describe runs read with mu, and completes its entry.
func (fs *FS) describe(read func() (Entry, error)) (e Entry, err error) {
	fs.locked(func() { e, err = read() })
	e.Attr = fs.resolveOwner(e.Attr)
	return e, err
}

// forgetOwners follows another client's removal of the names that a new listing has lost. It is called with mu.
func (fs *FS) forgetOwners(dir *Node, old, listing *cache.Listing) {
	if old == nil || !dir.isCurrent() {
		return
	}
	for _, name := range fs.owners.Names(dir.path) {
		if old.Find(name) != nil && listing.Find(name) == nil && dir.folder.facts[name] == nil {
			fs.owners.Forget(dirName{dir, name}.path(), old.Time)
		}
	}
}

// plainlyMay reports whether the caller may open n with those flags, whatever groups she is in.
func (fs *FS) plainlyMay(ctx context.Context, n *Node, flags uint32) bool {
	var want owners.Access
	if flags&syscall.O_ACCMODE != syscall.O_WRONLY {
		want |= owners.Read
	}
	if flags&(syscall.O_ACCMODE|syscall.O_TRUNC) != 0 {
		want |= owners.Write
	}
	uid, attr := fs.callerOf(ctx).UID, fs.shownAttr(n)
	outsider, member := owners.User{UID: uid}, owners.User{UID: uid, Groups: []uint32{attr.GID}}
	return uid == 0 || outsider.May(want, attr.Mode, attr.UID, attr.GID) && member.May(want, attr.Mode, attr.UID, attr.GID)
}

// copyOwner gives a path the record that a place had. It is called with mu.
func (fs *FS) copyOwner(from *place, path string) {
	if from.record != nil {
		_ = fs.owners.Set(path, *from.record) // the name on the server is what is left then
	}
}
