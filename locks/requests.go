package locks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
)

// BusyError means that someone else holds a lock. It matches davclient.ErrLocked.
type BusyError struct {
	Path string
	// Owner is as the server gives it, and may be empty.
	Owner string
}

func (e *BusyError) Error() string {
	if e.Owner == "" {
		return fmt.Sprintf("%q is locked by someone else", e.Path)
	}
	return fmt.Sprintf("%q is locked by %q", e.Path, e.Owner)
}

func (e *BusyError) Unwrap() error { return davclient.ErrLocked }

// Patiently repeats attempt for most of a second while it meets a lock: servers lock files briefly
// for their own purposes, and another mount's release trails its close.
func Patiently(ctx context.Context, attempt func() error) error {
	for pause := 20 * time.Millisecond; ; pause *= 2 {
		err := attempt()
		if partial := new(*davclient.MultiError); !errors.Is(err, davclient.ErrLocked) || errors.As(err, partial) || pause > 400*time.Millisecond {
			return err
		}
		select {
		case <-time.After(pause + rand.N(pause/2)): //nolint:gosec // jitter
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

const via = " via "

// Owns reports whether a lock that the server lists is this table's.
func (t *Table) Owns(lock davclient.Lock) bool {
	return lock.Owner == t.opts.Owner || t.takenFor(lock) != ""
}

func (t *Table) takenFor(lock davclient.Lock) string {
	if name, ours := strings.CutSuffix(lock.Owner, via+t.opts.Owner); ours {
		return name
	}
	return ""
}

// The methods below make requests, and are called with the entry's turn.

func (t *Table) lock(ctx context.Context, e *entry, req Request) (created, reserved bool, err error) {
	want, _ := t.view(e)
	want.Token, want.Owner, want.Timeout = "", t.opts.Owner, t.opts.Timeout
	if req.For != "" {
		want.Owner = req.For + via + want.Owner
	}
	want.Shared = req.Shared && t.client.Capabilities().SharedLocks
	t.opts.Record(want, true)
	var got davclient.Lock
	var unanswered bool
	err = Patiently(ctx, func() error {
		return t.client.Retry(ctx, func() error {
			if unanswered {
				var err error
				if got, _, err = t.discover(ctx, want.Path); err != nil || got.Token != "" {
					created = err == nil && req.New
					return err
				}
			}
			var err error
			got, created, reserved, err = t.ask(ctx, want, e.dir, req.New)
			unanswered = unanswered || davclient.MayHaveActed(err) || ctx.Err() != nil
			return err
		})
	})
	if errors.Is(err, davclient.ErrLocked) {
		var other string
		if got, other, _ = t.discover(ctx, want.Path); got.Token != "" {
			err = nil
		} else if partial := new(*davclient.MultiError); !errors.As(err, partial) {
			err = &BusyError{Path: want.Path, Owner: other}
		}
	}
	switch {
	case err == nil:
		got.Path, got.Owner, got.Deep = want.Path, want.Owner, want.Deep
		t.granted(e, got)
	case unanswered && !errors.Is(err, davclient.ErrLocked):
		t.mu.Lock()
		e.uncertain = true
		t.mu.Unlock()
	default:
		t.opts.Record(want, false)
	}
	return created, reserved, err
}

// ask tries for the best kind of lock that the server has.
func (t *Table) ask(ctx context.Context, want davclient.Lock, dir, isNew bool) (got davclient.Lock, created, reserved bool, err error) {
	if isNew && t.client.Capabilities().LocksNewNames {
		if got, err = t.client.LockNew(ctx, want); err == nil || t.client.Capabilities().LocksNewNames {
			return got, false, err == nil, err
		}
	}
	if got, created, err = t.client.Lock(ctx, want, dir); want.Shared && errors.Is(err, davclient.ErrUnsupported) {
		want.Shared = false
		got, created, err = t.client.Lock(ctx, want, dir)
	}
	return got, created, false, err
}

// discover asks who has locked path. It returns our lock, if there is one, and another's owner.
func (t *Table) discover(ctx context.Context, path string) (ours davclient.Lock, other string, err error) {
	found, err := t.client.Locks(ctx, path)
	if errors.Is(err, davclient.ErrUnreachable) || ctx.Err() != nil {
		return ours, "", err
	}
	for _, lock := range found {
		if !t.Owns(lock) {
			other = lock.Owner
		} else if lock.Path == path {
			ours = lock
		}
	}
	return ours, other, nil
}

// recover finds out what became of a lock whose request was never answered, or was made by an
// earlier process, which may have recorded its token.
func (t *Table) recover(e *entry, token string) {
	lock, _ := t.view(e)
	if lock.Token = cmp.Or(lock.Token, token); lock.Token != "" {
		lock.Owner, lock.Timeout = t.opts.Owner, time.Second // unknown: refresh soon
		t.granted(e, lock)
		return
	}
	ours, _, err := t.discover(t.ctx, lock.Path)
	switch {
	case err != nil:
		t.mu.Lock()
		e.uncertain = true
		t.mu.Unlock()
	case ours.Token != "":
		t.granted(e, ours)
	default:
		t.gone(e)
	}
}

func (t *Table) granted(e *entry, lock davclient.Lock) {
	t.mu.Lock()
	known := e.lock.Token == lock.Token
	e.lock, e.renewed, e.uncertain, e.failedReleases = lock, time.Now(), false, 0
	if !known || e.taken.IsZero() {
		e.taken = e.renewed
	}
	if lock.Timeout > 0 {
		t.later(e, lock.Timeout/2)
	}
	t.mu.Unlock()
	if !known {
		t.opts.Record(lock, true)
	}
}

func (t *Table) gone(e *entry) {
	t.mu.Lock()
	lock := e.lock
	e.lock.Token, e.uncertain, e.failedReleases = "", false, 0
	e.stopTimer()
	t.mu.Unlock()
	t.opts.Record(lock, false)
}

// errStillHeld means that the server fails to release a lock, which it may or may not still have.
var errStillHeld = errors.New("the server fails to release the lock")

func (t *Table) unlock(ctx context.Context, e *entry) error {
	lock, _ := t.view(e)
	if lock.Token == "" {
		return nil
	}
	err := t.askToRelease(ctx, lock)
	if err == nil {
		t.gone(e)
	} else if errors.Is(err, errStillHeld) {
		t.mu.Lock()
		defer t.mu.Unlock()
		e.failedReleases++
	}
	return err
}

// askToRelease waits out an outage, but not a server that fails this one request: it is a clean-up.
func (t *Table) askToRelease(ctx context.Context, lock davclient.Lock) error {
	const mostTries = 3
	tries := 0
	err := t.client.Retry(ctx, func() error {
		err := t.client.Unlock(ctx, lock)
		if _, answered := errors.AsType[*davclient.StatusError](err); answered && davclient.IsTransient(err) {
			if tries++; tries == mostTries {
				return fmt.Errorf("%w (%s)", errStillHeld, err.Error())
			}
		}
		return err
	})
	if errors.Is(err, davclient.ErrUnsupported) {
		// The lock stays until it runs out, and until then our changes need its token.
		t.giveUp(err)
		return err
	}
	if errors.Is(err, errStillHeld) || errors.Is(err, davclient.ErrUnreachable) || ctx.Err() != nil {
		return err
	}
	return nil
}

// retake replaces a lock that is needed and that the server no longer has. One that was never
// granted, and so has no owner, is left to Acquire.
func (t *Table) retake(ctx context.Context, e *entry) {
	lock, needed := t.view(e)
	if !needed || lock.Token != "" || lock.Owner == "" {
		return
	}
	// Locking a name that someone has removed would bring it back, empty.
	if _, err := t.client.Stat(ctx, lock.Path); errors.Is(err, davclient.ErrNotFound) {
		return
	}
	if _, _, err := t.lock(ctx, e, Request{Shared: lock.Shared, For: t.takenFor(lock)}); err != nil && ctx.Err() == nil {
		t.opts.Logger.Warn("lost a lock and could not take it again", "path", lock.Path, "err", err)
		t.mu.Lock()
		t.later(e, retryPause)
		t.mu.Unlock()
	}
}

// refresh extends the lock, or replaces it if it has run out.
func (t *Table) refresh(ctx context.Context, e *entry) error {
	lock, _ := t.view(e)
	if lock.Token != "" {
		ask := lock
		head := t.headStart(e)
		ask.Timeout = t.opts.Timeout + head
		var got davclient.Lock
		err := t.client.Retry(ctx, func() (err error) {
			got, err = t.client.Refresh(ctx, ask)
			return err
		})
		if err == nil {
			if lock.Timeout = got.Timeout; got.Timeout >= ask.Timeout {
				lock.Timeout -= head
			} else if got.Timeout > 0 {
				t.noteShortRefresh()
			}
			t.granted(e, lock)
			return nil
		}
		if errors.Is(err, davclient.ErrPrecondition) {
			t.noteLapse(e)
		}
		// If it is only refreshing that fails, the old lock is still in the way of a new one.
		if errors.Is(err, davclient.ErrUnreachable) || ctx.Err() != nil {
			return err
		}
		if unlockErr := t.unlock(ctx, e); errors.Is(unlockErr, errStillHeld) && errors.Is(err, davclient.ErrPrecondition) {
			t.gone(e)
		} else if unlockErr != nil {
			return err
		}
	}
	t.retake(ctx, e)
	return nil
}

// headStart is how much of a refresh's timeout is already over, on a server that counts it from when
// the lock was taken.
func (t *Table) headStart(e *entry) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.opts.Timeout <= 0 || !t.refreshesFromStart && !t.client.Capabilities().RefreshFromStart {
		return 0
	}
	return time.Since(e.taken).Truncate(time.Second) + time.Second
}

// noteShortRefresh takes less time than was asked for as a sign of such a server. If it only has a
// limit, asking for more does no harm.
func (t *Table) noteShortRefresh() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.refreshesFromStart = true
}

// noteLapse takes a lock that is gone although it was refreshed in time for a sign of such a server.
func (t *Table) noteLapse(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	refreshedInTime := e.renewed.After(e.taken) && time.Since(e.renewed) < e.lock.Timeout
	t.refreshesFromStart = t.refreshesFromStart || refreshedInTime && time.Since(e.taken) >= e.lock.Timeout
}

// revive finds out whether the server still has a lock that it has failed to release.
func (t *Table) revive(ctx context.Context, e *entry) {
	t.mu.Lock()
	lock, doubtful := e.lock, e.failedReleases > 0
	t.mu.Unlock()
	if !doubtful {
		return
	}
	lock.Timeout = t.opts.Timeout
	if got, err := t.client.Refresh(ctx, lock); err == nil {
		lock.Timeout = got.Timeout
		t.granted(e, lock)
	} else {
		t.gone(e)
	}
}
