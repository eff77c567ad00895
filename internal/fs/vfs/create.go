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
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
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
// again, which is also how a name looks that the server takes for another.
func (fs *FS) openExisting(ctx context.Context, dir *Node, name string, flags uint32) (n *Node, h *Handle, retry bool, err error) {
	fs.locked(func() { fs.invalidateName(dir, name) })
	if flags&syscall.O_EXCL != 0 {
		return nil, nil, false, syscall.EEXIST
	}
	n, _, err = fs.find(ctx, dir, name, 0)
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
	by := fs.creator(ctx, dir)
	c, err := fs.secureName(ctx, dir, name, flags)
	if err != nil {
		return nil, nil, err
	}
	err = fs.withBlob(0, nil, func(blob *spool.Blob) error {
		return fs.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			if err := dir.checkFree(name); err != nil {
				return nil, err
			}
			n = fs.addChild(dir, name, syscall.S_IFREG)
			if c.res != nil {
				n.res, n.onServer, n.placeholder = *c.res, true, true
			}
			h = fs.newHandle(n, flags)
			h.batch = batchOf(ctx)
			n.file.hold, n.file.change = c.hold, fs.setUp(n, mode, by)
			n.file.markDirty(blob)
			if h.write {
				return nil, fs.logIfFull(fs.recordDraft(n, blob))
			}
			waits := fs.waits(ctx)
			return fs.submitSave(fs.queueFor(ctx), n, journal.Change{Awaited: waits, Exclusive: waits})
		})
	})
	if err == nil {
		return n, h, nil
	}
	if h != nil {
		h.Release(ctx)
	} else if path, held := c.hold.Path(); held {
		fs.withdraw(ctx, path, c)
	}
	return nil, nil, err
}

// checkFree fails if the folder is gone, or this mount has something of its own under the name. It is called with mu.
func (n *Node) checkFree(name string) error {
	if !n.isCurrent() {
		return n.goneError()
	}
	if there := n.child(name); there != nil && there.owned() {
		return davclient.ErrExists
	}
	return nil
}

// addChild shows a new name that is not on the server yet. It is called with mu.
func (fs *FS) addChild(dir *Node, name string, kind uint32) *Node {
	now := time.Now()
	n := fs.newNode(fs.attach(dir, name), kind)
	n.res.Dir, n.mtime, n.checked, dir.mtime = kind == syscall.S_IFDIR, now, now, now
	dir.setFact(name, n.place, now)
	fs.pins.Made(n.path)
	return n
}

// setMode shows a mode, and returns the change that stores it. It is called with mu.
func (fs *FS) setMode(n *Node, mode uint32) meta.Change {
	mode &= meta.ModeMask
	n.place.mode = &mode
	return meta.Change{Mode: &meta.Mode{Bits: mode, Default: mode == fs.defaultMode(n.kind)}}
}

// admit lets a change begin.
func (fs *FS) admit(ctx context.Context) error {
	if fs.ReadOnly() {
		return syscall.EROFS
	}
	if fs.closing.Load() {
		return journal.ErrClosed
	}
	if !fs.waits(ctx) {
		return fs.journal.Admit(ctx)
	}
	return nil
}

// admitName lets a change begin that makes a new name.
func (fs *FS) admitName(ctx context.Context, name string) error {
	if len(name) > maxNameBytes {
		return syscall.ENAMETOOLONG
	}
	if err := fs.client.CheckName(name); err != nil {
		return err
	}
	return fs.admit(ctx)
}

// secureName asks the server for a name for a new file, as far as the mode and the flags call for.
func (fs *FS) secureName(ctx context.Context, dir *Node, name string, flags uint32) (c claimed, err error) {
	atOnce := fs.waits(ctx) && writes(flags)
	if start := time.Now(); atOnce {
		defer fs.locked(func() { fs.habits.smallSaves.Waited(start, time.Now()) })
	}
	if atOnce && fs.opts.UseLocks {
		c, err = fs.claimName(ctx, dir, name, flags)
	}
	if atOnce && err == nil && c.hold == nil && flags&syscall.O_EXCL != 0 {
		c.res, err = fs.reserveName(ctx, dir, name)
	}
	if err == nil && c.hold == nil && c.res == nil {
		err = fs.vetName(ctx, dir, name)
	}
	return c, err
}

// claimName locks a name for a file that is about to be made.
func (fs *FS) claimName(ctx context.Context, dir *Node, name string, flags uint32) (c claimed, err error) {
	err = fs.onceAtServer(ctx, dir, name, func(ctx context.Context, path string) (err error) {
		c, err = fs.lockAndLook(ctx, locks.Request{Path: path, New: true})
		if err == nil && c.hold == nil && c.res == nil && fs.mayLock() {
			// The lock may have failed for want of the folder.
			parent, _ := davpath.Split(path)
			_, err = fs.client.Stat(ctx, parent)
		}
		return err
	})
	busy, isBusy := errors.AsType[*locks.BusyError](err)
	switch {
	case isBusy && flags&syscall.O_EXCL != 0:
		return c, davclient.ErrExists
	case isBusy:
		fs.logger.Warn("cannot create: someone else has the lock", "path", busy.Path, "owner", busy.Owner)
	case err == nil && !c.vacant():
		c.hold.Release()
		return c, davclient.ErrExists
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
	err := fs.unlessAway(ctx, func(ctx context.Context) error {
		return fs.request(ctx, func(ctx context.Context) error {
			_, err := fs.client.Stat(ctx, get(fs, dirName{dir, name}.path))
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

// reserveName makes an empty file, which without a lock is the only way to have a name to oneself.
func (fs *FS) reserveName(ctx context.Context, dir *Node, name string) (*davclient.Resource, error) {
	var made *davclient.Resource
	err := fs.withBlob(0, nil, func(blob *spool.Blob) error {
		return fs.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			return fs.journal.Submit(journal.Change{
				Op: journal.Put, File: fs.journal.NewFile(), Path: davpath.Join(dir.path(), name), Blob: blob, Exclusive: true, Awaited: true,
				Done: func(r journal.Result) { made = r.Resource },
			})
		})
	})
	switch {
	case err == nil:
		return made, nil
	case errors.Is(err, davclient.ErrUnsupported):
		return nil, nil //nolint:nilnil // the server stores no empty files; the save's own condition must do
	}
	return nil, err
}
