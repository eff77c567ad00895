package davclient

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"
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
	if a.caps.Load().lockFailures > 0 {
		tries = 2
	}
	var unanswered error // a failure that may have come after the grant
	var unlisted int     // answers of "locked" with no lock to be found
	for try := 1; ; try++ {
		reply, err := a.send(ctx)
		if err = a.blameParent(ctx, a.want.Path, err); MayHaveActed(err) {
			unanswered = err
		}
		if err == nil || !IsTransient(err) && (unanswered == nil || !errors.Is(err, ErrLocked)) {
			return reply, a.refused(ctx, err)
		}
		if ctx.Err() != nil || a.isDown(ctx) {
			return reply, a.inDoubt(err, unanswered)
		}
		if unanswered != nil {
			listed, listErr := a.listLocks(ctx, errors.Is(err, ErrLocked))
			if i := slices.IndexFunc(listed, a.isOurs); i >= 0 {
				return a.found(listed[i], unanswered)
			}
			if IsTransient(listErr) {
				return reply, a.inDoubt(err, unanswered)
			}
			if slices.ContainsFunc(listed, func(l Lock) bool { return l.Owner != "" && l.Owner != a.want.Owner }) {
				return reply, meaning(&StatusError{Method: methodLock, Path: a.want.Path, Code: http.StatusLocked}, ErrLocked)
			}
		}
		if errors.Is(err, ErrLocked) {
			unlisted++
		}
		// Once, it can be someone else's lock that was gone before the listing.
		if lasts := unlisted > 1 || try == tries; lasts && errors.Is(err, ErrLocked) {
			// It is our own lock, whose token we cannot learn. Each such would shut others out.
			if !a.caps.Load().locksWork {
				a.giveUpLocks(false)
			}
			return reply, a.failed(ctx, unanswered)
		}
		if try == tries {
			return reply, a.failed(ctx, err)
		}
		if err := a.sleep(ctx, firstBackoff/2<<(try-1), nil); err != nil {
			return reply, err
		}
	}
}

// listLocks waits for a name that is known to be locked, on a server that is slow to show new ones.
func (a *lockAttempt) listLocks(ctx context.Context, locked bool) (listed []Lock, err error) {
	_, _, _ = a.awaitResult(ctx, func() (bool, error) {
		listed, err = a.locksOnce(ctx, a.want.Path)
		return !locked || !errors.Is(err, ErrNotFound), nil
	})
	return listed, err
}

func (a *lockAttempt) isOurs(l Lock) bool {
	return l.Token != "" && l.Path == a.want.Path && l.Owner != "" && l.Owner == a.want.Owner
}

// found takes up a lock that was granted without our hearing. Only a look before the request could
// say whether it has made the file, so without one the caller has to decide, and the next will look.
func (a *lockAttempt) found(ours Lock, unanswered error) (lockReply, error) {
	if a.before == notLooked && !a.onlyNew && !a.dir {
		a.reopen(lockOfOldIsNotCreated)
		return lockReply{}, unanswered
	}
	return lockReply{token: ours.Token, locks: []Lock{ours}}, nil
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
	status := refusalOf(err)
	if status == nil || status.kind != nil || partlyDone(err) {
		return err
	}
	switch status.Code {
	case http.StatusLocked, http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusNotFound, http.StatusGone,
		http.StatusRequestURITooLong, http.StatusInsufficientStorage:
		return err
	case http.StatusConflict:
		if a.lacksParent(ctx, a.want.Path) {
			return err
		}
	case http.StatusBadRequest, http.StatusUnsupportedMediaType:
		if _, statErr := a.statOnce(ctx, a.want.Path); errors.Is(statErr, ErrBadName) {
			return err
		}
	case http.StatusForbidden:
		if a.mayNotWrite(ctx) {
			return err
		}
	}
	if a.want.Shared {
		a.giveUpLocks(true)
		return meaning(err, ErrUnsupported)
	}
	if errors.Is(err, ErrUnsupported) && !a.dir && a.before != free && !a.caps.Load().locksWork {
		a.giveUpLocks(false)
		return err
	}
	return a.failed(ctx, err)
}

// mayNotWrite reports whether a write that changes nothing is forbidden too.
func (a *lockAttempt) mayNotWrite(ctx context.Context) bool {
	if a.caps.Load().locksWork {
		return true
	}
	nothing := PropertyUpdate{Remove: []Property{{Namespace, "none"}}}
	req := newRequest(methodProppatch, a.want.Path, a.target)
	req.setXML(nothing.document())
	err := a.keepingTag(ctx, propertiesKeepTag, a.want.Path, a.dir, func() error {
		_, err := a.call(ctx, req)
		return err
	})
	return statusCode(err) == http.StatusForbidden && !partlyDone(err)
}

// failed ends an attempt that the server gives no good reason for, and stops asking for what never works.
func (a *lockAttempt) failed(ctx context.Context, cause error) error {
	if statusCode(cause)/100 != 4 {
		a.removeLeftFile(ctx)
	}
	throttled := statusCode(cause) == http.StatusTooManyRequests
	a.learn(func(caps *Capabilities) {
		switch {
		case a.dir:
		case a.before == free && !caps.locksFreeNames && !throttled:
			caps.locksOnlyFiles = true
		default:
			caps.lockFailures++
		}
	})
	if caps := a.caps.Load(); !caps.locksWork && caps.lockFailures >= brokenAfter {
		a.giveUpLocks(false)
	}
	return lockFailedError(cause.Error())
}

// lockFailedError does not wrap its cause, which might count as passing.
type lockFailedError string

func (e lockFailedError) Error() string { return ErrLockFailed.Error() + " (" + string(e) + ")" }

func (e lockFailedError) Is(kind error) bool { return kind == ErrLockFailed || kind == ErrUnsupported }

func (c *Client) giveUpLocks(onlyShared bool) {
	c.learn(func(caps *Capabilities) { caps.Locks, caps.SharedLocks = caps.Locks && onlyShared, false })
}

// lockIsLost reports whether the server is known to have dropped a lock of ours. A refresh is the
// worse witness, since some servers refuse them all.
func (c *Client) lockIsLost(ctx context.Context, lock Lock) bool {
	if c.proved(listsLocks) {
		listed, err := c.locksOnce(ctx, lock.Path)
		return err == nil && !lists(listed, lock)
	}
	lock.Timeout = max(lock.Timeout, time.Minute) // it may be what was left, and must not shorten the lock
	_, err := c.Refresh(ctx, lock)
	return passing(statusCode(err))
}
