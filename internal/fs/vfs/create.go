package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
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
	case n.kind != syscall.S_IFREG:
		return nil, nil, false, syscall.ESTALE
	}
	h, err = fs.Open(ctx, n, flags, true)
	return n, h, errors.Is(err, syscall.ENOENT), err
}

func (fs *FS) create(ctx context.Context, dir *Node, name string, flags, mode uint32) (n *Node, h *Handle, err error) {
	c, err := fs.secureName(ctx, dir, name, flags)
	if err != nil {
		return nil, nil, err
	}
	err = fs.withBlob(0, nil, func(blob *journal.Blob) error {
		return fs.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			if err := dir.checkFree(name); err != nil {
				return nil, err
			}
			n = fs.addChild(dir, name, syscall.S_IFREG)
			if c.res != nil {
				n.res, n.onServer, n.placeholder = *c.res, true, true
			}
			h = fs.newHandle(n, flags)
			n.file.hold, n.file.change = c.hold, fs.setMode(n, mode)
			n.file.markDirty(blob)
			if h.write {
				return nil, fs.logIfFull(fs.journal.Draft(blob, n.path(), n.ref()))
			}
			return fs.submitSave(fs.journal.Submit, n, journal.Change{Awaited: !fs.opts.Writeback, Exclusive: !fs.opts.Writeback})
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
	if fs.opts.ReadOnly {
		return syscall.EROFS
	}
	if fs.closing.Load() {
		return journal.ErrClosed
	}
	if fs.opts.Writeback {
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
