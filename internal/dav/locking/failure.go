package locking

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	// lockTries is how often a LOCK may fail, while other requests succeed, before it is done without.
	lockTries = 5
	// brokenAfter is how many files must fail to be locked, with none ever working, for locks to be given up.
	brokenAfter = 3
)

// insist repeats a failing LOCK for a moment only. A save is not held up for a lock that it can do
// without, unless the whole server is failing.
func (a *lockAttempt) insist(ctx context.Context) (lockReply, error) {
	tries := lockTries
	if a.server.Profile().LockFailures > 0 {
		tries = 2
	}
	var unanswered error // a failure that may have come after the grant
	var unlisted int     // answers of "locked" with no lock to be found
	for try := 1; ; try++ {
		reply, err := a.send(ctx)
		if err = a.read.BlameParent(ctx, a.want.Path, err); fault.MayHaveActed(err) {
			unanswered = err
		}
		if err == nil || !fault.IsTransient(err) && (unanswered == nil || !errors.Is(err, fault.ErrLocked)) {
			return reply, a.refused(ctx, err)
		}
		// A server that says when to come back is taken at its word.
		if ctx.Err() != nil || fault.Throttled(err) && fault.RetryAfter(err) > 0 || a.isDown(ctx) {
			return reply, a.inDoubt(err, unanswered)
		}
		if unanswered != nil {
			listed, listErr := a.listLocks(ctx, errors.Is(err, fault.ErrLocked))
			if i := slices.IndexFunc(listed, a.isOurs); i >= 0 {
				return a.found(listed[i], unanswered)
			}
			if fault.IsTransient(listErr) {
				return reply, a.inDoubt(err, unanswered)
			}
			if slices.ContainsFunc(listed, func(l remote.Lock) bool { return l.Owner != "" && l.Owner != a.want.Owner }) {
				return reply, fault.Mean(&fault.StatusError{Method: transport.MethodLock, Path: a.want.Path, Code: http.StatusLocked}, fault.ErrLocked)
			}
		}
		if errors.Is(err, fault.ErrLocked) {
			unlisted++
		}
		// Once, it can be someone else's lock that was gone before the listing.
		if lasts := unlisted > 1 || try == tries; lasts && errors.Is(err, fault.ErrLocked) {
			// It is our own lock, whose token we cannot learn. Each such would shut others out.
			if !a.server.Profile().LocksWork {
				a.giveUpLocks(false)
			}
			return reply, a.failed(ctx, unanswered)
		}
		if try == tries || fault.Throttled(err) { // which has been waited for already
			return reply, a.failed(ctx, err)
		}
		if err := a.wire.Sleep(ctx, transport.FirstBackoff/2<<(try-1), nil); err != nil {
			return reply, err
		}
	}
}

// listLocks waits for a name that is known to be locked, on a server that is slow to show new ones.
func (a *lockAttempt) listLocks(ctx context.Context, locked bool) (listed []remote.Lock, err error) {
	_, _, _ = a.read.AwaitResult(ctx, func() (bool, error) {
		listed, err = a.read.LocksOnce(ctx, a.want.Path)
		return !locked || !errors.Is(err, fault.ErrNotFound), nil
	})
	return listed, err
}

func (a *lockAttempt) isOurs(l remote.Lock) bool {
	return l.Token != "" && l.Path == a.want.Path && (l.Owner != "" && l.Owner == a.want.Owner || l.Owner == "" && a.seenUnlocked)
}

// found takes up a lock that was granted without our hearing. Only a look before the request could
// say whether it has made the file, so without one the caller has to decide, and the next will look.
func (a *lockAttempt) found(ours remote.Lock, unanswered error) (lockReply, error) {
	if a.before == notLooked && !a.onlyNew && !a.dir {
		a.server.Reopen(proof.LockOfOldIsNotCreated)
		return lockReply{}, unanswered
	}
	return lockReply{token: ours.Token, locks: []remote.Lock{ours}}, nil
}

// inDoubt keeps the caller aware that an earlier try may have been granted.
func (a *lockAttempt) inDoubt(last, unanswered error) error {
	if unanswered != nil {
		return unanswered
	}
	return last
}

