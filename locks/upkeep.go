package locks

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// retryPause is the time between tries at a refresh or release that failed.
const retryPause = 2 * time.Second

// later arranges for the lock to be refreshed or released, whichever is then due. It is called with mu.
func (t *Table) later(e *entry, pause time.Duration) {
	e.stopTimer()
	e.timer = time.AfterFunc(pause, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.background(func() { t.tend(e) })
	})
}

func (t *Table) tend(e *entry) {
	if _, needed := t.view(e); !needed {
		t.releaseIfIdle(e)
		return
	}
	if e.take(t.ctx) != nil {
		return
	}
	defer e.yield()
	if t.refresh(t.ctx, e) != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.later(e, retryPause)
	}
}

func (t *Table) releaseIfIdle(e *entry) {
	if e.take(t.ctx) != nil {
		return
	}
	defer e.yield()
	if _, needed := t.view(e); needed {
		return
	}
	if t.isUncertain(e) {
		t.recover(e, "")
	}
	err := t.unlock(t.ctx, e)
	t.mu.Lock()
	defer t.mu.Unlock()
	left := e.lock.Timeout - time.Since(e.renewed)
	switch {
	case (errors.Is(err, davclient.ErrUnsupported) || errors.Is(err, errStillHeld)) && e.lock.Timeout > 0 && left <= 0 && e.holds == 0:
		t.opts.Record(e.lock, false)
		t.drop(e)
	case errors.Is(err, davclient.ErrUnsupported):
		t.later(e, max(left, retryPause))
	case err != nil || e.uncertain:
		t.later(e, retryPause<<min(max(e.failedReleases-2, 0), 6))
	case e.holds == 0:
		t.drop(e)
	}
}

func (t *Table) isUncertain(e *entry) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return e.uncertain
}

// awaitReleases waits until the locks at or below root that nobody needs have been released.
func (t *Table) awaitReleases(ctx context.Context, root string) {
	for _, e := range t.within(root) {
		if e.take(ctx) != nil {
			return
		}
		if _, needed := t.view(e); !needed {
			_ = t.unlock(ctx, e) // the background release tries again
		}
		e.yield()
	}
}

// within returns the entries at or below the roots, in path order.
func (t *Table) within(roots ...string) []*entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	var found []*entry
	for path, e := range t.entries {
		if slices.ContainsFunc(roots, func(root string) bool { return davpath.Within(path, root) }) {
			found = append(found, e)
		}
	}
	slices.SortFunc(found, func(a, b *entry) int { return strings.Compare(a.lock.Path, b.lock.Path) })
	return found
}

// Use runs a change to path with the locks that cover it, which are not released meanwhile.
// If the change fails because they have run out, it returns ErrRetaken.
func (t *Table) Use(ctx context.Context, path string, change func([]davclient.Lock) error) error {
	t.mu.Lock()
	var holds []*Hold
	var leaving []*entry
	for _, e := range t.covering(path) {
		if e.holds == 0 {
			leaving = append(leaving, e)
		}
		e.holds++
		holds = append(holds, &Hold{table: t, entry: e})
	}
	t.mu.Unlock()
	for _, hold := range holds {
		defer hold.Release()
	}
	for _, e := range leaving {
		if err := e.take(ctx); err != nil {
			return err
		}
		t.revive(ctx, e)
		e.yield()
	}
	presented := t.Covering(path)
	err := change(presented)
	if !errors.Is(err, davclient.ErrPrecondition) && !errors.Is(err, davclient.ErrLocked) {
		return err
	}
	for _, hold := range holds {
		if hold.entry.take(ctx) != nil {
			return err
		}
		// The lock in the way may be our own, from before a crash and a start without the server.
		if t.isUncertain(hold.entry) {
			t.recover(hold.entry, "")
		}
		refreshErr := t.refresh(ctx, hold.entry)
		hold.entry.yield()
		if refreshErr != nil {
			return refreshErr
		}
	}
	now := t.Covering(path)
	if slices.EqualFunc(presented, now, func(a, b davclient.Lock) bool { return a.Token == b.Token }) {
		return err
	}
	return ErrRetaken
}

// ErrRetaken means that a change failed on a lock that had run out. It has been taken again if
// possible; the file was unprotected in between.
var ErrRetaken = errors.New("the lock had run out")

// Removed ends the lock on a file that has been deleted. Some servers would keep it on the name.
// It does not wait for the server.
func (t *Table) Removed(ctx context.Context, path string) {
	t.mu.Lock()
	e := t.entries[path]
	t.mu.Unlock()
	if e == nil || e.take(ctx) != nil {
		return
	}
	defer e.yield()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leave(e)
}

// leave takes e out of the table, and has its lock released in the background. Only the next use of
// that name waits for it. It is called with mu and the entry's turn.
func (t *Table) leave(e *entry) {
	lock := e.lock
	if t.entries[lock.Path] != e {
		return
	}
	t.drop(e)
	e.stopTimer()
	e.lock.Token, e.uncertain, e.failedReleases = "", false, 0
	if lock.Token == "" {
		return
	}
	left := t.entryFor(e.lock, e.dir)
	left.renewed = e.renewed
	left.tryTake()
	t.background(func() {
		defer left.yield()
		err := t.askToRelease(t.ctx, lock)
		if err == nil {
			t.gone(left)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		if err != nil {
			left.lock, left.failedReleases = lock, 1
			t.later(left, retryPause)
		} else if left.holds == 0 {
			t.drop(left)
		}
	})
}

// Across runs a request that moves the tree at from to to, or that removes it if to is empty.
// Locks do not travel with a resource, and no one way of presenting them works on every server,
// so those within either tree are released first and taken again where their files end up.
func (t *Table) Across(ctx context.Context, from, to string, request func() error) error {
	roots := []string{from}
	if to != "" {
		roots = append(roots, to)
	}
	affected := t.within(roots...)
	for _, e := range affected {
		if err := e.take(ctx); err != nil {
			return err
		}
		defer e.yield()
	}
	var err error
	for _, e := range affected {
		switch unlockErr := t.unlock(ctx, e); {
		case errors.Is(unlockErr, errStillHeld):
			// The request can present a token for either end, but none for what is inside.
			t.revive(ctx, e)
			if lock, _ := t.view(e); lock.Token != "" && !slices.Contains(roots, lock.Path) {
				err = errors.Join(err, fmt.Errorf("%q is %w: %w", lock.Path, davclient.ErrLocked, unlockErr))
			}
		case !errors.Is(unlockErr, davclient.ErrUnsupported):
			err = errors.Join(err, unlockErr)
		}
	}
	if err == nil {
		err = request()
	}
	if err == nil {
		t.relocate(affected, from, to)
	}
	for _, e := range affected {
		t.retake(ctx, e)
	}
	return err
}

func (t *Table) relocate(affected []*entry, from, to string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var moving []*entry
	for _, e := range affected {
		// On a server that releases no lock, it stays on its name.
		if e.lock.Token != "" && t.unusable || t.entries[e.lock.Path] != e {
			continue
		}
		t.leave(e)
		if to != "" && e.holds > 0 && davpath.Within(e.lock.Path, from) {
			moving = append(moving, e)
		}
	}
	for _, e := range moving {
		if e.lock.Path = davpath.Moved(e.lock.Path, from, to); t.entries[e.lock.Path] == nil {
			t.entries[e.lock.Path] = e
		}
	}
}
