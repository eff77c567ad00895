package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// brokenAfter is how many LOCKs must draw a 500, with none ever working, for locks to be given up.
const brokenAfter = 3

// Lock takes the write lock that want describes. created means that the server made an empty file
// for it. It returns ErrUnsupported if such locks do not work here.
func (c *Client) Lock(ctx context.Context, want Lock, dir bool) (got Lock, created bool, err error) {
	return c.lock(ctx, want, dir, false)
}

// LockNew locks a name only if it is free, and otherwise returns ErrExists. The name is then a
// Placeholder. It returns ErrUnsupported, and sends nothing, unless the server has LocksNewNames.
func (c *Client) LockNew(ctx context.Context, want Lock) (Lock, error) {
	if !c.caps.Load().LocksNewNames {
		return Lock{}, fmt.Errorf("%s: %w", describe(methodLock, want.Path), ErrUnsupported)
	}
	got, _, err := c.lock(ctx, want, false, true)
	return got, err
}

func (c *Client) lock(ctx context.Context, want Lock, dir, onlyNew bool) (got Lock, created bool, err error) {
	target, err := c.locate(ctx, want.Path, dir)
	if err != nil {
		return Lock{}, false, err
	}
	req := newRequest(methodLock, want.Path, target)
	caps := c.caps.Load()
	if !caps.Locks || (want.Shared && !caps.SharedLocks) {
		return Lock{}, false, fmt.Errorf("%v: %w", req, ErrUnsupported)
	}
	scope, owner := "<D:exclusive/>", escapeXML(want.Owner)
	if want.Shared {
		scope = "<D:shared/>"
	}
	req.setXML(`<D:lockinfo xmlns:D="DAV:"><D:lockscope>` + scope + `</D:lockscope><D:locktype><D:write/></D:locktype>` +
		`<D:owner>` + owner + `</D:owner></D:lockinfo>`)
	req.header.Set("Timeout", timeoutHeader(want.Timeout))
	req.header.Set("Depth", depthSelf)
	if want.Deep {
		req.header.Set("Depth", depthTree)
	}
	if onlyNew {
		req.header.Set("If-None-Match", "*")
	}

	var reply lockReply
	err = c.keepingTag(ctx, lockEvent, want.Path, dir, func() (err error) {
		reply, err = c.callLock(ctx, req)
		return err
	})
	if onlyNew && statusCode(err) == http.StatusPreconditionFailed {
		return Lock{}, false, meaning(err, ErrExists)
	}
	if err != nil {
		return Lock{}, false, c.lockRefused(ctx, req, want, err)
	}
	got, listed := reply.granted(want, reply.token)
	if !validToken(got.Token) {
		c.giveUpLocks(false)
		return Lock{}, false, fmt.Errorf("%v: %w: it grants a lock without a token", req, ErrUnsupported)
	}
	if listed && want.Shared && !got.Shared {
		c.giveUpLocks(true)
		_ = c.Unlock(ctx, got) // it expires otherwise
		return Lock{}, false, fmt.Errorf("%v: %w: it has only exclusive locks", req, ErrUnsupported)
	}
	if !caps.locksProven {
		c.learn(func(caps *Capabilities) { caps.locksProven = true })
	}
	if caps.checkRefresh == unseen {
		c.learnWhetherListed(ctx, got)
	}
	return got, reply.created, nil
}

func (c *Client) giveUpLocks(onlyShared bool) {
	c.learn(func(caps *Capabilities) { caps.Locks, caps.SharedLocks = caps.Locks && onlyShared, false })
}

// lockRefused tells a server whose locks do not work from one that refuses this one.
func (c *Client) lockRefused(ctx context.Context, req *request, want Lock, err error) error {
	if _, partial := errors.AsType[*MultiError](err); partial {
		return err
	}
	err = c.blameParent(ctx, want.Path, err)
	proven := c.caps.Load().locksProven
	if errors.Is(err, ErrUnsupported) && (want.Shared || !proven) {
		c.giveUpLocks(want.Shared)
	}
	status, ok := errors.AsType[*StatusError](err)
	if !ok || proven || status.kind != nil {
		return err
	}
	switch status.Code {
	case http.StatusInternalServerError:
		if _, statErr := c.statOnce(ctx, ""); statErr != nil {
			return err // everything is failing
		}
		c.learn(func(caps *Capabilities) { caps.lockFailures++ })
		if c.caps.Load().lockFailures >= brokenAfter {
			c.giveUpLocks(false)
			status.kind = ErrUnsupported
		}
	case http.StatusBadRequest, http.StatusForbidden, http.StatusPreconditionFailed, http.StatusUnsupportedMediaType, http.StatusUnprocessableEntity:
		// If the name or the user is the reason, a write that changes nothing is refused alike.
		write := newRequest(methodProppatch, req.path, req.target)
		write.setXML(`<D:propertyupdate xmlns:D="DAV:"><D:remove><D:prop><none xmlns="` + Namespace + `"/></D:prop></D:remove></D:propertyupdate>`)
		if _, writeErr := c.call(ctx, write); statusCode(writeErr) != status.Code && !IsTransient(writeErr) {
			status.kind = ErrUnsupported
		}
	}
	return err
}

// Refresh extends a lock by its Timeout. It returns ErrPrecondition if the lock is gone.
func (c *Client) Refresh(ctx context.Context, lock Lock) (Lock, error) {
	req, err := c.newTokenRequest(ctx, methodLock, lock)
	if err != nil {
		return Lock{}, err
	}
	req.header.Set("If", "(<"+lock.Token+">)")
	req.header.Set("Timeout", timeoutHeader(lock.Timeout))
	reply, err := c.callLock(ctx, req)
	if lockIsGone(err) {
		return Lock{}, meaning(err, ErrPrecondition)
	} else if err != nil {
		return Lock{}, err
	}
	got, listed := reply.granted(lock, lock.Token)
	alive := listed || !reply.described
	if alive {
		if alive, err = c.stillListed(ctx, lock); err != nil {
			return Lock{}, err
		}
	}
	if !alive {
		return Lock{}, fmt.Errorf("%v: %w: the lock is gone", req, ErrPrecondition)
	}
	return got, nil
}

