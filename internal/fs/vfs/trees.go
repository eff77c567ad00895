package vfs

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
)

// ErrRoot refuses an operation on the whole mount.
var ErrRoot = errors.New("this is the root of the mount")

// CopyTree copies a file or folder to exactly the path to, with one request, after this mount's
// earlier changes. overwrite lets a file replace a file. interim, if set, hears of progress.
func (fs *FS) CopyTree(ctx context.Context, from, to string, overwrite bool, interim func(statusURI string)) error {
	if from == "" || to == "" {
		return ErrRoot
	}
	if davpath.Within(to, from) {
		return fmt.Errorf("cannot copy %q into itself", from)
	}
	parent, name := davpath.Split(to)
	if err := fs.admitName(ctx, name); err != nil {
		return err
	}
	source, err := fs.Walk(ctx, from)
	if err != nil {
		return err
	}
	dir, err := fs.Walk(ctx, parent)
	if err != nil {
		return err
	}
	target, err := fs.copyTarget(ctx, source, to, overwrite)
	if err != nil {
		return err
	}
	var size int64
	err = fs.queue.perform(ctx, []*Node{source, dir, target}, func() (*journal.Entry, error) {
		from, path := source.path(), davpath.Join(dir.path(), name)
		change := journal.Change{
			Op: journal.Copy, File: fs.journal.NewFile(), From: from, Path: path, Dir: source.IsDir(), Awaited: true,
			Interim: interim, Done: func(r journal.Result) {
				if _, partly := errors.AsType[*davclient.MultiError](r.Err); r.Err == nil || partly {
					fs.tree.owners.table.Copy(from, path)
				}
				fs.Invalidate(path)
			},
		}
		if target != nil {
			change.Target = target.ref()
		}
		size = source.size()
		return fs.journal.Submit(change)
	})
	return fs.space.Explain(ctx, dir, size, err)
}

func (fs *FS) copyTarget(ctx context.Context, source *Node, to string, overwrite bool) (*Node, error) {
	target, err := fs.Walk(ctx, to)
	switch {
	case errors.Is(err, syscall.ENOENT):
		return nil, nil //nolint:nilnil // the name is free
	case err != nil:
		return nil, err
	case !overwrite || source.IsDir() || target.IsDir():
		return nil, davclient.ErrExists
	}
	if fs.Unsaved(target) {
		return nil, fmt.Errorf("%q is being written: %w", to, davclient.ErrLocked)
	}
	return target, nil
}

// Unsaved reports whether a program has written to a file, and has yet to close it.
func (fs *FS) Unsaved(n *Node) bool {
	return get(fs.tree, func() bool { return n.hasDraft() && n.beingWritten() })
}

// RemoveTree removes a file or, if recursive, a folder with all in it, with one request, after this mount's earlier changes.
func (fs *FS) RemoveTree(ctx context.Context, path string, recursive bool, interim func(statusURI string)) error {
	if path == "" {
		return ErrRoot
	}
	if err := fs.calls.Admit(ctx); err != nil {
		return err
	}
	n, err := fs.Walk(ctx, path)
	if err != nil {
		return err
	}
	if n.IsDir() && !recursive {
		return syscall.EISDIR
	}
	inside := fs.openNodes(func(n *Node) bool { return n.isCurrent() && davpath.Within(n.path(), path) })
	for _, each := range inside {
		defer fs.tree.locked(each.unkeep)
		if err := fs.files.keep(ctx, each); err != nil {
			return err
		}
	}
	err = fs.remove(ctx, n, journal.Change{Recursive: true, Awaited: true, Interim: interim})
	fs.Invalidate(path)
	return err
}
