package vfs

import (
	"context"
	"errors"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/locks"
)

// claimed is a lock, which is nil where there are none, and the file as it was under it.
type claimed struct {
	hold  *locks.Hold
	res   *davclient.Resource
	asked time.Time
}

// claim locks a file that is believed to exist. If it does not, the result has no lock and no resource.
// It fills in the request's path.
func (fs *FS) claim(ctx context.Context, n *Node, req locks.Request) (c claimed, err error) {
	err = fs.atServer(ctx, n, "", func(ctx context.Context, path string) (err error) {
		c.hold.Release() // of a try that a rename overtook
		c, req.Path = claimed{}, path
		release := fs.journal.Fence(path)
		defer release()
		if fs.moved(dirName{dir: n}, path) {
			return errOvertaken
		}
		fs.mu.Lock()
		known, reserved, unlinked := n.res, n.isNew(), n.place.unlinked
		recent := n.owned() || time.Since(n.checked) < fs.opts.FileRefresh
		fs.mu.Unlock()
		// Locking a name that has been removed would bring it back, empty.
		if unlinked {
			return davclient.ErrNotFound
		}
		if !recent && fs.mayLock() {
			if _, err := fs.client.Stat(ctx, path); err != nil {
				return err
			}
		}
		c, err = fs.lockAndLook(ctx, req)
		release()
		if err != nil || c.hold == nil || reserved {
			return err
		}
		unfamiliar := c.res == nil || c.res.Placeholder || c.res.Version() != known.Version()
		if c.vacant() && unfamiliar {
			fs.withdraw(ctx, path, c)
			c.hold, c.res = nil, nil
		}
		return nil
	})
	if err != nil {
		c.hold.Release()
		c = claimed{asked: time.Now()}
	}
	if errors.Is(err, davclient.ErrNotFound) {
		err = nil
	}
	return c, err
}

// look is claim without the lock, for n or a name in it.
func (fs *FS) look(ctx context.Context, n *Node, name string) (c claimed, err error) {
	err = fs.atServer(ctx, n, name, func(ctx context.Context, path string) (err error) {
		c.asked = time.Now()
		c.res, err = fs.stat(ctx, path)
		return err
	})
	return c, err
}

func (fs *FS) lockAndLook(ctx context.Context, req locks.Request) (c claimed, err error) {
	if fs.opts.UseLocks && !fs.ReadOnly() {
		// Some servers lock only what exists. The look tells whether that is the trouble.
		c.hold, err = fs.locks.Acquire(ctx, req)
		if err != nil && !errors.Is(err, davclient.ErrNotFound) {
			return c, err
		}
	}
	c.asked = time.Now()
	if c.hold != nil && c.hold.Reserved {
		c.res = &davclient.Resource{Placeholder: true}
		return c, nil
	}
	c.res, err = fs.stat(ctx, req.Path)
	if err != nil {
		c.hold.Release()
		return claimed{}, err
	}
	return c, nil
}

// vacant reports whether the name was free until the lock was taken.
func (c claimed) vacant() bool {
	if c.res == nil || c.hold == nil {
		return c.res == nil
	}
	madeByLock := c.hold.Created && c.res.Size == 0 && !c.res.Dir
	return c.res.Placeholder || madeByLock
}

// withdraw removes the empty file that a lock has made and nobody wants, and releases the lock.
func (fs *FS) withdraw(ctx context.Context, path string, c claimed) {
	id := fs.journal.NewFile()
	change := journal.Change{Op: journal.Remove, File: id, Path: path, Target: journal.Ref{File: id, Version: c.res, Placeholder: true}, Awaited: true}
	change.Done = func(journal.Result) { c.hold.Release() }
	e, err := fs.journal.Submit(change)
	if err != nil {
		c.hold.Release()
		return
	}
	_ = fs.journal.Wait(ctx, e) // at worst an empty file stays
}

// lockLate locks a new file that has reached the server while it is still open for writing.
func (fs *FS) lockLate(n *Node) {
	_ = fs.withFileLocked(fs.ctx, n, func(f *file) error {
		if !get(fs, n.wantsLock) {
			return nil
		}
		c, err := fs.claim(fs.ctx, n, locks.Request{})
		fs.locked(func() { f.hold = c.hold })
		return err
	})
}

func (n *Node) wantsLock() bool { return n.file.writers > 0 && !n.writeLocked() && n.isCurrent() }
