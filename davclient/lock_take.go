package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// lockAttempt is the state of one Lock or LockNew.
type lockAttempt struct {
	*Client
	want   Lock
	dir    bool
	target string
	// onlyNew means that the name must be free.
	onlyNew bool
	// before is what the name was just before the request.
	before occupancy
}

type occupancy int

const (
	notLooked occupancy = iota
	free
	taken
)

// Lock takes the write lock that want describes. created means that the name was free, and the
// server made an empty file for the lock. It returns ErrUnsupported if such locks do not work here,
// and ErrLockFailed if this one does not.
func (c *Client) Lock(ctx context.Context, want Lock, dir bool) (got Lock, created bool, err error) {
	a, err := c.newLockAttempt(ctx, want, dir)
	if err != nil {
		return Lock{}, false, err
	}
	statusTells := c.proved(lockOfOldIsNotCreated) && (c.proved(lockOfNewIsCreated) || c.proved(lockOnlyReserves))
	if !dir && (!statusTells || c.caps.Load().locksOnlyFiles) {
		if err := a.look(ctx); err != nil {
			return Lock{}, false, err
		}
	}
	got, status, err := a.take(ctx)
	if err != nil {
		return Lock{}, false, err
	}
	if created = a.madeFile(ctx, status); created {
		c.corrections.expectEmpty(want.Path)
	}
	return got, created, nil
}

// LockNew locks a name only if it is free, and otherwise returns ErrExists. The name is then a
// Placeholder. It returns ErrUnsupported, and leaves nothing behind, unless the server has LocksNewNames.
func (c *Client) LockNew(ctx context.Context, want Lock) (Lock, error) {
	unsupported := fmt.Errorf("%s: %w", describe(methodLock, want.Path), ErrUnsupported)
	if !c.caps.Load().LocksNewNames {
		return Lock{}, unsupported
	}
	a, err := c.newLockAttempt(ctx, want, false)
	if err != nil {
		return Lock{}, err
	}
	a.onlyNew = true
	if !c.proved(lockAbsent) || !c.proved(lockOnlyReserves) {
		if err := a.look(ctx); err != nil {
			return Lock{}, err
		}
	}
	got, status, err := a.take(ctx)
	if err != nil || c.proved(lockOnlyReserves) && status != http.StatusCreated {
		return got, err
	}
	created := a.madeFile(ctx, status)
	if c.proved(lockOnlyReserves) {
		return got, nil
	}
	if c.saw(lockOnlyReserves, false); created {
		a.removeLeftFile(ctx, got)
	}
	_ = c.Unlock(ctx, got) // it expires otherwise
	return Lock{}, unsupported
}

func (c *Client) newLockAttempt(ctx context.Context, want Lock, dir bool) (*lockAttempt, error) {
	target, err := c.locate(ctx, want.Path, dir)
	if caps := c.caps.Load(); err == nil && (!caps.Locks || want.Shared && !caps.SharedLocks) {
		err = fmt.Errorf("%s: %w", describe(methodLock, want.Path), ErrUnsupported)
	}
	return &lockAttempt{Client: c, want: want, dir: dir, target: target}, err
}

func (a *lockAttempt) String() string { return describe(methodLock, a.want.Path) }

func (a *lockAttempt) look(ctx context.Context) error {
	there, err := a.lookUp(ctx, a.want.Path)
	if err != nil {
		return unsentError{err}
	}
	if a.before = free; there != nil {
		a.before = taken
	}
	return nil
}

func (a *lockAttempt) request(ifFree bool) *request {
	req := newRequest(methodLock, a.want.Path, a.target)
	scope := "<D:exclusive/>"
	if a.want.Shared {
		scope = "<D:shared/>"
	}
	req.setXML(`<D:lockinfo xmlns:D="DAV:"><D:lockscope>` + scope + `</D:lockscope><D:locktype><D:write/></D:locktype>` +
		`<D:owner>` + escapeXML(a.want.Owner) + `</D:owner></D:lockinfo>`)
	req.header.Set("Timeout", timeoutHeader(a.want.Timeout))
	req.header.Set("Depth", depthSelf)
	if a.want.Deep {
		req.header.Set("Depth", depthTree)
	}
	if ifFree {
		req.header.Set("If-None-Match", "*")
	}
	return req
}

