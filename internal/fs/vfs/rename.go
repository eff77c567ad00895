package vfs

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Rename moves a name, with one MOVE. If noReplace is set, it fails rather than replace anything.
func (fs *FS) Rename(ctx context.Context, dir *Node, name string, newDir *Node, newName string, noReplace bool) error {
	if err := fs.admitName(ctx, newName); err != nil {
		return err
	}
	n, err := fs.child(ctx, dir, name)
	if err != nil {
		return err
	}
	target, err := fs.child(ctx, newDir, newName)
	if errors.Is(err, syscall.ENOENT) {
		target, err = nil, nil
	}
	if err == nil && target != nil && target != n {
		err = fs.checkReplaceable(ctx, n, target, noReplace)
	}
	if err != nil || target == n {
		return err
	}
	if err := fs.saveBeforeRename(ctx, n, target != nil); err != nil {
		return err
	}
	if target != nil {
		fs.secure(n, target)
	}
	rename := func(to dirName, target *Node, awaited bool) error {
		return fs.explain(ctx, n, 0, fs.performUnlinking(ctx, target, []*Node{n, to.dir}, func() (*journal.Entry, error) {
			return fs.submitRename(ctx, n, to, target, awaited)
		}))
	}
	if dir != newDir || !strings.EqualFold(name, newName) {
		return rename(dirName{newDir, newName}, target, fs.waits(ctx))
	}
	// A server that ignores case takes two steps for this. Queued, each needs an entry, or a replay
	// could not pick up between them.
	return fs.confirmed(ctx, func(awaited bool) error {
		if !awaited {
			if err := rename(dirName{dir, "renaming-" + rand.Text()[:8]}, nil, false); err != nil {
				return err
			}
		}
		return rename(dirName{newDir, newName}, target, awaited)
	})
}

func (fs *FS) checkReplaceable(ctx context.Context, n, target *Node, noReplace bool) error {
	switch {
	case noReplace:
		return syscall.EEXIST
	case n.folder == nil && target.folder != nil:
		return syscall.EISDIR
	case n.folder != nil && target.folder == nil:
		return syscall.ENOTDIR
	case target.folder != nil:
		return fs.requireEmpty(ctx, target)
	}
	return nil
}

// saveBeforeRename sends a file that is still open, if the rename would otherwise move nothing or
// put old content in place of another file.
func (fs *FS) saveBeforeRename(ctx context.Context, n *Node, replacing bool) error {
	fs.mu.Lock()
	matters := replacing || n.isNew()
	needed := matters && n.file != nil && n.file.unsent()
	fs.mu.Unlock()
	if !needed {
		return nil
	}
	return fs.save(ctx, n, fs.waits(ctx))
}

// submitRename is called with mu.
func (fs *FS) submitRename(ctx context.Context, n *Node, to dirName, target *Node, awaited bool) (*journal.Entry, error) {
	for _, each := range []*Node{n, to.dir, target} {
		if each != nil && !each.isCurrent() {
			return nil, each.goneError()
		}
	}
	change := journal.Change{
		Op: journal.Move, From: n.path(), Source: n.ref(), Path: to.path(), Dir: n.folder != nil, Awaited: awaited,
	}
	if target != nil {
		change.Target = target.ref()
	}
	if davpath.Within(change.Path, change.From) {
		return nil, syscall.EINVAL
	}
	return fs.changeNames(fs.queueFor(ctx), change, &nameChange{node: n, replaced: target, to: to, shown: func(from string) {
		if !awaited && !target.takingOver() {
			fs.owners.Move(n.path(), to.aside())
		}
		fs.moveContent(from, n)
	}})
}

// moveCached is called with mu.
func (fs *FS) moveCached(from, to string, folder bool) {
	fs.store.Move(from, to, folder)
	if folder {
		fs.remembered.Move(from, to)
	}
	fs.pins.Moved(from, to, folder)
	fs.owners.Move(from, to)
}

// moveContent has the cache follow a rename, and the journal's drafts, so that a crash leaves them
// under their present names. It is called with mu.
func (fs *FS) moveContent(from string, moved *Node) {
	to := moved.path()
	fs.moveCached(from, to, moved.folder != nil)
	for n := range fs.open {
		if n.hasDraft() && davpath.Within(n.path(), to) {
			_ = fs.recordDraft(n, n.file.local) // at worst it keeps the old name
		}
	}
}