// refused tells a refusal that the change itself would meet from one that is about locks alone.
func (a *lockAttempt) refused(ctx context.Context, err error) error {
	status := fault.Refusal(err)
	if status == nil || fault.Explained(status) || fault.PartlyDone(err) {
		return err
	}
	switch status.Code {
	case http.StatusLocked, http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusNotFound, http.StatusGone,
		http.StatusRequestURITooLong, http.StatusInsufficientStorage:
		return err
	case http.StatusConflict:
		if a.read.LacksParent(ctx, a.want.Path) {
			return err
		}
	case http.StatusBadRequest, http.StatusUnsupportedMediaType:
		if _, statErr := a.read.StatOnce(ctx, a.want.Path); errors.Is(statErr, fault.ErrBadName) {
			return err
		}
	case http.StatusForbidden:
		if a.mayNotWrite(ctx) {
			return err
		}
	}
	if a.want.Shared {
		a.giveUpLocks(true)
		return fault.Mean(err, fault.ErrUnsupported)
	}
	if errors.Is(err, fault.ErrUnsupported) && !a.dir && a.before != free && !a.server.Profile().LocksWork {
		a.giveUpLocks(false)
		return err
	}
	return a.failed(ctx, err)
}

// mayNotWrite reports whether a write that changes nothing is forbidden too.
func (a *lockAttempt) mayNotWrite(ctx context.Context) bool {
	if a.server.Profile().LocksWork {
		return true
	}
	const nothing = `<D:prop><none xmlns="` + remote.Namespace + `"></none></D:prop>`
	req := transport.NewRequest(transport.MethodProppatch, a.want.Path, a.target)
	req.SetXML(`<D:propertyupdate xmlns:D="DAV:"><D:set>` + nothing + `</D:set><D:remove>` + nothing + `</D:remove></D:propertyupdate>`)
	err := a.read.KeepingTag(ctx, proof.PropertiesKeepTag, a.want.Path, a.dir, func() error {
		_, err := a.wire.Call(ctx, req)
		return err
	})
	return fault.Code(err) == http.StatusForbidden && !fault.PartlyDone(err)
}

// failed ends an attempt that the server gives no good reason for, and stops asking for what never works.
func (a *lockAttempt) failed(ctx context.Context, cause error) error {
	if fault.Code(cause)/100 != 4 {
		a.removeLeftFile(ctx)
	}
	a.server.Learn(func(caps *proof.Profile) {
		switch {
		case a.dir, fault.Throttled(cause):
		case a.before == free && !caps.LocksFreeNames:
			caps.LocksOnlyFiles = true
		default:
			caps.LockFailures++
		}
	})
	if caps := a.server.Profile(); !caps.LocksWork && caps.LockFailures >= brokenAfter {
		a.giveUpLocks(false)
	}
	return lockFailedError(cause.Error())
}

// lockFailedError does not wrap its cause, which might count as passing.
type lockFailedError string

func (e lockFailedError) Error() string { return fault.ErrLockFailed.Error() + " (" + string(e) + ")" }

func (e lockFailedError) Is(kind error) bool {
	return kind == fault.ErrLockFailed || kind == fault.ErrUnsupported
}

// GiveUp stops the taking of locks, on a server that grants them and refuses their tokens.
func (k *Keeper) GiveUp() { k.giveUpLocks(false) }

func (k *Keeper) giveUpLocks(onlyShared bool) {
	k.server.Learn(func(caps *proof.Profile) { caps.Locks, caps.SharedLocks = caps.Locks && onlyShared, false })
}

// LockIsLost reports whether the server is known to have dropped a lock of ours. A refresh tells
// less, since some servers refuse them all.
func (k *Keeper) LockIsLost(ctx context.Context, lock remote.Lock) bool {
	if k.server.Proved(proof.ListsLocks) {
		listed, err := k.read.LocksOnce(ctx, lock.Path)
		return err == nil && !lists(listed, lock)
	}
	lock.Timeout = max(lock.Timeout, time.Minute) // it may be what was left, and must not shorten the lock
	_, err := k.Refresh(ctx, lock)
	return proof.DependsOnState(fault.Code(err))
}

func (k *Keeper) isDown(ctx context.Context) bool {
	_, err := k.read.StatOnce(ctx, "")
	return err != nil
}
