// Package access makes the kernel's checks of modes for a user whose commands do not pass the kernel.
package access

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Names is what a Guard needs of the mount's names.
type Names interface {
	Root() *vfs.Node
	Walk(ctx context.Context, path string) (*vfs.Node, error)
	Getattr(context.Context, *vfs.Node) (vfs.Entry, error)
	AttrOf(*vfs.Node) vfs.Attr
	OpenDir(context.Context, *vfs.Node) (*vfs.Dir, error)
	Lookup(ctx context.Context, dir *vfs.Node, name string) (vfs.Entry, error)
	LastKnown(ctx context.Context, dir *vfs.Node, name string) (*vfs.Node, error)
}

// Guard checks for one user. A refusal is EACCES.
type Guard struct {
	Names   Names
	Journal *journal.Journal
	Owners  *owners.Table
	Rules   *owners.Rules
	User    owners.User
	// Member is the user's id, or 0 if she is the mount's uid. Team means that there can be members.
	Member uint32
	Team   bool
}

func (g Guard) may(want owners.Access, attr vfs.Attr) error {
	if !g.User.May(want, attr.Mode, attr.UID, attr.GID) {
		return syscall.EACCES
	}
	return nil
}

// reach is walk, through folders that the user may search.
func (g Guard) reach(ctx context.Context, path string) (*vfs.Node, vfs.Attr, error) {
	if path == "" {
		e, err := g.Names.Getattr(ctx, g.Names.Root())
		return g.Names.Root(), e.Attr, err
	}
	folder, _ := davpath.Split(path)
	if err := g.Use(ctx, folder, owners.Search); err != nil {
		return nil, vfs.Attr{}, err
	}
	n, err := g.Names.Walk(ctx, path)
	if err != nil {
		return nil, vfs.Attr{}, err
	}
	return n, g.Names.AttrOf(n), nil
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
	if _, attr, err := g.reach(ctx, path); errors.Is(err, syscall.ENOENT) || err == nil && attr.UID == g.User.UID {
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
	return g.below(ctx, n, attr, func(folder, member vfs.Attr) error {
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
	return g.below(ctx, n, attr, func(folder, member vfs.Attr) error {
		return cmp.Or(g.may(owners.Read, folder), g.mayUnlink(folder, member))
	})
}

func (g Guard) mayUnlink(folder, member vfs.Attr) error {
	ownsEither := g.User.UID == folder.UID || g.User.UID == member.UID
	if folder.Mode&syscall.S_ISVTX != 0 && !ownsEither {
		return syscall.EACCES
	}
	return g.may(owners.Write|owners.Search, folder)
}

// below checks every name below n, if that is a folder.
func (g Guard) below(ctx context.Context, n *vfs.Node, attr vfs.Attr, check func(folder, member vfs.Attr) error) error {
	if !n.IsDir() {
		return nil
	}
	dir, err := g.Names.OpenDir(ctx, n)
	if err != nil {
		return err
	}
	for i := 0; ; i++ {
		m, more := dir.At(i)
		if !more {
			return nil
		}
		member, err := g.Names.Lookup(ctx, n, m.Name)
		if err == nil && member.Node != nil {
			if err = check(attr, member.Attr); err == nil {
				err = g.below(ctx, member.Node, member.Attr, check)
			}
		}
		if err != nil {
			return err
		}
	}
}

// Enters reports whether the user may go into the mount's root, with no request.
func (g Guard) Enters() bool { return g.may(owners.Search, g.Names.AttrOf(g.Names.Root())) == nil }

// Sees reports whether the user could learn of a name by listing folders, given a path that she has
// named herself. It goes by what the mount last knew of them, and asks the server only about those
// that it knows nothing of.
func (g Guard) Sees(ctx context.Context, named, path string) bool {
	dir, at := g.Names.Root(), ""
	for name, rest, more := strings.Cut(path, "/"); path != ""; name, rest, more = strings.Cut(rest, "/") {
		at = davpath.Join(at, name)
		folder := g.Names.AttrOf(dir)
		listed := davpath.Within(named, at) || g.may(owners.Read, folder) == nil
		if !more {
			return listed
		}
		if g.may(owners.Search, folder) != nil {
			return false
		}
		next, err := g.Names.LastKnown(ctx, dir, name)
		if err != nil {
			return false
		}
		if dir = next; dir == nil || !dir.IsDir() {
			return !g.Team // it is gone, and its mode with it
		}
		if !listed && g.Names.AttrOf(dir).UID != g.User.UID {
			return false
		}
	}
	return true
}

// UseKept checks that the user may read kept content and, if change is set, deliver or discard it.
func (g Guard) UseKept(ctx context.Context, id uint64, change bool) error {
	kept, err := g.Journal.KeptAs(id)
	if err != nil {
		return err
	}
	mode, record := g.Rules.DefaultMode(syscall.S_IFREG), g.Owners.OfKept(kept.Path, kept.Owner, kept.Meta.Owner)
	if kept.Meta.HasMode {
		mode = kept.Meta.Mode
	}
	var attr vfs.Attr
	attr.Shown, attr.Mode = g.Rules.Resolve(g.Rules.Show(record, kept.Meta.Owner), syscall.S_IFREG|record.ModeOf(mode, kept.Meta))
	folder, _ := davpath.Split(kept.Path)
	err = g.Use(ctx, folder, owners.Search)
	switch {
	case errors.Is(err, syscall.EACCES):
		return err
	case g.Member != 0 && kept.Member == g.Member:
		return nil // she wrote it, having been let open the file
	case g.Member != 0 && (kept.Member != 0 || attr.UID != g.User.UID):
		return syscall.EACCES
	case attr.UID == g.User.UID:
		return nil // even if its folder is gone, or the server is away
	case g.Team && !g.Sees(ctx, "", kept.Path):
		return syscall.EACCES
	case err != nil:
		return syscall.EACCES
	case change:
		return g.may(owners.Read|owners.Write, attr)
	}
	return g.may(owners.Read, attr)
}