// take gets the lock. status is 0 if the reply was lost.
func (a *lockAttempt) take(ctx context.Context) (got Lock, status int, err error) {
	switch {
	case a.onlyNew && a.before == taken:
		return Lock{}, 0, fmt.Errorf("%v: %w", a, ErrExists)
	case a.before == free && a.caps.Load().locksOnlyFiles:
		return Lock{}, 0, fmt.Errorf("%v: %w: it locks only what exists", a, ErrNotFound)
	}
	reply, err := a.insist(ctx)
	if err != nil {
		return Lock{}, 0, err
	}
	got, listed := reply.granted(a.want, reply.token)
	if !validToken(got.Token) {
		a.giveUpLocks(false)
		a.removeLeftFile(ctx)
		return Lock{}, 0, fmt.Errorf("%v: %w: it grants a lock without a token", a, ErrUnsupported)
	}
	if listed && a.want.Shared && !got.Shared {
		a.giveUpLocks(true)
		a.removeLeftFile(ctx, got)
		_ = a.Unlock(ctx, got) // it expires otherwise
		return Lock{}, 0, fmt.Errorf("%v: %w: it has only exclusive locks", a, ErrUnsupported)
	}
	a.learn(func(caps *Capabilities) {
		caps.locksWork, caps.locksFreeNames = true, caps.locksFreeNames || a.before == free || a.onlyNew || reply.status == http.StatusCreated
	})
	if a.verdict(listsLocks) == Unknown {
		a.learnWhetherListed(ctx, got)
	}
	return got, reply.status, nil
}

// errTaken ends a request for a free name that has been taken since the look.
var errTaken = errors.New("the name is in use")

// send asks once. A name that is thought to be free is locked on that condition, where the server
// allows it, so that a file made just now by someone else is not taken for the lock's own.
func (a *lockAttempt) send(ctx context.Context) (reply lockReply, err error) {
	if a.before == free || a.onlyNew {
		conditional := ladder{name: string(lockAbsent), rungs: plainForms, refusals: formRefusals(http.StatusPreconditionFailed)}
		_, err = a.climb([]ladder{conditional}, false, func(in forms) (err error) {
			reply, err = a.callLock(ctx, a.request(in[conditional.name] == said))
			return err
		}, func(refusal error) error {
			// nginx grants the lock before it finds that the folder is missing.
			if statusCode(refusal) == http.StatusConflict && a.lacksParent(ctx, a.want.Path) || a.look(ctx) != nil {
				return refusal
			}
			if a.before == taken {
				return errTaken
			}
			return nil
		})
		if !errors.Is(err, errTaken) {
			return reply, err
		}
		if a.onlyNew {
			return reply, fmt.Errorf("%v: %w", a, ErrExists)
		}
	}
	err = a.keepingTag(ctx, lockKeepsTag, a.want.Path, a.dir, func() (err error) {
		reply, err = a.callLock(ctx, a.request(false))
		return err
	})
	return reply, err
}

// madeFile reports whether the lock has made an empty file, and learns what the status means here.
func (a *lockAttempt) madeFile(ctx context.Context, status int) bool {
	saysCreated := status == http.StatusCreated
	switch {
	case a.dir, a.before == taken && status == 0:
		return false
	case a.before == notLooked:
		return saysCreated
	case a.before == taken:
		a.saw(lockOfOldIsNotCreated, !saysCreated)
		return false
	case saysCreated && a.proved(lockOfNewIsCreated):
		return true
	}
	after, err := a.statOnce(ctx, a.want.Path)
	switch {
	case err != nil:
		return saysCreated
	case after.Placeholder:
		a.saw(lockOnlyReserves, true)
		return false
	case after.Dir || after.Size > 0:
		return false
	case status == 0:
		return true
	case !saysCreated && a.proved(lockOfNewIsCreated):
		a.reopen(lockOfNewIsCreated) // it is more likely that someone has just made the file
		return false
	}
	a.saw(lockOfNewIsCreated, saysCreated)
	a.saw(lockOnlyReserves, false)
	return true
}

// removeLeftFile removes the empty file that a lock has made and that nobody will be told of.
func (a *lockAttempt) removeLeftFile(ctx context.Context, held ...Lock) {
	if a.before != free {
		return
	}
	if left, err := a.observe(ctx, a.want.Path); err == nil && !left.Dir && !left.Placeholder && left.Size == 0 {
		_ = a.Delete(ctx, a.want.Path, false, Condition{Match: &left, Locks: held}) // at worst it stays
	}
}

// testLockAbsent asks for a lock that we already hold, on condition that the file does not exist.
// That changes nothing, and only a server that checks the condition answers 412 rather than 423.
func (c *Client) testLockAbsent(ctx context.Context, path, target string) {
	a := &lockAttempt{Client: c, want: Lock{Path: path, Timeout: time.Second}, target: target}
	reply, err := c.callLock(ctx, a.request(true))
	if got, _ := reply.granted(a.want, reply.token); err == nil && got.Token != "" {
		_ = c.Unlock(ctx, got) // it expires otherwise
	}
	if !IsTransient(err) && ctx.Err() == nil {
		c.saw(lockAbsent, statusCode(err) == http.StatusPreconditionFailed)
	}
}
