package vfs

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/locks"
)

const (
	// releaseLag is how long the kernel's word that a descriptor is closed may trail the next call.
	releaseLag = 100 * time.Millisecond
	// pollPause is the mean time between rounds of tries at another machine's lock.
	pollPause = 100 * time.Millisecond
)

func (h *Handle) lockSet() *lockSet {
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	if h.place.locks == nil {
		h.place.locks = &lockSet{mutex: make(ctxMutex, 1), changed: make(chan struct{})}
	}
	return h.place.locks
}

// TestLock returns a lock that stands in the way of l, or nil.
func (h *Handle) TestLock(ctx context.Context, l filelock.Lock) (*filelock.Lock, error) {
	fs, s := h.fs, h.lockSet()
	fs.mu.Lock()
	found := s.held.Conflict(l)
	ours := s.exclusive || h.file.hold != nil || !h.node.onServer || h.place.unlinked
	fs.mu.Unlock()
	if found != nil || ours || !fs.mayLock() || fs.ReadOnly() {
		return found, nil
	}
	var remote []davclient.Lock
	err := ignoreAway(fs.unlessOffline(ctx, func(ctx context.Context) (err error) {
		remote, err = ask(ctx, fs, h.node, fs.client.Locks)
		return err
	}))
	for _, lock := range remote {
		if excludes := l.Exclusive || !lock.Shared; excludes && lock.Owner != fs.owner {
			found = &filelock.Lock{End: 1<<63 - 1, Exclusive: !lock.Shared}
		}
	}
	if errors.Is(err, davclient.ErrNotFound) {
		err = nil
	}
	return found, err
}