// stillListed checks a refresh against lockdiscovery, if the server is known to list its locks.
func (c *Client) stillListed(ctx context.Context, lock Lock) (bool, error) {
	if c.caps.Load().checkRefresh != seenTrue {
		return true, nil
	}
	listed, err := c.isListed(ctx, lock)
	if errors.Is(err, ErrNotFound) {
		return true, nil // a name that does not exist has no lockdiscovery to tell by
	}
	return listed, err
}

// learnWhetherListed looks for a lock that was just granted. Later, its absence could mean either.
func (c *Client) learnWhetherListed(ctx context.Context, lock Lock) {
	seen := seenFalse
	if listed, err := c.isListed(ctx, lock); IsTransient(err) || ctx.Err() != nil {
		return
	} else if listed {
		seen = seenTrue
	}
	c.learn(func(caps *Capabilities) { caps.checkRefresh = max(caps.checkRefresh, seen) })
}

func (c *Client) isListed(ctx context.Context, lock Lock) (bool, error) {
	locks, err := c.locksOnce(ctx, lock.Path)
	return slices.ContainsFunc(locks, func(l Lock) bool { return l.Token == lock.Token || l.Token == "" }), err
}

// Unlock releases a lock. It is no error if the lock is gone already.
func (c *Client) Unlock(ctx context.Context, lock Lock) error {
	req, err := c.newTokenRequest(ctx, methodUnlock, lock)
	if err != nil {
		return err
	}
	req.header.Set("Lock-Token", "<"+lock.Token+">")
	err = c.keepingTag(ctx, unlockEvent, lock.Path, strings.HasSuffix(req.target, "/"), func() error {
		_, err := c.call(ctx, req)
		return err
	})
	if errors.Is(err, ErrUnsupported) {
		c.giveUpLocks(false) // each would shut others out until it expired
	}
	if lockIsGone(err) && !errors.Is(err, ErrLocked) {
		return nil
	}
	return err
}

func (c *Client) newTokenRequest(ctx context.Context, method string, lock Lock) (*request, error) {
	if !validToken(lock.Token) {
		return nil, fmt.Errorf("%s: %w: the lock's token is not known", describe(method, lock.Path), ErrDenied)
	}
	// nginx and lighttpd find a folder's lock only under the name with the slash.
	var root Resource
	if lock.Deep {
		var err error
		if root, err = c.statOnce(ctx, lock.Path); IsTransient(err) {
			return nil, err
		}
	}
	target, err := c.locate(ctx, lock.Path, root.Dir)
	return newRequest(method, lock.Path, target), err
}

func lockIsGone(err error) bool {
	return slices.Contains([]int{
		http.StatusBadRequest, http.StatusNotFound, http.StatusConflict, http.StatusGone, http.StatusPreconditionFailed, http.StatusLocked,
	}, statusCode(err))
}

func timeoutHeader(timeout time.Duration) string {
	if timeout <= 0 {
		return "Infinite"
	}
	return "Second-" + strconv.FormatInt(int64((timeout+time.Second-1)/time.Second), 10)
}

// lockReply is the answer to a LOCK.
type lockReply struct {
	token     string // from the header
	created   bool
	described bool // the body has a lockdiscovery
	locks     []Lock
}

func (c *Client) callLock(ctx context.Context, req *request) (lockReply, error) {
	resp, err := c.send(ctx, req)
	if err != nil {
		return lockReply{}, err
	}
	defer resp.close()
	if resp.StatusCode == http.StatusMultiStatus {
		if err := c.failedMembers(req, resp); err != nil {
			return lockReply{}, err
		}
	}
	reply := lockReply{token: strings.Trim(resp.Header.Get("Lock-Token"), "<> "), created: resp.StatusCode == http.StatusCreated}
	body, err := resp.decoded()
	if err == nil {
		_, err = parseXML(body, resp.Header.Get("Content-Type"), func(child element) error {
			if !child.is("lockdiscovery") {
				return nil
			}
			reply.described, reply.locks = true, c.activeLocks(child, req.path)
			return errEnough
		})
	}
	switch {
	case reply.token != "" || reply.described:
		return reply, nil
	case isHTML(resp) && resp.ContentLength != 0:
		return reply, loginPage(req)
	case errors.Is(err, errBadReply):
		return reply, nil
	}
	return reply, err
}

// granted returns want as the server granted it, and whether the body lists it. token is empty if
// it has to be found in the body.
func (r *lockReply) granted(want Lock, token string) (got Lock, listed bool) {
	got = want
	got.Token = token
	i := slices.IndexFunc(r.locks, func(l Lock) bool { return l.Token == token })
	switch {
	case token != "" && i >= 0:
	case len(r.locks) == 1 && (token == "" || r.locks[0].Token == ""):
		i = 0
	case token == "":
		i = slices.IndexFunc(r.locks, func(l Lock) bool { return l.Owner == want.Owner })
	}
	if i < 0 {
		return got, false
	}
	if token == "" {
		got.Token = r.locks[i].Token
	}
	got.Shared = r.locks[i].Shared
	// A second lost to rounding must not make each refresh ask for less than the last.
	if timeout := r.locks[i].Timeout; timeout > 0 && (timeout != want.Timeout-time.Second || timeout < time.Minute) {
		got.Timeout = timeout
	}
	return got, true
}
