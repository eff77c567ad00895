// Package locking takes, refreshes and releases WebDAV locks, and learns which kinds work on a server.
package locking

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Keeper makes the requests about locks. It is safe for concurrent use.
type Keeper struct {
	wire       *transport.Conn
	server     *proof.Server
	read       *remote.Reader
	versions   *remote.Versions
	removeFile func(ctx context.Context, path string, cond remote.Condition) error
}

// New returns a keeper. removeFile is for the empty file that a failed lock can leave.
func New(wire *transport.Conn, server *proof.Server, read *remote.Reader, removeFile func(context.Context, string, remote.Condition) error) *Keeper {
	return &Keeper{wire: wire, server: server, read: read, versions: read.Versions(), removeFile: removeFile}
}

// Refresh extends a lock by its Timeout. It returns ErrPrecondition if the lock is gone.
func (k *Keeper) Refresh(ctx context.Context, lock remote.Lock) (remote.Lock, error) {
	req, err := k.newTokenRequest(ctx, transport.MethodLock, lock)
	if err != nil {
		return remote.Lock{}, err
	}
	req.Header.Set("If", "(<"+lock.Token+">)")
	req.Header.Set("Timeout", timeoutHeader(lock.Timeout))
	reply, err := k.callLock(ctx, req)
	if lockIsGone(err) {
		return remote.Lock{}, fault.Mean(err, fault.ErrPrecondition)
	} else if err != nil {
		return remote.Lock{}, err
	}
	got, listed := reply.granted(lock, lock.Token)
	alive := listed || !reply.described
	// Some servers report success for a lock that is gone, or a timeout that they count from its start.
	if alive && k.server.Proved(proof.ListsLocks) {
		var shown lockReply
		if shown.locks, err = k.read.LocksOnce(ctx, lock.Path); err == nil {
			alive = lists(shown.locks, lock)
			got, _ = shown.granted(got, got.Token)
		} else if !errors.Is(err, fault.ErrNotFound) { // a name that does not exist has no lockdiscovery to tell by
			return remote.Lock{}, err
		}
	}
	if !alive {
		return remote.Lock{}, fmt.Errorf("%v: %w: the lock is gone", req, fault.ErrPrecondition)
	}
	return got, nil
}

// learnWhetherListed looks for a lock that was just granted. Later, its absence could mean either.
func (k *Keeper) learnWhetherListed(ctx context.Context, lock remote.Lock) {
	if listed, err := k.read.LocksOnce(ctx, lock.Path); err == nil {
		k.server.Saw(proof.ListsLocks, lists(listed, lock))
		k.server.Saw(proof.HidesLockOwners, slices.ContainsFunc(listed, func(l remote.Lock) bool { return l.Token == lock.Token && l.Owner == "" }))
	}
}

func lists(listed []remote.Lock, lock remote.Lock) bool {
	return slices.ContainsFunc(listed, func(l remote.Lock) bool { return l.Token == lock.Token || l.Token == "" })
}

// Unlock releases a lock. It is no error if the lock is gone already.
func (k *Keeper) Unlock(ctx context.Context, lock remote.Lock) error {
	req, err := k.newTokenRequest(ctx, transport.MethodUnlock, lock)
	if err != nil {
		return err
	}
	req.Header.Set("Lock-Token", "<"+lock.Token+">")
	err = k.read.KeepingTag(ctx, proof.UnlockKeepsTag, lock.Path, strings.HasSuffix(req.Target, "/"), func() error {
		_, err := k.wire.Call(ctx, req)
		return err
	})
	if errors.Is(err, fault.ErrUnsupported) {
		k.giveUpLocks(false) // each would shut others out until it expired
	}
	if lockIsGone(err) && !errors.Is(err, fault.ErrLocked) {
		return nil
	}
	return err
}

func (k *Keeper) newTokenRequest(ctx context.Context, method string, lock remote.Lock) (*transport.Request, error) {
	if !remote.ValidToken(lock.Token) {
		return nil, fmt.Errorf("%s: %w: the lock's token is not known", fault.Describe(method, lock.Path), fault.ErrDenied)
	}
	// nginx and lighttpd find a folder's lock only under the name with the slash.
	var root remote.Resource
	if lock.Deep {
		var err error
		if root, err = k.read.StatOnce(ctx, lock.Path); fault.IsTransient(err) {
			return nil, err
		}
	}
	target, err := k.read.Locate(ctx, lock.Path, root.Dir)
	return transport.NewRequest(method, lock.Path, target), err
}

func lockIsGone(err error) bool {
	return slices.Contains([]int{
		http.StatusBadRequest, http.StatusNotFound, http.StatusConflict, http.StatusGone, http.StatusPreconditionFailed, http.StatusLocked,
	}, fault.Code(err))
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
	locks     []remote.Lock
}

func (k *Keeper) callLock(ctx context.Context, req *transport.Request) (lockReply, error) {
	resp, err := k.wire.Send(ctx, req)
	if err != nil {
		return lockReply{}, err
	}
	defer resp.Close()
	if resp.StatusCode == http.StatusMultiStatus {
		if err := k.wire.FailedMembers(req, resp); err != nil {
			return lockReply{}, err
		}
	}
	reply := lockReply{token: strings.Trim(resp.Header.Get("Lock-Token"), "<> "), status: resp.StatusCode}
	body, err := resp.Decoded()
	if err == nil {
		_, err = davxml.Parse(body, resp.Header.Get("Content-Type"), func(child davxml.Element) error {
			if !child.Is("lockdiscovery") {
				return nil
			}
			reply.described, reply.locks = true, k.read.ActiveLocks(child, req.Path)
			return davxml.ErrEnough
		})
	}
	switch {
	case reply.token != "" || reply.described:
		return reply, nil
	case transport.IsHTML(resp) && resp.ContentLength != 0:
		return reply, transport.LoginPage(req)
	case errors.Is(err, fault.ErrBadReply):
		return reply, nil
	}
	return reply, err
}

// granted returns want as the server granted it, and whether the body lists it. token is empty if
// it has to be found in the body.
func (r *lockReply) granted(want remote.Lock, token string) (got remote.Lock, listed bool) {
	got = want
	got.Token = token
	i := slices.IndexFunc(r.locks, func(l remote.Lock) bool { return l.Token == token })
	switch {
	case token != "" && i >= 0:
	case len(r.locks) == 1 && (token == "" || r.locks[0].Token == ""):
		i = 0
	case token == "":
		i = slices.IndexFunc(r.locks, func(l remote.Lock) bool { return l.Owner == want.Owner })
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
