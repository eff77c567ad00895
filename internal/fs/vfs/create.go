package vfs

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/locks"
)

// Create makes and opens a file. If someone else has just made it, it opens that one, unless flags has O_EXCL.
func (fs *FS) Create(ctx context.Context, dir *Node, name string, flags, mode uint32) (Entry, *Handle, error) {
	if err := fs.admitName(ctx, name); err != nil {
		return Entry{}, nil, err
	}
	n, h, err := fs.create(ctx, dir, name, flags, mode)
	for try := 0; errors.Is(err, davclient.ErrExists) && try < maxReopens; try++ {
		var retry bool
		n, h, retry, err = fs.openExisting(ctx, dir, name, flags)
		if retry {
			n, h, err = fs.create(ctx, dir, name, flags, mode)
		}
	}
	entry, err := fs.newEntry(ctx, dir, n, err)
	return entry, h, err
}

// openExisting opens the file that stood in the way of a create. It asks for a retry if that is gone
// again. The server may also be treating two names as one.
func (fs *FS) openExisting(ctx context.Context, dir *Node, name string, flags uint32) (n *Node, h *Handle, retry bool, err error) {
	fs.tree.locked(func() { fs.tree.invalidateName(dir, name) })
	if flags&syscall.O_EXCL != 0 {
		return nil, nil, false, syscall.EEXIST
	}
	n, _, err = fs.resolver.find(ctx, dir, name, 0)
	switch {
	case err != nil || n == nil:
		return nil, nil, err == nil, err
	case n.kind != syscall.S_IFREG || !fs.plainlyMay(ctx, n, flags):
		// The kernel checks no mode of a file that it takes to be new. This has it look again, and check.
		return nil, nil, false, syscall.ESTALE
	}
	h, err = fs.Open(ctx, n, flags, true)
	return n, h, errors.Is(err, syscall.ENOENT), err
}

func (fs *FS) create(ctx context.Context, dir *Node, name string, flags, mode uint32) (n *Node, h *Handle, err error) {
	by := fs.newOwner(ctx, dir)
	if err := fs.refuseLastingTemporary(ctx, dir, name, flags, mode); err != nil {
		return nil, nil, err
	}
	c, err := fs.secureName(ctx, dir, name, flags)
	if err != nil {
		return nil, nil, err
	}
	err = fs.files.content.WithBlob(0, nil, func(blob *spool.Blob) error {
		return fs.queue.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			if err := dir.checkFree(name); err != nil {
				return nil, err
			}
			n = fs.tree.addChild(dir, name, syscall.S_IFREG)
			if c.reclaimed {
				n.res, n.presence = *c.res, present
				dir.expire() // the backup is another file now
			} else if c.res != nil {
				n.res, n.presence = *c.res, placeholder
			}
			h = fs.files.newHandle(ctx, n, useFor(flags))
			h.batch = call.BatchOf(ctx)
			attrs := fs.setUp(n, mode, by)
			n.file.hold = c.hold
			n.file.EditMeta(func(change *meta.Change) { *change = attrs })
			n.file.UseDraft(blob)
			if h.Writes() {
				return nil, fs.files.content.LogIfFull(fs.queue.recordDraft(n, blob))
			}
			waits := fs.calls.Waits(ctx)
			return fs.queue.submitSave(fs.calls.Submitter(ctx), n, journal.Change{Awaited: waits, Exclusive: waits})
		})
	})
	if err == nil {
		return n, h, nil
	}
	if h != nil {
		h.Release(ctx)
	} else if c.reclaimed {
		c.hold.Release()
	} else if path, held := c.hold.Path(); held {
		fs.files.locker.withdraw(ctx, path, c)
	}
	return nil, nil, err
}

// checkFree fails if the folder is gone, or this mount has something of its own under the name. It is called with the tree's mutex.
func (n *Node) checkFree(name string) error {
	if !n.isCurrent() {
		return n.goneError()
	}
	if there := n.child(name); there != nil && there.ahead() {
		return davclient.ErrExists
	}
	return nil
}

// plainlyMay reports whether the caller may open n with those flags, whatever groups she is in.
func (fs *FS) plainlyMay(ctx context.Context, n *Node, flags uint32) bool {
	attr := fs.tree.shownAttr(n)
	return fs.rules.PlainlyMay(ctx, flags, attr.Shown, attr.Mode)
}

// newOwner returns the owner of what the caller makes in a folder. It may wait for the name service.
func (fs *FS) newOwner(ctx context.Context, dir *Node) owners.Change {
	return fs.rules.ForNew(ctx, func() uint32 { return fs.tree.shownAttr(dir).GID })
}

// setUp gives a new node its mode and owner, and returns the change that stores them. It is called with the tree's mutex.
func (fs *FS) setUp(n *Node, mode uint32, by owners.Change) meta.Change {
	fs.tree.owners.takeName(n)
	change, err := fs.tree.owners.set(n, by)
	if err != nil {
		fs.logger.Warn("cannot remember an owner", "path", n.path(), "err", fs.files.content.LogIfFull(err))
		change = by.Stored
	}
	if n.kind == syscall.S_IFLNK {
		return change
	}
	return change.Then(fs.setMode(n, mode))
}

// setMode shows a mode, and returns the change that stores it. It is called with the tree's mutex.
func (fs *FS) setMode(n *Node, mode uint32) meta.Change {
	mode &= meta.ModeMask
	n.dentry.mode = &mode
	return meta.Change{Mode: &meta.Mode{Bits: mode, Default: mode == fs.rules.DefaultMode(n.kind)}}
}

