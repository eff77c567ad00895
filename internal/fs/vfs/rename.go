package vfs

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/davpath"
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
	// A server that ignores case takes two steps for this, which a replay could not pick up between.
	caseOnly := dir == newDir && strings.EqualFold(name, newName)
	return fs.move(ctx, n, newDir, newName, target, !fs.opts.Writeback || caseOnly)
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
	f := n.file
	needed := f != nil && f.unsent() && (replacing || !n.onServer || n.placeholder)
	fs.mu.Unlock()
	if !needed {
		return nil
	}
	return fs.save(ctx, n, !fs.opts.Writeback)
}

func (fs *FS) move(ctx context.Context, n, newDir *Node, newName string, target *Node, awaited bool) error {
	if err := fs.lockPreserved(ctx, target, n, newDir); err != nil {
		return err
	}
	defer fs.mu.Unlock()
	for _, each := range []*Node{n, newDir, target} {
		if each != nil && !each.isCurrent() {
			fs.unpreserve(target)
			return each.goneError()
		}
	}
	change := journal.Change{
		Op: journal.Move, From: n.path(), Source: n.ref(), Path: davpath.Join(newDir.path(), newName), Dir: n.folder != nil, Awaited: awaited,
	}
	if target != nil {
		change.Target = target.ref()
	}
	if davpath.Within(change.Path, change.From) {
		return syscall.EINVAL
	}
	p := n.place
	err := fs.changeNames(ctx, change, n, target, func() *fact {
		dir, name, from := p.parent, p.name, n.path()
		if old := newDir.folder.children.get(newName); old != nil {
			fs.unlink(old, false)
		}
		dir.folder.children.remove(name)
		fs.displaced.set(p.ino, p)
		p.parent, p.name, newDir.mtime = newDir, newName, time.Now()
		newDir.folder.children.set(newName, p)
		newDir.setFact(newName, p, newDir.mtime)
		fs.store.Move(from, n.path(), n.folder != nil)
		fs.renameDrafts(n.path())
		return fs.vacate(dir, name)
	})
	if err != nil {
		fs.invalidateName(newDir, newName)
	}
	return err
}

// renameDrafts has the journal's drafts follow a rename, so that a crash leaves them under their
// present names. It is called with mu.
func (fs *FS) renameDrafts(to string) {
	for n := range fs.open {
		if n.file.state == dirty && !n.place.unlinked && davpath.Within(n.path(), to) {
			_ = fs.journal.Draft(n.file.local, n.path(), n.ref()) // at worst it keeps the old name
		}
	}
}
