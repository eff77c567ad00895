package vfs

import (
	"cmp"
	"context"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/locks"
)

// This file has what commands and features build on, as they do not come through the kernel.

// Walk resolves a path from the root, as freshly as an open would.
func (fs *FS) Walk(ctx context.Context, path string) (*Node, error) {
	n := fs.tree.root
	if path == "" {
		return n, nil
	}
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." {
			return nil, syscall.EINVAL
		}
		if !n.IsDir() {
			return nil, syscall.ENOTDIR
		}
		next, _, err := fs.resolver.find(ctx, n, name, fs.settings.FileRefresh)
		if next == nil {
			return nil, cmp.Or[error](err, syscall.ENOENT)
		}
		n = next
	}
	return n, nil
}

// Stat returns the attributes of the file or folder at a path.
func (fs *FS) Stat(ctx context.Context, path string) (Attr, error) {
	n, err := fs.Walk(ctx, path)
	if err != nil {
		return Attr{}, err
	}
	e, err := fs.Getattr(ctx, n)
	return e.Attr, err
}

// LastKnown is Lookup, but asks the server only about a name that leads to nothing that the mount knows of.
func (fs *FS) LastKnown(ctx context.Context, dir *Node, name string) (n *Node, err error) {
	if fs.tree.locked(func() { n, _ = fs.tree.resolve(dir, name) }); n == nil {
		n, _, err = fs.resolver.find(ctx, dir, name, fs.settings.DirRefresh)
	}
	return n, err
}

// AttrOf returns a node's attributes as they are known.
func (fs *FS) AttrOf(n *Node) Attr { return fs.tree.shownAttr(n) }

// WithPath runs use with a node's path. It comes in order with the events, and is bound by their rules.
func (fs *FS) WithPath(n *Node, use func(path string)) { fs.tree.locked(func() { use(n.path()) }) }

// StoredFolder returns the nearest folder at or above n that the server has.
func (fs *FS) StoredFolder(n *Node) *Node {
	return get(fs.tree, func() *Node {
		for !n.IsDir() || !n.onServer() || !n.isCurrent() {
			n = n.dentry.parent
		}
		return n
	})
}

// AtServer makes a request about n when the server has it where the mount shows it. If a rename
// overtakes the request, it is made again.
func (fs *FS) AtServer(ctx context.Context, n *Node, request Request) error {
	return fs.resolver.atServer(ctx, itself(n), request)
}

// LockOnServer delivers a node if it is new, and locks it. The hold is nil where there are no locks.
// Later opens see all that was saved before.
func (fs *FS) LockOnServer(ctx context.Context, n *Node, shared bool) (hold *locks.Hold, err error) {
	if err := fs.files.deliverNew(ctx, n); err != nil {
		return nil, err
	}
	err = fs.resolver.onceAtServer(ctx, itself(n), func(ctx context.Context, path string) (err error) {
		hold, err = fs.files.locker.acquire(ctx, locks.Request{Path: path, Dir: n.IsDir(), Shared: shared, Required: true})
		return err
	})
	fs.tree.locked(func() { fs.tree.lastLock = time.Now() })
	return hold, err
}

// LockIfThere locks a file, unless that would bring it back.
func (fs *FS) LockIfThere(ctx context.Context, n *Node, shared bool) (*locks.Hold, error) {
	got, err := fs.files.locker.lockExisting(ctx, n, locks.Request{Shared: shared, Required: true})
	return got.hold, err
}

// Describe adds the downloads to a status, and advice if there is any.
func (fs *FS) Describe(status *report.Status) {
	fs.tree.locked(func() {
		fs.resolver.downloads.Describe(status, (*Node).path)
		if fs.files.smallSaves.Noticed() {
			status.Hint = smallSavesHint
		}
	})
}
