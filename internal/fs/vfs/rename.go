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
		fs.files.flushSuccessor(n, target)
	}
	rename := func(to dirName, target *Node, awaited bool) error {
		return fs.space.Explain(ctx, n, 0, fs.files.performUnlinking(ctx, target, []*Node{n, to.dir}, func() (*journal.Entry, error) {
			return fs.submitRename(ctx, n, to, target, awaited)
		}))
	}
	if dir != newDir || !strings.EqualFold(name, newName) {
		return rename(dirName{newDir, newName}, target, fs.calls.Waits(ctx))
	}
	// A server that ignores case takes two steps for this. Queued, each needs an entry, or a replay
	// could not pick up between them.
	return fs.calls.Confirmed(ctx, func(awaited bool) error {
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
	case !n.IsDir() && target.IsDir():
		return syscall.EISDIR
	case n.IsDir() && !target.IsDir():
		return syscall.ENOTDIR
	case target.IsDir():
		return fs.requireEmpty(ctx, target)
	}
	return nil
}

// saveBeforeRename sends a file that is still open, if the rename would otherwise move nothing or
// put old content in place of another file.
func (fs *FS) saveBeforeRename(ctx context.Context, n *Node, replacing bool) error {
	fs.tree.mu.Lock()
	matters := replacing || n.isNew()
	needed := matters && n.state().Unsent()
	fs.tree.mu.Unlock()
	if !needed {
		return nil
	}
	return fs.files.save(ctx, n, fs.calls.Waits(ctx))
}

// submitRename is called with the tree's mutex.
func (fs *FS) submitRename(ctx context.Context, n *Node, to dirName, target *Node, awaited bool) (*journal.Entry, error) {
	for _, each := range []*Node{n, to.dir, target} {
		if each != nil && !each.isCurrent() {
			return nil, each.goneError()
		}
	}
	change := journal.Change{
		Op: journal.Move, From: n.path(), Source: n.ref(), Path: to.path(), Dir: n.IsDir(), Awaited: awaited,
	}
	if target != nil {
		change.Target = target.ref()
	}
	if davpath.Within(change.Path, change.From) {
		return nil, syscall.EINVAL
	}
	return fs.queue.submitNameChange(fs.calls.Submitter(ctx), change, &nameChange{node: n, replaced: target, to: to, shown: func(from string) {
		if !awaited && !target.takingOver() {
			fs.tree.owners.setAside(to)
		}
		fs.queue.announceMove(from, n)
	}})
}
