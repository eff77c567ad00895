package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/prefetch"
	"github.com/davfs/davfs/locks"
)

const (
	// headSize is how much an open fetches. Reads then cannot fail on a small file that changes.
	headSize = prefetch.Head
	// maxReopens bounds the tries at a file that keeps changing.
	maxReopens = 8
)

// Open opens a file. It returns ESTALE if the name now leads to another node. The kernel then looks
// the name up and tries only once more, which retry marks: that node is new enough, come what may.
func (fs *FS) Open(ctx context.Context, n *Node, flags uint32, retry bool) (h *Handle, err error) {
	addHandle := func() error {
		if retry && writes(flags) {
			fs.reinstate(n)
		}
		if !n.openable(retry && !writes(flags)) {
			return syscall.ESTALE
		}
		if h = fs.newHandle(n, flags); h.write {
			h.batch = batchOf(ctx)
		}
		if fs.follows(n) {
			fs.forgetAttrs(n) // which a lookup gave it for longer
		}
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
	fs.locked(func() { fs.noteOpening(n) })
	err := fs.revalidate(ctx, n)
	newEnough := err == nil || retry && errors.Is(err, syscall.ESTALE)
	if !newEnough {
		return err
	}
	return fs.checkVersion(ctx, n, retry, true)
}

func (fs *FS) prepareToWrite(ctx context.Context, n *Node, truncate, retry bool) error {
	if err := fs.admit(ctx); err != nil {
		return err
	}
	if err := fs.awaitQueuedCreation(ctx, n); err != nil {
		return err
	}
	if err := fs.lockToWrite(ctx, n, retry); err != nil {
		return err
	}
	needsNoBase := fs.client.Capabilities().ListsTrueLengths && fs.patchable(n)
	// With the base at hand, a conflict copy can be whole even if it is gone from the server.
	return fs.checkVersion(ctx, n, retry, !truncate && !needsNoBase)
}

// reinstate gives a node that has caught up with the server its name back, unless another is being
// written to there: the two would conflict. It is called with mu.
func (fs *FS) reinstate(n *Node) {
	p, rival := n.place, n.place.current
	rivalWrites := rival != nil && (rival.owned() || rival.file != nil && rival.file.writers > 0)
	if rival != n && p.inTree() && !n.owned() && n.saves == p.saves && !rivalWrites {
		p.current = n
		fs.forgetAttrs(rival)
	}
}

// openable allows for a removed file being opened again through /proc.
func (n *Node) openable(anyVersion bool) bool {
	if n.place.unlinked {
		return n.isOpen() && !n.place.removedUnseen
	}
	return n.isCurrent() || anyVersion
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

// checkVersion sees that the server still has n's content, and may fetch the head of it. If it has
// not, the server is asked what it has instead; see applyStat for insist.
func (fs *FS) checkVersion(ctx context.Context, n *Node, insist, head bool) error {
	for try := 0; ; try++ {
		err := fs.compareUnsettled(ctx, n)
		if fs.away() {
			fs.locked(func() { fs.fallBack(n) })
			fs.reviveYoung(ctx, n)
		}
		if err == nil && head {
			err = fs.fetchHead(ctx, n)
		}
		if err == nil && head && fs.opts.FollowAppends {
			err = ignoreAway(fs.unlessAway(ctx, func(ctx context.Context) error { return fs.holdEnd(ctx, n) }))
		}
		if !outdated(err) || try == maxReopens {
			return err
		}
		seen, err := fs.look(ctx, n, "")
		if err == nil {
			fs.locked(func() { err = fs.applyStat(n, seen.res, seen.asked, insist) })
		}
		if err != nil {
			return err
		}
	}
}

// compareUnsettled returns ErrChanged if n's content has changed under the same tag, date and size.
func (fs *FS) compareUnsettled(ctx context.Context, n *Node) error {
	fs.mu.Lock()
	res, asOf, needless := n.res, n.checked, n.match == matches || n.owned() || n.place.unlinked
	fs.mu.Unlock()
	if needless {
		return nil
	}
	var same bool
	err := fs.unlessAway(ctx, func(ctx context.Context) (err error) {
		same, err = ask(ctx, fs, n, func(ctx context.Context, path string) (bool, error) { return fs.client.Unchanged(ctx, path, res) })
		return err
	})
	fs.mu.Lock()
	defer fs.mu.Unlock()
	switch {
	case errors.Is(err, errAway):
		return nil
	case err == nil && !same:
		n.match, err = differs, davclient.ErrChanged
	case err == nil && n.checked.Equal(asOf):
		n.match = matches
	}
	return err
}

// applyStat updates a node that is being opened or locked from the server's answer. If its name then
// leads elsewhere, insist moves the node to the new version all the same. It is called with mu.
func (fs *FS) applyStat(n *Node, res *davclient.Resource, asked time.Time, insist bool) error {
	p := n.place
	if p.inTree() {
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
	if n.contentDiffers(res) {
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
	var claimed claimed
	err := fs.unlessOffline(ctx, func(ctx context.Context) (err error) {
		claimed, err = fs.claim(ctx, n, locks.Request{})
		return err
	})
	if errors.Is(err, errAway) {
		return nil // the save is conditional on the version that we have
	}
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
