package vfs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/locks"
)

// Checkout locks a file or a whole folder until Checkin. This mount's programs can still write there.
func (fs *FS) Checkout(ctx context.Context, path string, shared bool) error {
	if fs.ReadOnly() {
		return syscall.EROFS
	}
	if !fs.opts.UseLocks {
		return errors.New("locks are turned off for this mount (use_locks=0)")
	}
	n, err := fs.walk(ctx, path)
	if err == nil {
		err = fs.ensureOnServer(ctx, n)
	}
	if err != nil {
		return err
	}
	if shared && !fs.client.Capabilities().SharedLocks {
		return fmt.Errorf("this server has no shared locks: %w", davclient.ErrUnsupported)
	}
	var hold *locks.Hold
	err = fs.onceAtServer(ctx, n, "", func(ctx context.Context, path string) (err error) {
		hold, err = fs.locks.Acquire(ctx, locks.Request{Path: path, Dir: n.folder != nil, Shared: shared, Required: true})
		return err
	})
	if err != nil {
		return err
	}
	if hold == nil {
		return fmt.Errorf("this server has no working locks: %w", davclient.ErrUnsupported)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.checkouts.add(n, shared, hold)
	fs.barrier = time.Now()
	return nil
}

// keepCheckouts locks a file that has just come to have a checked-out name. It is called with mu,
// before the file's own lock may go.
func (fs *FS) keepCheckouts(n *Node) {
	for _, c := range fs.checkouts.follow(n, fs.journal.NamePending) {
		var own *locks.Hold
		if n.file != nil {
			own = n.file.hold.Share()
		}
		fs.background(func() {
			defer own.Release()
			got, err := fs.claim(fs.ctx, n, locks.Request{Shared: c.shared, Required: true})
			if err != nil && fs.ctx.Err() == nil {
				fs.logger.Warn("cannot keep a replaced file checked out", "name", c.name, "err", err)
			}
			fs.locked(func() { fs.checkouts.renew(c, got.hold) })
		})
	}
}

// Checkin ends a Checkout, once what was changed under it is delivered. With force, it breaks
// other clients' locks on the path too, where the server permits.
func (fs *FS) Checkin(ctx context.Context, path string, force bool) error {
	err := fs.journal.SyncTree(ctx, path)
	fs.mu.Lock()
	hold, checkedOut := fs.checkouts.remove(path)
	fs.mu.Unlock()
	if checkedOut {
		hold.Finish(ctx)
		if !force || err != nil {
			return err
		}
	}
	found, err := fs.client.Locks(ctx, path)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(found, func(lock davclient.Lock) bool { return lock.Owner == fs.owner })
	switch {
	case len(others) == 0 && !checkedOut:
		return errors.New("it is not checked out")
	case !force:
		return fmt.Errorf("%w by %q; --force breaks the lock", davclient.ErrLocked, others[0].Owner)
	}
	return fs.breakLocks(ctx, path, others)
}

func (fs *FS) breakLocks(ctx context.Context, path string, others []davclient.Lock) error {
	for _, lock := range others {
		if lock.Token == "" {
			return fmt.Errorf("the server does not reveal the lock's token, so it cannot be broken: %w", davclient.ErrDenied)
		}
		if err := fs.client.Retry(ctx, func() error { return fs.client.Unlock(ctx, lock) }); err != nil {
			return err
		}
	}
	left, err := fs.client.Locks(ctx, path)
	if slices.ContainsFunc(left, func(lock davclient.Lock) bool {
		return slices.ContainsFunc(others, func(old davclient.Lock) bool { return old.Token == lock.Token })
	}) {
		return fmt.Errorf("the server did not let the lock be broken: %w", davclient.ErrDenied)
	}
	return err
}

// Locks returns the locks on a path and its direct members, and this mount's anywhere below it.
func (fs *FS) Locks(ctx context.Context, path string) ([]report.Lock, error) {
	n, err := fs.walk(ctx, path)
	if err != nil {
		return nil, err
	}
	discover := fs.client.Locks
	if n.folder != nil {
		discover = fs.client.MemberLocks
	}
	found, err := ask(ctx, fs, n, discover)
	if err != nil {
		return nil, err
	}
	var all []davclient.Lock
	for _, lock := range fs.locks.Held() {
		coversPath := lock.Deep && davpath.Within(path, lock.Path)
		if coversPath || davpath.Within(lock.Path, path) {
			all = append(all, lock)
		}
	}
	for _, lock := range found {
		if !slices.ContainsFunc(all, func(seen davclient.Lock) bool {
			if lock.Token != "" {
				return seen.Token == lock.Token
			}
			return seen.Path == lock.Path && seen.Owner == lock.Owner
		}) {
			all = append(all, lock)
		}
	}
	return fs.describeLocks(all), nil
}

func (fs *FS) describeLocks(found []davclient.Lock) []report.Lock {
	described := []report.Lock{}
	for _, lock := range found {
		each := report.Lock{Path: lock.Path, Owner: lock.Owner, Shared: lock.Shared, Deep: lock.Deep, Ours: lock.Owner == fs.owner}
		if lock.Timeout > 0 {
			each.Expires = time.Now().Add(lock.Timeout)
		}
		described = append(described, each)
	}
	slices.SortStableFunc(described, func(a, b report.Lock) int { return strings.Compare(a.Path, b.Path) })
	return described
}

// checkouts are the locks that the user has asked for. They follow names, so FS.mu guards them.
type checkouts struct{ all []*checkout }

// checkout is a lock on a folder or, if name is set, on whatever file has that name in it:
// editors save by replacing the file.
type checkout struct {
	dirName
	shared bool
	hold   *locks.Hold
}

func (s *checkouts) add(n *Node, shared bool, hold *locks.Hold) {
	at := dirName{dir: n}
	if n.folder == nil {
		at = n.dirName()
	}
	s.all = append(s.all, &checkout{at, shared, hold})
}

func (s *checkouts) remove(path string) (hold *locks.Hold, found bool) {
	for i, c := range s.all {
		if c.path() == path {
			s.all = slices.Delete(s.all, i, i+1)
			return c.hold, true
		}
	}
	return nil, false
}

// follow is told that a change to n has ended. It releases the locks that have left their names,
// and returns the check-outs whose name n now has, to be renewed.
func (s *checkouts) follow(n *Node, namePending func(path string) bool) (unlocked []*checkout) {
	for _, c := range s.all {
		path, held := c.hold.Path()
		inPlace := held && (path == c.path() || namePending(path))
		if c.name == "" || n.folder != nil || inPlace {
			continue
		}
		c.hold.Release()
		c.hold = nil
		if n.isCurrent() && n.onServer && n.dirName() == c.dirName {
			unlocked = append(unlocked, c)
		}
	}
	return unlocked
}

// renew gives a check-out its new lock, unless it has ended meanwhile.
func (s *checkouts) renew(c *checkout, hold *locks.Hold) {
	if slices.Contains(s.all, c) {
		c.hold, hold = hold, c.hold
	}
	hold.Release()
}
