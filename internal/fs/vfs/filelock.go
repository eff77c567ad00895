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
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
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
	h.files.tree.mu.Lock()
	defer h.files.tree.mu.Unlock()
	if h.dentry.locks == nil {
		h.dentry.locks = &lockSet{mutex: make(call.Mutex, 1), changed: make(chan struct{})}
	}
	return h.dentry.locks
}

// TestLock returns a lock that stands in the way of l, or nil.
func (h *Handle) TestLock(ctx context.Context, l filelock.Lock) (*filelock.Lock, error) {
	s, set := h.files, h.lockSet()
	s.tree.mu.Lock()
	found := set.held.Conflict(l)
	ours := set.exclusive || h.file.hold != nil || !h.node.onServer() || h.dentry.removal != notRemoved
	s.tree.mu.Unlock()
	if found != nil || ours || !s.locker.available() || s.calls.ReadOnly.Load() {
		return found, nil
	}
	var remote []davclient.Lock
	err := call.IgnoreAway(s.calls.UnlessOffline(ctx, func(ctx context.Context) (err error) {
		remote, err = ask(ctx, s.resolver, h.node, s.client.Locks)
		return err
	}))
	for _, lock := range remote {
		if excludes := l.Exclusive || !lock.Shared; excludes && !s.locker.table.Owns(lock) {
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
	set := h.lockSet()
	if l.Flock {
		// As on a local disk, changing a flock's kind gives it up first, so two such changes cannot deadlock.
		h.dropLocks(ctx, func(old heldLock) bool { return old.Flock && old.Owner == l.Owner && l.Exclusive && !old.Exclusive })
	}
	grace := time.Now().Add(releaseLag)
	for {
		var changed <-chan struct{}
		err := h.files.calls.Run(func() (err error) {
			changed, err = h.tryLock(ctx, set, l)
			return err
		})
		var pause <-chan time.Time
		mayBeClosed := changed != nil && time.Now().Before(grace) && (l.Flock || get(h.files.tree, set.outlastsAClose))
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
		case <-h.files.calls.Context().Done():
		case <-interrupt:
			return syscall.EINTR
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tryLock returns EAGAIN for a conflict, and for one within the mount a channel to wait on.
func (h *Handle) tryLock(ctx context.Context, set *lockSet, l filelock.Lock) (changed <-chan struct{}, err error) {
	s := h.files
	if err := set.mutex.Lock(ctx); err != nil {
		return nil, err
	}
	defer set.mutex.Unlock()
	s.tree.mu.Lock()
	blocked, weakens, changed := set.held.Conflict(l) != nil, set.held.Weakens(l), set.changed
	s.tree.mu.Unlock()
	if blocked {
		return changed, syscall.EAGAIN
	}
	if weakens {
		err = h.deliverLocked(ctx)
	} else {
		// Offline the lock is local, and what is saved under it is conditional like any other save.
		err = call.IgnoreAway(s.calls.UnlessOffline(ctx, func(ctx context.Context) error { return h.lockOnServer(ctx, set, l.Exclusive) }))
	}
	if errors.Is(err, davclient.ErrLocked) {
		err = syscall.EAGAIN
	}
	if err != nil {
		return nil, err
	}
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	set.held.Add(l, h)
	set.announce()
	return nil, nil
}

// lockOnServer takes the server's lock if the set needs it, and moves the handle to the version under it.
func (h *Handle) lockOnServer(ctx context.Context, set *lockSet, exclusive bool) error {
	s, n := h.files, h.node
	reused := h.reuseLock(set, exclusive)
	if reused {
		return nil
	}
	if err := s.deliverNew(ctx, n); err != nil {
		return err
	}
	c, err := s.locker.lockExisting(ctx, n, locks.Request{Shared: !exclusive, Required: true})
	if errors.Is(err, davclient.ErrDenied) {
		c.sighting, err = s.resolver.look(ctx, itself(n)) // on a read-only share the lock stays local
	}
	if err != nil {
		return err
	}
	// A file that is gone can still be locked, as on a local disk.
	s.tree.locked(func() { _ = s.tree.applySighting(n, c.sighting, true) })
	err = s.checkVersion(ctx, n, h.file, true, false)
	if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ESTALE) {
		c.hold.Release()
		return err
	}
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	set.setHold(c.hold, exclusive)
	// What the lock guards may be in other files: a database's journal, or the data beside a lock file.
	h.outdated.Store(false)
	s.tree.lastLock = time.Now()
	return nil
}

// reuseLock is lockOnServer where that takes no request, and reports whether it is so.
func (h *Handle) reuseLock(set *lockSet, exclusive bool) bool {
	s, n := h.files, h.node
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	upToDate := n.saves == n.dentry.saves && n.compare(cmp.Or(n.dentry.current, n).res) != version.Different
	strongEnough := set.exclusive || !exclusive
	_, writeLocked := h.file.hold.Path()
	switch {
	case n.removed(), upToDate && set.asked && strongEnough:
	case upToDate && writeLocked:
		set.setHold(h.file.hold.Share(), true)
		if !s.tree.lastLock.After(h.opened) {
			s.tree.lastLock = time.Now()
		}
	default:
		return false
	}
	h.outdated.Store(false)
	return true
}

// Unlock releases the owner's locks in a range, after delivering the changes made under them.
func (h *Handle) Unlock(ctx context.Context, l filelock.Lock) error {
	return h.unlock(ctx, func(old heldLock) bool { return old.Owner == l.Owner && old.Overlaps(l) }, func(set *lockSet) { set.held.Clear(l) })
}

// DropOwner releases a process's fcntl locks, as its close of any descriptor does.
func (h *Handle) DropOwner(ctx context.Context, owner uint64) {
	h.locked(func() { h.lastClose = time.Now() })
	h.dropLocks(ctx, func(l heldLock) bool { return !l.Flock && l.Owner == owner })
}

func (h *Handle) dropLocks(ctx context.Context, match func(heldLock) bool) {
	// A refused save has been reported by close, or is kept.
	_ = h.unlock(ctx, match, func(set *lockSet) { set.held = slices.DeleteFunc(set.held, match) })
}

func (h *Handle) unlock(ctx context.Context, match func(heldLock) bool, remove func(*lockSet)) error {
	s := h.files
	s.tree.mu.Lock()
	set := h.dentry.locks
	held := set != nil && slices.ContainsFunc(set.held, match)
	wrote := held && slices.ContainsFunc(set.held, func(l heldLock) bool { return l.Exclusive && match(l) })
	s.tree.mu.Unlock()
	if !held {
		return nil
	}
	var err error
	if wrote {
		err = h.deliverLocked(ctx)
	}
	// The lock goes even if its owner is being killed.
	if set.mutex.Lock(s.calls.Context()) != nil {
		return err
	}
	defer set.mutex.Unlock()
	s.tree.mu.Lock()
	remove(set)
	set.announce()
	var hold *locks.Hold
	if len(set.held) == 0 {
		hold, set.hold, set.asked, set.exclusive = set.hold, nil, false, false
	}
	s.tree.mu.Unlock()
	if s.calls.Away() {
		hold.Release()
	} else {
		hold.Finish(ctx)
	}
	return err
}

// deliverLocked sends what the next holder of the lock must see: the file, and what has been
// queued beside it.
func (h *Handle) deliverLocked(ctx context.Context) error {
	s, n := h.files, h.node
	s.tree.mu.Lock()
	unsaved, dir := h.file.State() == content.Dirty || n.pending > 0, n.dentry.parent
	s.tree.mu.Unlock()
	err := s.calls.UnlessOffline(ctx, func(ctx context.Context) (err error) {
		if unsaved {
			err = s.save(ctx, n, true)
		}
		if err == nil {
			err = s.queue.syncDir(ctx, dir)
		}
		return err
	})
	if errors.Is(err, call.ErrAway) && unsaved {
		return s.save(ctx, n, false)
	}
	return call.IgnoreAway(err)
}
