package owners

import (
	"cmp"
	"context"
	"fmt"
	"syscall"

	"github.com/davfs/davfs/internal/fs/meta"
)

// Rules decide whose files are. They are the table under "Owners and modes" in docs/semantics.md.
type Rules struct {
	// UID, GID and the modes are those of a file that has no others.
	UID, GID          uint32
	FileMode, DirMode uint32
	// AllowOther is whether the kernel lets other users in. StoreOwners sends numeric ids to the
	// server, and believes them. FolderGroups gives new files their folder's group.
	AllowOther, StoreOwners, FolderGroups bool

	accounts Accounts
}

// Caller is who makes a call.
type Caller struct{ UID, GID uint32 }

type callerKey struct{}

// As returns the context for a user's call.
func (r *Rules) As(ctx context.Context, caller Caller) context.Context {
	if caller.UID == r.UID {
		return ctx
	}
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns what As was given, or else the mount's own ids.
func (r *Rules) CallerOf(ctx context.Context) Caller {
	if caller, ok := ctx.Value(callerKey{}).(Caller); ok {
		return caller
	}
	return Caller{r.UID, r.GID}
}

// Member returns uid, or 0 if it is root's or the mount's own.
func (r *Rules) Member(uid uint32) uint32 {
	if uid == r.UID {
		return 0
	}
	return uid
}

// UserName may wait for the name service. A user without a name gets her number.
func (r *Rules) UserName(uid uint32) string {
	name, _ := r.accounts.UserName(uid)
	return cmp.Or(name, fmt.Sprint("user ", uid))
}

// DefaultMode returns the permissions of a file of that type which has none stored.
func (r *Rules) DefaultMode(kind uint32) uint32 {
	if kind == syscall.S_IFDIR {
		return r.DirMode & meta.ModeMask
	}
	return r.FileMode & meta.ModeMask
}

// OpenToOthers reports whether anyone but root and the mount's owner can get in.
func (r *Rules) OpenToOthers() bool { return r.AllowOther && r.DirMode&0o011 != 0 }

// Change is a change of owner. An id that is nil stays.
type Change struct {
	UID, GID *uint32
	// Stored is what the server is to hear of it.
	Stored meta.Change
}

// Empty reports whether it changes nothing.
func (c Change) Empty() bool { return c.UID == nil && c.GID == nil }

// change may wait for the name service.
func (r *Rules) change(by Caller, uid, gid *uint32) Change {
	c := Change{UID: uid, GID: gid}
	byName := by.UID != 0 && r.OpenToOthers()
	if !byName && !r.StoreOwners {
		return c
	}
	account := func(id *uint32, mounts uint32, nameOf func(uint32) (string, bool)) *meta.Account {
		if id == nil {
			return nil
		}
		var a meta.Account
		if r.StoreOwners {
			a.HasID, a.ID = true, *id
		}
		if *id != mounts && byName {
			name, _ := nameOf(*id)
			a.Name = cmp.Or(name, meta.Nameless)
		}
		return &a
	}
	c.Stored.User = account(uid, r.UID, r.accounts.UserName)
	c.Stored.Group = account(gid, r.GID, r.accounts.GroupName)
	return c
}

// ForNew returns the owner of what the caller makes in a folder. It may wait for the name service.
func (r *Rules) ForNew(ctx context.Context, folderGroup func() uint32) Change {
	by, uid, gid := r.CallerOf(ctx), r.UID, r.GID
	if by.UID != 0 && by.UID != uid {
		uid, gid = by.UID, cmp.Or(gid, by.GID)
	}
	if r.FolderGroups {
		gid = folderGroup()
	}
	return r.change(by, differing(&uid, r.UID), differing(&gid, r.GID))
}

// Chown returns the change that gives a file the ids that are not nil. It may wait for the name service.
// The mount's root stays with the user and group that the mount was made for, if it was made for any.
func (r *Rules) Chown(ctx context.Context, now Shown, isRoot bool, uid, gid *uint32) (c Change) {
	uid, gid = differing(uid, now.UID), differing(gid, now.GID)
	if !isRoot {
		return r.change(r.CallerOf(ctx), uid, gid)
	}
	if r.UID == 0 {
		c.UID = uid
	}
	if r.GID == 0 {
		c.GID = gid
	}
	return c
}

func differing(id *uint32, from uint32) *uint32 {
	if id == nil || *id == from {
		return nil
	}
	return id
}

// Shown is the owner that stat gives.
type Shown struct {
	UID, GID uint32
	// user and group are names that have yet to become those ids; see Resolve.
	user, group string
}

// Show returns the owner of a file, from what this machine remembers and what the server stores.
func (r *Rules) Show(record Record, stored meta.Owner) Shown {
	side := func(id *uint32, name *string, remembered bool, local uint32, account meta.Account) {
		switch {
		case remembered:
			*id = local
		case account.HasID && r.StoreOwners:
			*id = account.ID
		case r.OpenToOthers():
			*name = account.Name
		}
	}
	s, record := Shown{UID: r.UID, GID: r.GID}, record.For(stored)
	side(&s.UID, &s.user, record.HasUID, record.UID, stored.User)
	side(&s.GID, &s.group, record.HasGID, record.GID, stored.Group)
	return s
}

// ShowRoot is Show for the mount's root.
func (r *Rules) ShowRoot(record Record) Shown {
	return Shown{UID: cmp.Or(r.UID, record.UID), GID: cmp.Or(r.GID, record.GID)}
}

// RootMode takes from a mode what dir_mode does not give.
func (r *Rules) RootMode(mode uint32) uint32 {
	return mode & (r.DefaultMode(syscall.S_IFDIR) | syscall.S_ISVTX)
}

// Resolve turns names into ids, and returns the mode that goes with them. It may wait for the name service.
func (r *Rules) Resolve(s Shown, mode uint32) (Shown, uint32) {
	if s.group != "" && s.group != meta.Nameless {
		if gid, ok := r.accounts.GID(s.group); ok {
			s.GID = gid
		}
	}
	if s.user != "" && s.user != meta.Nameless {
		if uid, ok := r.accounts.UID(s.user); ok {
			s.UID, s.user = uid, ""
		}
	}
	// Its owner may be here under another name, and nobody but root could change it.
	if ownerUnknown := s.user != ""; ownerUnknown && mode&0o200 != 0 {
		mode |= mode & 0o044 >> 1 & r.DefaultMode(mode&syscall.S_IFMT)
	}
	return Shown{UID: s.UID, GID: s.GID}, mode
}

// PlainlyMay reports whether the caller may open a file with those flags, whatever groups she is in.
func (r *Rules) PlainlyMay(ctx context.Context, flags uint32, s Shown, mode uint32) bool {
	var want Access
	if flags&syscall.O_ACCMODE != syscall.O_WRONLY {
		want |= Read
	}
	if flags&(syscall.O_ACCMODE|syscall.O_TRUNC) != 0 {
		want |= Write
	}
	uid := r.CallerOf(ctx).UID
	outsider, member := User{UID: uid}, User{UID: uid, Groups: []uint32{s.GID}}
	return uid == 0 || outsider.May(want, mode, s.UID, s.GID) && member.May(want, mode, s.UID, s.GID)
}

// OfKept returns the owner that kept content was saved with, or else the one that root gave its name afterwards.
func (t *Table) OfKept(path string, saved Record, stored meta.Owner) Record {
	if saved = saved.For(stored); saved != (Record{}) {
		return saved
	}
	if later := t.Get(func() string { return path }); later.Stored == stored {
		return later
	}
	return Record{}
}
