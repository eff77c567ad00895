package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/locks"
)

const (
	// headSize is how much an open fetches. Reads then cannot fail on a small file that changes.
	headSize = 128 << 10
	// maxReopens bounds the tries at a file that keeps changing.
	maxReopens = 8
)

// Open opens a file. It returns ESTALE if the name now leads to another node. The kernel then looks
// the name up and tries only once more, which retry marks: that node is new enough, come what may.
func (fs *FS) Open(ctx context.Context, n *Node, flags uint32, retry bool) (h *Handle, err error) {
	addHandle := func() error {
		if !n.openable(retry) {
			return syscall.ESTALE
		}
		h = fs.newHandle(n, flags)
		return nil
	}
	if !writes(flags) {
		err = fs.withFile(n, func(*file) error {
			if err := fs.prepareToRead(ctx, n, retry); err != nil {
				return err
			}
			return fs.whenStable(ctx, []*Node{n}, addHandle)
		})
		return h, err
	}
	truncate := flags&syscall.O_TRUNC != 0
	err = fs.withFileLocked(ctx, n, func(*file) error {
		if err := fs.prepareToWrite(ctx, n, truncate, retry); err != nil {
			return err
		}
		if err := fs.whenStable(ctx, []*Node{n}, addHandle); err != nil || !truncate {
			return err
		}
		return fs.resize(ctx, n, 0)
	})
	if err != nil && h != nil {
		h.Release(ctx)
		return nil, err
	}
	return h, err
}

func (fs *FS) prepareToRead(ctx context.Context, n *Node, retry bool) error {
	err := fs.revalidate(ctx, n)
	newEnough := err == nil || retry && errors.Is(err, syscall.ESTALE)
	if !newEnough {
		return err
	}
	fs.prefetch(func(p *predictor) { p.openedFile(n) })
	return fs.fetchPresentHead(ctx, n, retry)
}

func (fs *FS) prepareToWrite(ctx context.Context, n *Node, truncate, retry bool) error {
	if err := fs.admit(ctx); err != nil {
		return err
	}
	if err := fs.lockToWrite(ctx, n, retry); err != nil {
		return err
	}
	needsNoBase := fs.client.Capabilities().ListsTrueLengths && get(fs, func() bool { return fs.patchable(n) })
	if truncate || needsNoBase {
		return nil
	}
	// With the base at hand, a conflict copy can be whole even if it is gone from the server.
	return fs.fetchPresentHead(ctx, n, retry)
}

// openable allows for a removed file being opened again through /proc.
func (n *Node) openable(retry bool) bool {
	if n.place.unlinked {
		return n.isOpen() && !n.place.removedUnseen
	}
	return n.isCurrent() || retry
}

func outdated(err error) bool {
	return errors.Is(err, davclient.ErrChanged) || errors.Is(err, davclient.ErrNotFound)
}

func staleIfOutdated(err error) error {
	if outdated(err) {
		return syscall.ESTALE
	}
	return err
}

// fetchPresentHead is fetchHead, but asks the server again after a version that it will not send.
func (fs *FS) fetchPresentHead(ctx context.Context, n *Node, retry bool) error {
	for try := 0; ; try++ {
		if err := fs.fetchHead(ctx, n); !outdated(err) || try == maxReopens {
			return err
		}
		seen, err := fs.look(ctx, n)
		if err == nil {
			fs.locked(func() { err = fs.applyStat(n, seen.res, seen.asked, retry) })
		}
		if err != nil {
			return err
		}
	}
}

// applyStat updates a node that is being opened or locked from the server's answer. If its name then
// leads elsewhere, insist moves the node to the new version all the same. It is called with mu.
func (fs *FS) applyStat(n *Node, res *davclient.Resource, asked time.Time, insist bool) error {
	p := n.place
	if p.parent.folder.children.get(p.name) == p {
		if insist && res != nil && n.isCurrent() && !n.owned() && len(n.file.handles) <= 1 && fs.kindOf(res) == n.kind && asked.After(n.checked) {
			fs.catchUp(n, *res, asked)
		}
		fs.learn(p.parent, p.name, res, asked)
	}
	switch {
	case n.isCurrent():
		return nil
	case insist && res == nil:
		return syscall.ENOENT
	case !insist || fs.kindOf(res) != n.kind:
		return syscall.ESTALE
	case !n.owned():
		fs.catchUp(n, *res, asked)
	}
	return nil
}

// catchUp moves a node to a new version although it is open. It is called with mu.
func (fs *FS) catchUp(n *Node, res davclient.Resource, asked time.Time) {
	if res.Version() != n.res.Version() {
		for h := range n.file.handles {
			h.outdated = true
		}
	}
	fs.adopt(n, res, asked)
}

// lockToWrite takes the write lock and then the server's present version, which the edit will be
// based on. It is called with the file's mutex.
func (fs *FS) lockToWrite(ctx context.Context, n *Node, retry bool) error {
	fs.mu.Lock()
	f := n.file
	_, held := f.hold.Path()
	upToDate, nothingToGain := held && n.saves == n.place.saves, n.owned() && !fs.mayLock()
	needless := upToDate || nothingToGain || !n.onServer || n.place.unlinked
	stale := !n.isCurrent() && !retry
	fs.mu.Unlock()
	if needless {
		return nil
	}
	if stale {
		return syscall.ESTALE
	}
	claimed, err := fs.claim(ctx, n, locks.Request{})
	if busy, ok := errors.AsType[*locks.BusyError](err); ok {
		fs.logger.Warn("cannot open for writing: someone else has the lock", "path", busy.Path, "owner", busy.Owner)
	}
	if err != nil {
		return fs.explain(ctx, n, 0, err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if err := fs.applyStat(n, claimed.res, claimed.asked, retry); err != nil {
		claimed.hold.Release()
		return err
	}
	f.hold.Release()
	f.hold = claimed.hold
	return nil
}

func (fs *FS) mayLock() bool { return fs.opts.UseLocks && fs.client.Capabilities().Locks }
