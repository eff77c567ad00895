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
	// Some servers report success for a lock that is gone, or a timeout that they count from its start.
	if alive && c.proved(listsLocks) {
		var shown lockReply
		if shown.locks, err = c.locksOnce(ctx, lock.Path); err == nil {
			alive = lists(shown.locks, lock)
			got, _ = shown.granted(got, got.Token)
		} else if !errors.Is(err, ErrNotFound) { // a name that does not exist has no lockdiscovery to tell by
			return Lock{}, err
		}
	}
	if !alive {
		return Lock{}, fmt.Errorf("%v: %w: the lock is gone", req, ErrPrecondition)
	}
	return got, nil
}

// learnWhetherListed looks for a lock that was just granted. Later, its absence could mean either.
func (c *Client) learnWhetherListed(ctx context.Context, lock Lock) {
	if listed, err := c.locksOnce(ctx, lock.Path); err == nil {
		c.saw(listsLocks, lists(listed, lock))
	}
}

func lists(listed []Lock, lock Lock) bool {
	return slices.ContainsFunc(listed, func(l Lock) bool { return l.Token == lock.Token || l.Token == "" })
}

// Unlock releases a lock. It is no error if the lock is gone already.
func (c *Client) Unlock(ctx context.Context, lock Lock) error {
	req, err := c.newTokenRequest(ctx, methodUnlock, lock)
	if err != nil {
		return err
	}
	req.header.Set("Lock-Token", "<"+lock.Token+">")
	err = c.keepingTag(ctx, unlockKeepsTag, lock.Path, strings.HasSuffix(req.target, "/"), func() error {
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
	status    int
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
	reply := lockReply{token: strings.Trim(resp.Header.Get("Lock-Token"), "<> "), status: resp.StatusCode}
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
