package locks

import (
	"context"
	"errors"
	"sync"

	"github.com/davfs/davfs/davclient"
)

// Request says what to lock.
type Request struct {
	Path string
	// Dir locks a folder and all below it.
	Dir bool
	// Shared asks for a shared lock. Where the server has none, it gets an exclusive one.
	Shared bool
	// New is for a name that is thought to be free. A server that can check that as it locks
	// fails with davclient.ErrExists if it is not.
	New bool
	// Required fails with ErrUnavailable, rather than go on without a lock, if the server has locks
	// and fails to give this one.
	Required bool
	// For names whom the lock is taken for. Its owner is then "FOR via OWNER". A lock that is held
	// already keeps the owner that it has.
	For string
}

// ErrUnavailable means that a lock could not be had, although nobody else is known to hold it.
var ErrUnavailable = davclient.ErrLockFailed

// Hold is one user's claim on a lock. A nil Hold, which stands for no lock, is valid.
type Hold struct {
	// Created means that the name was free, and the server made an empty file for the lock.
	Created bool
	// Reserved means that the server checked that the name was free, and made no file.
	Reserved bool
	table    *Table
	entry    *entry
	once     sync.Once
}

// Acquire locks a path, or shares the lock that the table already has. If the server cannot lock
// it, it returns a nil Hold and no error. Someone else's lock gives a *BusyError.
func (t *Table) Acquire(ctx context.Context, req Request) (*Hold, error) {
	if req.Dir {
		t.awaitReleases(ctx, req.Path)
	}
	for t.usable() {
		t.mu.Lock()
		e := t.entryToShare(req)
		e.holds++
		t.mu.Unlock()
		hold := &Hold{table: t, entry: e}
		moved, err := t.secureOrAbandon(ctx, hold, req)
		if err == nil && !moved {
			return hold, nil
		}
		onlyThisOne := errors.Is(err, ErrUnavailable) && t.client.Capabilities().Locks
		switch {
		case onlyThisOne && req.Required:
			return nil, err
		case onlyThisOne:
			t.doWithout(err)
			return nil, nil //nolint:nilnil // no lock is a valid result
		case errors.Is(err, davclient.ErrUnsupported):
			t.giveUp(err)
		case err != nil:
			return nil, err
		}
	}
	return nil, nil //nolint:nilnil // no lock is a valid result
}

func (t *Table) entryToShare(req Request) *entry {
	for _, e := range t.covering(req.Path) {
		if e.lock.Deep && e.holds > 0 && e.lock.Token != "" {
			return e
		}
	}
	return t.entryFor(davclient.Lock{Path: req.Path, Shared: req.Shared, Deep: req.Dir}, req.Dir)
}

// secureOrAbandon releases the hold unless it is secured. The request runs to its end even if the
// caller gives up, since only its reply tells what there is to release.
func (t *Table) secureOrAbandon(ctx context.Context, hold *Hold, req Request) (moved bool, err error) {
	type outcome struct {
		moved bool
		err   error
	}
	result := make(chan outcome)
	t.mu.Lock()
	t.background(func() {
		moved, err := t.secure(t.ctx, hold, req)
		if moved || err != nil {
			hold.Release()
		}
		select {
		case result <- outcome{moved, err}:
		case <-ctx.Done():
			hold.Release()
		case <-t.ctx.Done():
		}
	})
	t.mu.Unlock()
	select {
	case got := <-result:
		return got.moved, got.err
	case <-ctx.Done():
		return false, ctx.Err()
	case <-t.ctx.Done():
		return false, t.ctx.Err()
	}
}

// secure makes sure that the server holds a strong enough lock. The entry may have been renamed
// or dropped while it waited for its turn; then the caller starts again.
func (t *Table) secure(ctx context.Context, hold *Hold, req Request) (moved bool, err error) {
	e := hold.entry
	if err := e.take(ctx); err != nil {
		return false, err
	}
	defer e.yield()
	t.revive(ctx, e)
	lock, needed := t.view(e)
	if !needed || lock.Path != req.Path && !lock.Deep {
		return true, nil
	}
	upgrade := lock.Shared && !req.Shared && !lock.Deep
	if lock.Token != "" && !upgrade {
		return false, nil
	}
	if lock.Token != "" {
		// WebDAV cannot change a lock's kind in place.
		if err := t.unlock(ctx, e); err != nil {
			return false, err
		}
	}
	req.Shared = lock.Shared && req.Shared
	hold.Created, hold.Reserved, err = t.lock(ctx, e, req)
	if err != nil && lock.Token != "" {
		t.retake(ctx, e)
	}
	return false, err
}

// Release gives up the claim. After the last one the lock is released, in the background.
func (h *Hold) Release() {
	if h == nil {
		return
	}
	h.once.Do(func() {
		t, e := h.table, h.entry
		t.mu.Lock()
		defer t.mu.Unlock()
		if e.holds = max(0, e.holds-1); e.holds == 0 {
			t.background(func() { t.releaseIfIdle(e) })
		}
	})
}

// Share returns another claim on the same lock.
func (h *Hold) Share() *Hold {
	if h == nil {
		return nil
	}
	h.table.mu.Lock()
	defer h.table.mu.Unlock()
	h.entry.holds++
	return &Hold{table: h.table, entry: h.entry}
}

// Finish is Release, but returns once the server has been told, if this was the last claim.
func (h *Hold) Finish(ctx context.Context) {
	if h != nil {
		h.Release()
		lock, _ := h.table.view(h.entry)
		h.table.awaitReleases(ctx, lock.Path)
	}
}

// Path is the lock's root, which follows renames. It is empty, and ok false, if the lock is gone.
func (h *Hold) Path() (path string, ok bool) {
	if h == nil {
		return "", false
	}
	lock, needed := h.table.view(h.entry)
	if !needed {
		return "", false
	}
	return lock.Path, true
}

// Resume takes over a lock that Options.Record was told of before a crash.
func (t *Table) Resume(lock davclient.Lock) *Hold {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entryFor(lock, lock.Deep)
	e.holds++
	// Taken at once if it can be, so that the caller's next request comes after this one.
	taken := e.tryTake()
	t.background(func() {
		if !taken && e.take(t.ctx) != nil {
			return
		}
		defer e.yield()
		t.recover(e, lock.Token)
	})
	return &Hold{table: t, entry: e}
}

func (t *Table) usable() bool {
	if !t.client.Capabilities().Locks {
		t.giveUp(errors.New("the server does not offer them"))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.unusable
}

func (t *Table) giveUp(cause error) {
	t.mu.Lock()
	t.unusable = true
	t.mu.Unlock()
	t.warnOnce.Do(func() {
		t.opts.Logger.Warn("this server has no working locks; relying on preconditions", "cause", cause)
	})
}

func (t *Table) doWithout(cause error) {
	t.opts.Logger.Debug("going on without a lock", "cause", cause)
	t.warnOnce.Do(func() {
		t.opts.Logger.Warn("this server has no working locks for some files; relying on preconditions for those", "cause", cause)
	})
}
