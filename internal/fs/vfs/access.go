package vfs

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/owners"
)

// Guard makes the kernel's checks of modes for a user whose commands do not pass the kernel.
// A refusal is EACCES.
type Guard struct {
	fs   *FS
	user owners.User
}

// GuardFor returns a guard for the mount's uid, and false for anyone else.
func (fs *FS) GuardFor(user owners.User) (Guard, bool) {
	return Guard{fs, user}, user.UID == fs.opts.UID
}

func (g Guard) may(want owners.Access, attr Attr) error {
	if !g.user.May(want, attr.Mode, attr.UID, attr.GID) {
		return syscall.EACCES
	}
	return nil
}

// reach is walk, through folders that the user may search.
func (g Guard) reach(ctx context.Context, path string) (*Node, Attr, error) {
	if path == "" {
		e, err := g.fs.Getattr(ctx, g.fs.root)
		return g.fs.root, e.Attr, err
	}
	folder, _ := davpath.Split(path)
	if err := g.Use(ctx, folder, owners.Search); err != nil {
		return nil, Attr{}, err
	}
	n, err := g.fs.walk(ctx, path)
	if err != nil {
		return nil, Attr{}, err
	}
	return n, g.fs.shownAttr(n), nil
}

// Use checks that a path exists and gives the user all of want.
func (g Guard) Use(ctx context.Context, path string, want owners.Access) error {
	_, attr, err := g.reach(ctx, path)
	if err != nil {
		return err
	}
	return g.may(want, attr)
}

// Write checks that the user may write to what is at a path, or else make it.
func (g Guard) Write(ctx context.Context, path string) error {
	err := g.Use(ctx, path, owners.Write)
	if errors.Is(err, syscall.ENOENT) {
		folder, _ := davpath.Split(path)
		return g.Use(ctx, folder, owners.Write|owners.Search)
	}
	return err
}

// Replace checks that the user may make a path, or put a file with another owner and mode in its place.
func (g Guard) Replace(ctx context.Context, path string) error {
	if err := g.Write(ctx, path); err != nil {
		return err
	}
	if _, attr, err := g.reach(ctx, path); errors.Is(err, syscall.ENOENT) || err == nil && attr.UID == g.user.UID {
		return nil
	}
	return g.Remove(ctx, path, false)
}

// ReadTree checks that the user may read all that is at and below a path.
func (g Guard) ReadTree(ctx context.Context, path string) error {
	n, attr, err := g.reach(ctx, path)
	if err != nil {
		return err
	}
	if err := g.may(owners.Read, attr); err != nil {
		return err
	}
	return g.below(ctx, n, attr, func(folder, member Attr) error {
		return cmp.Or(g.may(owners.Search, folder), g.may(owners.Read, member))
	})
}

// Remove checks that the user may remove a path and, if recursive, all that is below it.
func (g Guard) Remove(ctx context.Context, path string, recursive bool) error {
	parent, _ := davpath.Split(path)
	_, folder, err := g.reach(ctx, parent)
	if err != nil {
		return err
	}
	n, attr, err := g.reach(ctx, path)
	if err == nil && path != "" {
		err = g.mayUnlink(folder, attr)
	}
	if err != nil || !recursive || path == "" {
		return err
	}
	return g.below(ctx, n, attr, func(folder, member Attr) error {
		return cmp.Or(g.may(owners.Read, folder), g.mayUnlink(folder, member))
	})
}

func (g Guard) mayUnlink(folder, member Attr) error {
	ownsEither := g.user.UID == folder.UID || g.user.UID == member.UID
	if folder.Mode&syscall.S_ISVTX != 0 && !ownsEither {
		return syscall.EACCES
	}
	return g.may(owners.Write|owners.Search, folder)
}

// below checks every name below n, if that is a folder.
func (g Guard) below(ctx context.Context, n *Node, attr Attr, check func(folder, member Attr) error) error {
	if n.folder == nil {
		return nil
	}
	dir, err := g.fs.OpenDir(ctx, n)
	if err != nil {
		return err
	}
	for _, m := range dir.members {
		member, err := g.fs.Lookup(ctx, n, m.Name)
		if err == nil && member.Node != nil {
			if err = check(attr, member.Attr); err == nil {
				err = g.below(ctx, member.Node, member.Attr, check)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Sees reports whether the user could learn of a name by listing folders. It goes by what the mount
// last knew of them, and asks the server only about those that it knows nothing of.
func (g Guard) Sees(ctx context.Context, path string) bool {
	fs, dir := g.fs, g.fs.root
	for name, rest, more := strings.Cut(path, "/"); path != ""; name, rest, more = strings.Cut(rest, "/") {
		want := owners.Read
		if more {
			want = owners.Search
		}
		if g.may(want, fs.shownAttr(dir)) != nil {
			return false
		}
		if !more {
			break
		}
		next := get(fs, func() *Node {
			n, _ := fs.resolve(dir, name, fs.listings.Get(dir.id))
			return n
		})
		if next == nil {
			var err error
			if next, _, err = fs.find(ctx, dir, name, fs.opts.DirRefresh); err != nil {
				return false
			}
		}
		if dir = next; dir == nil || dir.folder == nil {
			break // it is gone, and its mode with it
		}
	}
	return true
}

// UseKept checks that the user may read kept content and, if change is set, deliver or discard it.
func (g Guard) UseKept(ctx context.Context, id uint64, change bool) error {
	fs := g.fs
	kept, err := fs.journal.KeptAs(id)
	if err != nil {
		return err
	}
	attr := Attr{Mode: syscall.S_IFREG | fs.defaultMode(syscall.S_IFREG)}
	if kept.Meta.HasMode {
		attr.Mode = syscall.S_IFREG | kept.Meta.Mode
	}
	fs.applyOwner(&attr, fs.keptOwner(kept), kept.Meta.Owner)
	folder, _ := davpath.Split(kept.Path)
	err = g.Use(ctx, folder, owners.Search)
	switch attr = fs.resolveOwner(attr); {
	case errors.Is(err, syscall.EACCES):
		return err
	case attr.UID == g.user.UID:
		return nil // even if its folder is gone, or the server is away
	case err != nil:
		return syscall.EACCES
	case change:
		return g.may(owners.Read|owners.Write, attr)
	}
	return g.may(owners.Read, attr)
}