// admitName lets a change begin that makes a new name.
func (fs *FS) admitName(ctx context.Context, name string) error {
	if len(name) > maxNameBytes {
		return syscall.ENAMETOOLONG
	}
	if err := fs.client.CheckName(name); err != nil {
		return err
	}
	return fs.calls.Admit(ctx)
}

// secureName asks the server for a name for a new file, as far as the mode and the flags call for.
func (fs *FS) secureName(ctx context.Context, dir *Node, name string, flags uint32) (c grant, err error) {
	atOnce := fs.calls.Waits(ctx) && useFor(flags) == writing
	if start := time.Now(); atOnce {
		defer fs.tree.locked(func() { fs.files.smallSaves.Waited(start, time.Now()) })
	}
	if atOnce && fs.journal.Vacated(get(fs.tree, dirName{dir, name}.path)) {
		return fs.reclaimName(ctx, dir, name)
	}
	// Without a lock, a look would tell an exclusive create nothing that its reservation does not.
	if atOnce && fs.settings.UseLocks && (flags&syscall.O_EXCL == 0 || fs.files.locker.available()) {
		c, err = fs.files.locker.lockNew(ctx, dirName{dir, name})
	}
	if busy, ok := errors.AsType[*locks.BusyError](err); ok {
		if flags&syscall.O_EXCL != 0 {
			return c, davclient.ErrExists
		}
		fs.logger.Warn("cannot create: someone else has the lock", "path", busy.Path, "owner", busy.Owner)
	}
	if atOnce && err == nil && c.hold == nil && flags&syscall.O_EXCL != 0 {
		c, err = fs.reserveName(ctx, dir, name)
	}
	if err == nil && c.hold == nil && c.res == nil {
		err = fs.vetName(ctx, dir, name)
	}
	return c, err
}

// vetName asks the server about a name of the kind that servers refuse, when nothing else would
// tell it of the name before the file is saved.
func (fs *FS) vetName(ctx context.Context, dir *Node, name string) error {
	ordinary := utf8.ValidString(name) && !strings.ContainsAny(name, `\:*?"<>|#%`) && !strings.ContainsFunc(name, unicode.IsControl) &&
		strings.TrimRight(name, ". ") == name
	if ordinary {
		return nil
	}
	// The answer does not depend on the folder being there yet.
	err := fs.calls.UnlessAway(ctx, func(ctx context.Context) error {
		return fs.calls.Request(ctx, func(ctx context.Context) error {
			_, err := fs.client.Stat(ctx, get(fs.tree, dirName{dir, name}.path))
			return err
		})
	})
	switch {
	case errors.Is(err, davclient.ErrBadName):
		return davclient.ErrBadName
	case errors.Is(err, davclient.ErrNameTooLong) || errors.Is(err, davclient.ErrDenied):
		return err
	}
	return ctx.Err()
}

// reclaimName reserves a name that a document has just left, and locks it only once that is back.
func (fs *FS) reclaimName(ctx context.Context, dir *Node, name string) (grant, error) {
	c, err := fs.reserveName(ctx, dir, name)
	if err != nil || c.res == nil || !fs.files.locker.available() {
		return c, err
	}
	// The save stays based on the version that was reserved, whatever is found under the lock.
	locked, err := fs.files.locker.lockAndStat(ctx, locks.Request{Path: get(fs.tree, dirName{dir, name}.path)})
	c.hold = locked.hold
	return c, err
}

// reserveName makes an empty file, which without a lock is the only way to have a name to oneself.
func (fs *FS) reserveName(ctx context.Context, dir *Node, name string) (grant, error) {
	var made grant
	err := fs.files.content.WithBlob(0, nil, func(blob *spool.Blob) error {
		return fs.queue.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			return fs.journal.Submit(journal.Change{
				Op: journal.Put, File: fs.journal.NewFile(), Path: davpath.Join(dir.path(), name), Blob: blob,
				Exclusive: true, Reserves: true, Awaited: true,
				Done: func(r journal.Result) { made.res, made.reclaimed = r.Resource, r.Reclaimed },
			})
		})
	})
	switch {
	case err == nil:
		return made, nil
	case errors.Is(err, davclient.ErrUnsupported):
		return grant{}, nil // the server stores no empty files; the save's own condition must do
	}
	return grant{}, err
}

// refuseLastingTemporary fails a create like that of mkstemp in a folder where the file could be
// neither renamed nor removed, and so would stay for everyone to see.
func (fs *FS) refuseLastingTemporary(ctx context.Context, dir *Node, name string, flags, mode uint32) error {
	temporary := flags&(syscall.O_EXCL|syscall.O_ACCMODE) == syscall.O_EXCL|syscall.O_RDWR && mode&meta.ModeMask == 0o600
	// vim tests a folder with the first, and puts its backup elsewhere if the second is refused.
	temporary = temporary || flags&syscall.O_EXCL != 0 && (name == "4913" || strings.HasSuffix(name, "~"))
	if !temporary || !fs.client.Capabilities().MoveDropsID {
		return nil
	}
	path := get(fs.tree, dir.path)
	forbidden := false
	_ = fs.calls.UnlessAway(ctx, func(ctx context.Context) error { // without an answer the file is allowed
		return fs.calls.Request(ctx, func(ctx context.Context) error {
			forbidden = fs.forbidsRemoval(ctx, path)
			return nil
		})
	})
	if !forbidden {
		return nil
	}
	fs.logger.Warn("refusing a temporary file in a share without the right to delete; save in place there", "folder", path)
	return syscall.EACCES
}
