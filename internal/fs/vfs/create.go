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
		if n, h, retry, err = fs.openExisting(ctx, dir, name, flags); retry {
			n, h, err = fs.create(ctx, dir, name, flags, mode)
		}
	}
	if err != nil {
		return Entry{}, nil, fs.explain(ctx, dir, 0, err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.entry(nil, n, time.Now()), h, nil
}

// openExisting opens the file that stood in the way of a create. It asks for a retry if that is gone
// again, which is also how a name looks that the server takes for another.
func (fs *FS) openExisting(ctx context.Context, dir *Node, name string, flags uint32) (n *Node, h *Handle, retry bool, err error) {
	fs.mu.Lock()
	fs.invalidateName(dir, name)
	fs.mu.Unlock()
	if flags&syscall.O_EXCL != 0 {
		return nil, nil, false, syscall.EEXIST
	}
	switch n, _, err = fs.find(ctx, dir, name, 0); {
	case err != nil || n == nil:
		return nil, nil, err == nil, err
	case n.kind != syscall.S_IFREG:
		return nil, nil, false, syscall.ESTALE
	}
	h, err = fs.Open(ctx, n, flags, true)
	return n, h, errors.Is(err, syscall.ENOENT), err
}

func (fs *FS) create(ctx context.Context, dir *Node, name string, flags, mode uint32) (*Node, *Handle, error) {
	var c claimed
	var err error
	if atOnce := !fs.opts.Writeback && writes(flags); atOnce {
		if fs.opts.UseLocks {
			c, err = fs.claimName(ctx, dir, name, flags)
		}
		if err == nil && c.hold == nil && flags&syscall.O_EXCL != 0 {
			c.res, err = fs.reserveName(ctx, dir, name)
		}
	}
	if err == nil && c.hold == nil && c.res == nil {
		err = fs.vetName(ctx, dir, name)
	}
	if err != nil {
		return nil, nil, err
	}
	blob, err := fs.newBlob(0, nil)
	if err == nil {
		if err = fs.lockStill(ctx, dir); err == nil && (!dir.isCurrent() || fs.taken(dir, name)) {
			if err = davclient.ErrExists; !dir.isCurrent() {
				err = dir.goneError()
			}
			fs.mu.Unlock()
		}
		if err != nil {
			blob.Release()
		}
	}
	if err != nil {
		if path, held := c.hold.Path(); held {
			fs.withdraw(ctx, path, c)
		}
		return nil, nil, err
	}
	n := fs.addChild(dir, name, syscall.S_IFREG)
	if c.res != nil {
		n.res, n.onServer, n.placeholder = *c.res, true, true
	}
	h := fs.newHandle(n, flags)
	f := n.file
	f.hold, f.change = c.hold, fs.setMode(n, mode)
	f.markDirty(blob)
	var e *journal.Entry
	if !h.write {
		e, err = fs.submitSave(n, journal.Change{Awaited: !fs.opts.Writeback, Exclusive: !fs.opts.Writeback})
	} else {
		err = fs.logIfFull(fs.journal.Draft(blob, n.path(), n.ref()))
	}
	fs.mu.Unlock()
	if err == nil && e != nil && !fs.opts.Writeback {
		err = fs.journal.Wait(ctx, e)
	}
	if err != nil {
		h.Release(ctx)
		return nil, nil, err
	}
	return n, h, nil
}

// taken reports whether this mount has something of its own under the name. It is called with mu.
func (fs *FS) taken(dir *Node, name string) bool {
	p := dir.folder.children.get(name)
	return p != nil && p.current != nil && p.current.owned()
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
