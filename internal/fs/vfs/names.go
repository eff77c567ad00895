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
		change := journal.Change{Op: journal.Mkdir, Path: n.path(), Dir: true, Meta: attrs, Awaited: fs.waits(ctx)}
		return fs.submit(fs.queueFor(ctx), n, change, func(r journal.Result) {
			if r.Err == nil && !r.Existed {
				fs.install(n, &cache.Listing{Time: time.Now()})
			}
		})
	})
}

// Symlink makes a link: a small file that holds the target, marked by a property, which the server may not keep.
func (fs *FS) Symlink(ctx context.Context, dir *Node, name, target string) (entry Entry, err error) {
	if !fs.opts.Symlinks || !fs.client.Capabilities().Properties {
		return Entry{}, syscall.EPERM
	}
	err = fs.confirmed(ctx, func(awaited bool) error {
		return fs.withBlob(0, nil, func(blob *spool.Blob) (err error) {
			if _, err := blob.WriteAt([]byte(target), 0); err != nil {
				return fs.logIfFull(err)
			}
			entry, err = fs.makeChild(ctx, dir, name, syscall.S_IFLNK, func(n *Node, attrs meta.Change) (*journal.Entry, error) {
				attrs.Link = davpath.Bytes(target)
				return fs.submitLink(fs.queueFor(ctx), n, journal.Change{Blob: blob, Meta: attrs, Exclusive: awaited, Awaited: awaited})
			})
			return err
		})
	})
	if errors.Is(err, davclient.ErrUnsupported) {
		err = syscall.EPERM // as symlink(2) has it for a filesystem without links
	}
	return entry, err
}

// submitLink is called with mu.
func (fs *FS) submitLink(to queue, n *Node, change journal.Change) (*journal.Entry, error) {
	n.res.Size = change.Blob.Size()
	n.res.Meta = meta.Meta{Link: string(change.Meta.Link)}.Encode(n.res, false)
	change.Op, change.Path, change.Target = journal.Put, n.path(), n.ref()
	return fs.submit(to, n, change, func(r journal.Result) {
		if r.Err != nil {
			fs.markStale(n)
		}
	})
}

// makeChild makes a node of the kind and permissions in mode, and has submit queue it with those.
func (fs *FS) makeChild(ctx context.Context, dir *Node, name string, mode uint32, submit func(*Node, meta.Change) (*journal.Entry, error)) (Entry, error) {
	if err := fs.admitName(ctx, name); err != nil {
		return Entry{}, err
	}
	var n *Node
	by := fs.creator(ctx, dir)
	err := fs.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
		if err := dir.checkFree(name); err != nil {
			return nil, err
		}
		n = fs.addChild(dir, name, mode&syscall.S_IFMT)
		e, err := submit(n, fs.setUp(n, mode, by))
		if err != nil {
			fs.markStale(n)
		}
		return e, err
	})
	return fs.newEntry(ctx, dir, n, err)
}

// newEntry is the answer to a call that has made n in dir, or has failed to.
func (fs *FS) newEntry(ctx context.Context, dir, n *Node, err error) (Entry, error) {
	if err != nil {
		return Entry{}, fs.explain(ctx, dir, 0, err)
	}
	return fs.describe(func() (Entry, error) {
		e := fs.entry(nil, n, time.Now())
		if n.folder != nil && !n.onServer {
			e.Valid = 0 // it may prove to be someone else's before the kernel can be told to forget
		}
		return e, nil
	})
}

// Remove removes a file or link or, if folder is set, an empty folder.
func (fs *FS) Remove(ctx context.Context, dir *Node, name string, folder bool) error {
	if err := fs.admit(ctx); err != nil {
		return err
	}
	n, err := fs.child(ctx, dir, name)
	switch {
	case err != nil:
		return err
	case folder && n.folder == nil:
		return syscall.ENOTDIR
	case !folder && n.folder != nil:
		return syscall.EISDIR
	case folder:
		if err := fs.requireEmpty(ctx, n); err != nil {
			return err
		}
	}
	return fs.remove(ctx, n, journal.Change{Awaited: fs.waits(ctx)})
}

// child returns the node that the kernel means by a name. A change is conditional on what we last
// saw there, so it is not refreshed first.
func (fs *FS) child(ctx context.Context, dir *Node, name string) (*Node, error) {
	if n := get(fs, func() *Node { return dir.child(name) }); n != nil {
		return n, nil
	}
	n, _, err := fs.find(ctx, dir, name, fs.opts.DirRefresh)
	if err == nil && n == nil {
		err = syscall.ENOENT
	}
	return n, err
}

func (fs *FS) remove(ctx context.Context, n *Node, change journal.Change) error {
	return fs.explain(ctx, n, 0, fs.performUnlinking(ctx, n, nil, func() (*journal.Entry, error) {
		if !n.isCurrent() {
			return nil, n.goneError()
		}
		change.Op, change.Path, change.Dir, change.Target = journal.Remove, n.path(), n.folder != nil, n.ref()
		forget := fs.store.Remove
		if change.Dir {
			forget = fs.remembered.Remove
		}
		return fs.changeNames(fs.queueFor(ctx), change, &nameChange{node: n, shown: forget})
	}))
}
