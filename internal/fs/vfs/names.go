package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Mkdir makes a folder.
func (fs *FS) Mkdir(ctx context.Context, dir *Node, name string, mode uint32) (Entry, error) {
	return fs.makeChild(ctx, dir, name, syscall.S_IFDIR|mode&meta.ModeMask, func(n *Node, attrs meta.Change) (*journal.Entry, error) {
		change := journal.Change{Op: journal.Mkdir, Path: n.path(), Dir: true, Meta: attrs, Awaited: fs.calls.Waits(ctx)}
		return fs.queue.submit(fs.calls.Submitter(ctx), n, change, func(r journal.Result) {
			if r.Err == nil && !r.Existed {
				fs.tree.install(n, &cache.Listing{Time: time.Now()})
			}
		})
	})
}

// Symlink makes a link: a small file that holds the target, marked by a property, which the server may not keep.
func (fs *FS) Symlink(ctx context.Context, dir *Node, name, target string) (entry Entry, err error) {
	if !fs.settings.Symlinks || !fs.client.Capabilities().Properties {
		return Entry{}, syscall.EPERM
	}
	err = fs.calls.Confirmed(ctx, func(awaited bool) error {
		return fs.files.content.WithBlob(0, nil, func(blob *spool.Blob) (err error) {
			if _, err := blob.WriteAt([]byte(target), 0); err != nil {
				return fs.files.content.LogIfFull(err)
			}
			entry, err = fs.makeChild(ctx, dir, name, syscall.S_IFLNK, func(n *Node, attrs meta.Change) (*journal.Entry, error) {
				attrs.Link = davpath.Bytes(target)
				return fs.queue.submitLink(fs.calls.Submitter(ctx), n, journal.Change{Blob: blob, Meta: attrs, Exclusive: awaited, Awaited: awaited})
			})
			return err
		})
	})
	if errors.Is(err, davclient.ErrUnsupported) {
		err = syscall.EPERM // as symlink(2) has it for a filesystem without links
	}
	return entry, err
}

// makeChild makes a node of the kind and permissions in mode, and has submit queue it with those.
func (fs *FS) makeChild(ctx context.Context, dir *Node, name string, mode uint32, submit func(*Node, meta.Change) (*journal.Entry, error)) (Entry, error) {
	if err := fs.admitName(ctx, name); err != nil {
		return Entry{}, err
	}
	var n *Node
	by := fs.newOwner(ctx, dir)
	err := fs.queue.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
		if err := dir.checkFree(name); err != nil {
			return nil, err
		}
		n = fs.tree.addChild(dir, name, mode&syscall.S_IFMT)
		e, err := submit(n, fs.setUp(n, mode, by))
		if err != nil {
			fs.tree.markStale(n)
		}
		return e, err
	})
	return fs.newEntry(ctx, dir, n, err)
}

// newEntry is the answer to a call that has made n in dir, or has failed to.
func (fs *FS) newEntry(ctx context.Context, dir, n *Node, err error) (Entry, error) {
	if err != nil {
		return Entry{}, fs.space.Explain(ctx, dir, 0, err)
	}
	return fs.tree.describe(func() (Entry, error) {
		e := fs.tree.entry(nil, n, time.Now())
		if n.IsDir() && !n.onServer() {
			e.Valid = 0 // it may prove to be someone else's before the kernel can be told to forget
		}
		return e, nil
	})
}

// Remove removes a file or link or, if folder is set, an empty folder.
func (fs *FS) Remove(ctx context.Context, dir *Node, name string, folder bool) error {
	if err := fs.calls.Admit(ctx); err != nil {
		return err
	}
	n, err := fs.child(ctx, dir, name)
	switch {
	case err != nil:
		return err
	case folder && !n.IsDir():
		return syscall.ENOTDIR
	case !folder && n.IsDir():
		return syscall.EISDIR
	case folder:
		if err := fs.requireEmpty(ctx, n); err != nil {
			return err
		}
	}
	return fs.remove(ctx, n, journal.Change{Awaited: fs.calls.Waits(ctx)})
}

// requireEmpty fails for a folder that this mount knows to have members. The journal asks the
// server before it acts; a caller that will not wait for that gets the answer of a fresh listing.
func (fs *FS) requireEmpty(ctx context.Context, n *Node) error {
	if !fs.calls.Waits(ctx) {
		dir, err := fs.resolver.readDir(ctx, n, fs.settings.FileRefresh)
		if errors.Is(err, davclient.ErrNotFound) {
			return syscall.ESTALE
		}
		hasMembers := err == nil && len(dir.members) > 0
		if hasMembers || errors.Is(err, davclient.ErrPartialListing) {
			return syscall.ENOTEMPTY
		}
		return err
	}
	fs.tree.mu.Lock()
	defer fs.tree.mu.Unlock()
	for name, u := range n.folder.updates {
		unlistedMember := u.node() != nil && fs.tree.unlisted(name)
		if u.ahead() || unlistedMember {
			return syscall.ENOTEMPTY
		}
	}
	return nil
}

// child returns the node that the kernel means by a name. A change is conditional on what we last
// saw there, so it is not refreshed first.
func (fs *FS) child(ctx context.Context, dir *Node, name string) (*Node, error) {
	if n := get(fs.tree, func() *Node { return dir.child(name) }); n != nil {
		return n, nil
	}
	n, _, err := fs.resolver.find(ctx, dir, name, fs.settings.DirRefresh)
	if err == nil && n == nil {
		err = syscall.ENOENT
	}
	return n, err
}

func (fs *FS) remove(ctx context.Context, n *Node, change journal.Change) error {
	return fs.space.Explain(ctx, n, 0, fs.files.performUnlinking(ctx, n, nil, func() (*journal.Entry, error) {
		if !n.isCurrent() {
			return nil, n.goneError()
		}
		change.Op, change.Path, change.Dir, change.Target = journal.Remove, n.path(), n.IsDir(), n.ref()
		forget := fs.files.content.Cache.Remove
		if change.Dir {
			forget = fs.tree.stored.Remove
		}
		return fs.queue.submitNameChange(fs.calls.Submitter(ctx), change, &nameChange{node: n, shown: forget})
	}))
}