// Lock takes a file lock, and brings the file up to date. If interrupt is nil it returns EAGAIN
// rather than wait; otherwise it waits until that is closed.
func (h *Handle) Lock(ctx context.Context, l filelock.Lock, interrupt <-chan struct{}) error {
	s := h.lockSet()
	if l.Flock {
		// As on a local disk, changing a flock's kind gives it up first, so two such changes cannot deadlock.
		h.dropLocks(ctx, func(old heldLock) bool { return old.Flock && old.Owner == l.Owner && l.Exclusive && !old.Exclusive })
	}
	grace := time.Now().Add(releaseLag)
	for {
		var changed <-chan struct{}
		err := h.fs.call(func() (err error) {
			changed, err = h.tryLock(ctx, s, l)
			return err
		})
		var pause <-chan time.Time
		mayBeClosed := changed != nil && time.Now().Before(grace) && (l.Flock || get(h.fs, s.outlastsAClose))
		switch {
		case !errors.Is(err, syscall.EAGAIN):
			return err
		case interrupt == nil && !mayBeClosed:
			return err
		case interrupt == nil:
			pause = time.After(time.Until(grace))
		case changed == nil:
			pause = time.After(rand.N(2 * pollPause)) //nolint:gosec // jitter
		}
		select {
		case <-changed:
		case <-pause:
		case <-h.fs.ctx.Done():
		case <-interrupt:
			return syscall.EINTR
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tryLock returns EAGAIN for a conflict, and for one within the mount a channel to wait on.
func (h *Handle) tryLock(ctx context.Context, s *lockSet, l filelock.Lock) (changed <-chan struct{}, err error) {
	fs := h.fs
	if err := s.mutex.lock(ctx); err != nil {
		return nil, err
	}
	defer s.mutex.unlock()
	fs.mu.Lock()
	blocked, weakens, changed := s.held.Conflict(l) != nil, s.held.Weakens(l), s.changed
	fs.mu.Unlock()
	if blocked {
		return changed, syscall.EAGAIN
	}
	if weakens {
		err = h.deliverLocked(ctx)
	} else {
		// Offline the lock is local, and what is saved under it is conditional like any other save.
		err = ignoreAway(fs.unlessOffline(ctx, func(ctx context.Context) error { return h.claimFor(ctx, s, l.Exclusive) }))
	}
	if errors.Is(err, davclient.ErrLocked) {
		err = syscall.EAGAIN
	}
	if err != nil {
		return nil, err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	s.held.Add(l, h)
	s.announce()
	return nil, nil
}

// claimFor takes the server's lock if the set needs it, and moves the handle to the version under it.
func (h *Handle) claimFor(ctx context.Context, s *lockSet, exclusive bool) error {
	fs, n := h.fs, h.node
	reused := h.reuseLock(s, exclusive)
	if reused {
		return nil
	}
	if err := fs.ensureOnServer(ctx, n); err != nil {
		return err
	}
	c, err := fs.claim(ctx, n, locks.Request{Shared: !exclusive, Required: true})
	if errors.Is(err, davclient.ErrDenied) {
		c, err = fs.look(ctx, n, "") // on a read-only share the lock stays local
	}
	if err != nil {
		return err
	}
	// A file that is gone can still be locked, as on a local disk.
	fs.locked(func() { _ = fs.applyStat(n, c.res, c.asked, true) })
	err = fs.checkVersion(ctx, n, true, false)
	if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ESTALE) {
		c.hold.Release()
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	s.setHold(c.hold, exclusive)
	// What the lock guards may be in other files: a database's journal, or the data beside a lock file.
	h.outdated, fs.barrier = false, time.Now()
	return nil
}

// reuseLock is claimFor where that takes no request, and reports whether it is so.
func (h *Handle) reuseLock(s *lockSet, exclusive bool) bool {
	fs, n := h.fs, h.node
	fs.mu.Lock()
	defer fs.mu.Unlock()
	upToDate := n.saves == n.place.saves && cmp.Or(n.place.current, n).res.Version() == n.res.Version()
	strongEnough := s.exclusive || !exclusive
	_, writeLocked := h.file.hold.Path()
	switch {
	case n.place.unlinked, upToDate && s.claimed && strongEnough:
	case upToDate && writeLocked:
		s.setHold(h.file.hold.Share(), true)
		if !fs.barrier.After(h.opened) {
			fs.barrier = time.Now()
		}
	default:
		return false
	}
	h.outdated = false
	return true
}

// Unlock releases the owner's locks in a range, after delivering the changes made under them.
func (h *Handle) Unlock(ctx context.Context, l filelock.Lock) error {
	return h.unlock(ctx, func(old heldLock) bool { return old.Owner == l.Owner && old.Overlaps(l) }, func(s *lockSet) { s.held.Clear(l) })
}

// DropOwner releases a process's fcntl locks, as its close of any descriptor does.
func (h *Handle) DropOwner(ctx context.Context, owner uint64) {
	h.fs.locked(func() { h.lastClose = time.Now() })
	h.dropLocks(ctx, func(l heldLock) bool { return !l.Flock && l.Owner == owner })
}

func (h *Handle) dropLocks(ctx context.Context, match func(heldLock) bool) {
	// A refused save has been reported by close, or is kept.
	_ = h.unlock(ctx, match, func(s *lockSet) { s.held = slices.DeleteFunc(s.held, match) })
}

func (h *Handle) unlock(ctx context.Context, match func(heldLock) bool, remove func(*lockSet)) error {
	fs := h.fs
	fs.mu.Lock()
	s := h.place.locks
	held := s != nil && slices.ContainsFunc(s.held, match)
	wrote := held && slices.ContainsFunc(s.held, func(l heldLock) bool { return l.Exclusive && match(l) })
	fs.mu.Unlock()
	if !held {
		return nil
	}
	var err error
	if wrote {
		err = h.deliverLocked(ctx)
	}
	// The lock goes even if its owner is being killed.
	if s.mutex.lock(fs.ctx) != nil {
		return err
	}
	defer s.mutex.unlock()
	fs.mu.Lock()
	remove(s)
	s.announce()
	var hold *locks.Hold
	if len(s.held) == 0 {
		hold, s.hold, s.claimed, s.exclusive = s.hold, nil, false, false
	}
	fs.mu.Unlock()
	if fs.away() {
		hold.Release()
	} else {
		hold.Finish(ctx)
	}
	return err
}

// deliverLocked sends what the next holder of the lock must see: the file, and what has been
// queued beside it.
func (h *Handle) deliverLocked(ctx context.Context) error {
	fs, n := h.fs, h.node
	fs.mu.Lock()
	unsaved, dir := h.file.state == dirty || n.pending > 0, n.place.parent
	fs.mu.Unlock()
	err := fs.unlessOffline(ctx, func(ctx context.Context) (err error) {
		if unsaved {
			err = fs.save(ctx, n, true)
		}
		if err == nil {
			err = fs.SyncDir(ctx, dir)
		}
		return err
	})
	if errors.Is(err, errAway) && unsaved {
		return fs.save(ctx, n, false)
	}
	return ignoreAway(err)
}
