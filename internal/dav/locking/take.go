package locking

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// lockAttempt is the state of one Lock or LockNew.
type lockAttempt struct {
	*Keeper
	want   remote.Lock
	dir    bool
	target string
	// onlyNew means that the name must be free.
	onlyNew bool
	// before is what the name was just before the request.
	before occupancy
	// seenUnlocked means that nobody had a lock on it then.
	seenUnlocked bool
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
func (k *Keeper) Lock(ctx context.Context, want remote.Lock, dir bool) (got remote.Lock, created bool, err error) {
	a, err := k.newLockAttempt(ctx, want, dir)
	if err != nil {
		return remote.Lock{}, false, err
	}
	statusTells := k.server.Proved(proof.LockOfOldIsNotCreated) && (k.server.Proved(proof.LockOfNewIsCreated) || k.server.Proved(proof.LockOnlyReserves))
	if !dir && (!statusTells || k.server.Profile().LocksOnlyFiles) {
		if err := a.look(ctx); err != nil {
			return remote.Lock{}, false, err
		}
	}
	// If the reply is lost, a lock that names no owner is ours only if there was none before.
	if a.seenUnlocked = a.before == free; !a.seenUnlocked && !k.server.Disproved(proof.HidesLockOwners) {
		listed, err := k.read.LocksOnce(ctx, want.Path)
		a.seenUnlocked = err == nil && len(listed) == 0
	}
	got, status, err := a.take(ctx)
	if err != nil {
		return remote.Lock{}, false, err
	}
	if created = a.madeFile(ctx, status); created {
		k.versions.ExpectEmpty(want.Path)
	}
	return got, created, nil
}

// LockNew locks a name only if it is free, and otherwise returns ErrExists. The name is then a
// Placeholder. It returns ErrUnsupported, and leaves nothing behind, unless the server has LocksNewNames.
func (k *Keeper) LockNew(ctx context.Context, want remote.Lock) (remote.Lock, error) {
	unsupported := fmt.Errorf("%s: %w", fault.Describe(transport.MethodLock, want.Path), fault.ErrUnsupported)
	if !k.server.Profile().LocksNewNames {
		return remote.Lock{}, unsupported
	}
	a, err := k.newLockAttempt(ctx, want, false)
	if err != nil {
		return remote.Lock{}, err
	}
	a.onlyNew = true
	if !k.server.Proved(proof.LockAbsent) || !k.server.Proved(proof.LockOnlyReserves) {
		if err := a.look(ctx); err != nil {
			return remote.Lock{}, err
		}
	}
	got, status, err := a.take(ctx)
	if err != nil || k.server.Proved(proof.LockOnlyReserves) && status != http.StatusCreated {
		return got, err
	}
	created := a.madeFile(ctx, status)
	if k.server.Proved(proof.LockOnlyReserves) {
		return got, nil
	}
	if k.server.Saw(proof.LockOnlyReserves, false); created {
		a.removeLeftFile(ctx, got)
	}
	_ = k.Unlock(ctx, got) // it expires otherwise
	return remote.Lock{}, unsupported
}

func (k *Keeper) newLockAttempt(ctx context.Context, want remote.Lock, dir bool) (*lockAttempt, error) {
	target, err := k.read.Locate(ctx, want.Path, dir)
	if caps := k.server.Profile(); err == nil && (!caps.Locks || want.Shared && !caps.SharedLocks) {
		err = fmt.Errorf("%s: %w", fault.Describe(transport.MethodLock, want.Path), fault.ErrUnsupported)
	}
	return &lockAttempt{Keeper: k, want: want, dir: dir, target: target}, err
}

func (a *lockAttempt) String() string { return fault.Describe(transport.MethodLock, a.want.Path) }

func (a *lockAttempt) look(ctx context.Context) error {
	there, err := a.read.LookUp(ctx, a.want.Path)
	if err != nil {
		return fault.Unsent(err)
	}
	if a.before = free; there != nil {
		a.before = taken
	}
	return nil
}

func (a *lockAttempt) request(ifFree bool) *transport.Request {
	req := transport.NewRequest(transport.MethodLock, a.want.Path, a.target)
	scope := "<D:exclusive/>"
	if a.want.Shared {
		scope = "<D:shared/>"
	}
	req.SetXML(`<D:lockinfo xmlns:D="DAV:"><D:lockscope>` + scope + `</D:lockscope><D:locktype><D:write/></D:locktype>` +
		`<D:owner>` + davxml.Escape(a.want.Owner) + `</D:owner></D:lockinfo>`)
	req.Header.Set("Timeout", timeoutHeader(a.want.Timeout))
	req.Header.Set("Depth", transport.DepthSelf)
	if a.want.Deep {
		req.Header.Set("Depth", transport.DepthTree)
	}
	if ifFree {
		req.Header.Set("If-None-Match", "*")
	}
	return req
}

// take gets the lock. status is 0 if the reply was lost.
func (a *lockAttempt) take(ctx context.Context) (got remote.Lock, status int, err error) {
	switch {
	case a.onlyNew && a.before == taken:
		return remote.Lock{}, 0, fmt.Errorf("%v: %w", a, fault.ErrExists)
	case a.before == free && a.server.Profile().LocksOnlyFiles:
		return remote.Lock{}, 0, fmt.Errorf("%v: %w: it locks only what exists", a, fault.ErrNotFound)
	}
	reply, err := a.insist(ctx)
	if err != nil {
		return remote.Lock{}, 0, err
	}
	got, listed := reply.granted(a.want, reply.token)
	if !remote.ValidToken(got.Token) {
		a.giveUpLocks(false)
		a.removeLeftFile(ctx)
		return remote.Lock{}, 0, fmt.Errorf("%v: %w: it grants a lock without a token", a, fault.ErrUnsupported)
	}
	if listed && a.want.Shared && !got.Shared {
		a.giveUpLocks(true)
		a.removeLeftFile(ctx, got)
		_ = a.Unlock(ctx, got) // it expires otherwise
		return remote.Lock{}, 0, fmt.Errorf("%v: %w: it has only exclusive locks", a, fault.ErrUnsupported)
	}
	a.server.Learn(func(caps *proof.Profile) {
		caps.LocksWork, caps.LocksFreeNames = true, caps.LocksFreeNames || a.before == free || a.onlyNew || reply.status == http.StatusCreated
	})
	if a.server.Verdict(proof.ListsLocks) == proof.Unknown {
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
		conditional := proof.Choice{Name: string(proof.LockAbsent), Count: proof.PlainForms, Refusals: proof.FormRefusals(http.StatusPreconditionFailed)}
		choices := []proof.Choice{conditional}
		var good proof.Forms
		good, err = a.server.FindForms(proof.Search{
			Choices: choices, From: a.server.UsualForms(choices),
			Allowed: func(proof.Choice, int) bool { return true }, // a lock destroys nothing
			Send: func(in proof.Forms) (err error) {
				reply, err = a.callLock(ctx, a.request(in[conditional.Name] == proof.Said))
				return err
			},
			OtherReason: func(refusal error) error {
				// nginx grants the lock before it finds that the folder is missing.
				if fault.Code(refusal) == http.StatusConflict && a.read.LacksParent(ctx, a.want.Path) || a.look(ctx) != nil {
					return refusal
				}
				if a.before == taken {
					return errTaken
				}
				return nil
			},
		})
		a.server.Worked(good)
		if !errors.Is(err, errTaken) {
			return reply, err
		}
		if a.onlyNew {
			return reply, fmt.Errorf("%v: %w", a, fault.ErrExists)
		}
	}
	err = a.read.KeepingTag(ctx, proof.LockKeepsTag, a.want.Path, a.dir, func() (err error) {
		if reply, err = a.callLock(ctx, a.request(false)); err == nil && reply.status != http.StatusCreated {
			err = a.checkGranted(ctx, reply)
		}
		return err
	})
	return reply, err
}

// checkGranted finds out that Nextcloud has only seemed to grant a lock. It does that for a file
// which the same user has locked on its web page, and then refuses every use of the token.
func (a *lockAttempt) checkGranted(ctx context.Context, reply lockReply) error {
	if !a.server.Profile().Nextcloud {
		return nil
	}
	name := remote.Property{Space: "http://nextcloud.org/ns", Name: "lock-token"}
	got, _ := reply.granted(a.want, reply.token)
	// If there is no answer, the lock is taken to be real.
	if listed, _ := a.read.Properties(ctx, a.want.Path, name); !strings.HasSuffix(got.Token, listed[name]) {
		return lockFailedError(fmt.Sprintf("%q has a lock already, such as your own from the web page", "/"+a.want.Path))
	}
	return nil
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
		a.server.Saw(proof.LockOfOldIsNotCreated, !saysCreated)
		return false
	case saysCreated && a.server.Proved(proof.LockOfNewIsCreated):
		return true
	}
	after, err := a.read.StatOnce(ctx, a.want.Path)
	switch {
	case err != nil:
		return saysCreated
	case after.Placeholder:
		a.server.Saw(proof.LockOnlyReserves, true)
		return false
	case after.Dir || after.Size > 0:
		return false
	case status == 0:
		return true
	case !saysCreated && a.server.Proved(proof.LockOfNewIsCreated):
		a.server.Reopen(proof.LockOfNewIsCreated) // it is more likely that someone has just made the file
		return false
	}
	a.server.Saw(proof.LockOfNewIsCreated, saysCreated)
	a.server.Saw(proof.LockOnlyReserves, false)
	return true
}

// removeLeftFile removes the empty file that a lock has made and that nobody will be told of.
func (a *lockAttempt) removeLeftFile(ctx context.Context, held ...remote.Lock) {
	if a.before != free {
		return
	}
	if left, err := a.read.Observe(ctx, a.want.Path); err == nil && !left.Dir && !left.Placeholder && left.Size == 0 {
		_ = a.removeFile(ctx, a.want.Path, remote.Condition{Match: &left, Locks: held}) // at worst it stays
	}
}

// TestLockAbsent asks for a lock that we already hold, on condition that the file does not exist.
// That changes nothing, and only a server that checks the condition answers 412 rather than 423.
func (k *Keeper) TestLockAbsent(ctx context.Context, path, target string) {
	a := &lockAttempt{Keeper: k, want: remote.Lock{Path: path, Timeout: time.Second}, target: target}
	reply, err := k.callLock(ctx, a.request(true))
	if got, _ := reply.granted(a.want, reply.token); err == nil && got.Token != "" {
		_ = k.Unlock(ctx, got) // it expires otherwise
	}
	if !fault.IsTransient(err) && ctx.Err() == nil {
		k.server.Saw(proof.LockAbsent, fault.Code(err) == http.StatusPreconditionFailed)
	}
}
