// Package gate is the one way to a request that can destroy.
package gate

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Gate sends changes to one server. It is safe for concurrent use.
type Gate struct {
	wire       *transport.Conn
	server     *proof.Server
	paths      *naming.Mapper
	read       *remote.Reader
	versions   *remote.Versions
	lockIsLost func(context.Context, remote.Lock) bool
}

// New returns a gate. lockIsLost tells whether the server is known to have dropped a lock of ours.
func New(wire *transport.Conn, server *proof.Server, paths *naming.Mapper, read *remote.Reader, lockIsLost func(context.Context, remote.Lock) bool) *Gate {
	return &Gate{wire: wire, server: server, paths: paths, read: read, versions: read.Versions(), lockIsLost: lockIsLost}
}

// Change is a request that alters something, with all that is needed to make it safely on a
// server of which nothing is known.
type Change struct {
	Method string
	Path   string
	Dir    bool
	Locks  []remote.Lock
	// To is the destination of a MOVE or COPY, and toLocks are the locks that cover it.
	To      string
	ToLocks []remote.Lock
	Guards  []Guard
	// Ladders are those of the request's own parts.
	Ladders []proof.Ladder
	// Cheap means that sending it once more costs little.
	Cheap bool
	// Costly means that it has a large body, and so is not tried in one form after another.
	Costly bool
	// Build makes the request, less its conditions and tokens.
	Build func(proof.Forms) *transport.Request
	// Send is Client.call, unless it is set.
	Send func(*transport.Request, proof.Forms) (*transport.Response, error)
}

// LookLag is how far a server's listings are allowed to lag behind its changes before a 412 is put
// down to the form of the request.
const LookLag = time.Second

// Apply makes a change if its guards hold.
func (gt *Gate) Apply(ctx context.Context, ch Change) error {
	for _, g := range ch.Guards {
		ch.Ladders = append(ch.Ladders, gt.guardLadders(g)...)
	}
	usual := gt.server.UsualForms(ch.Ladders)
	tagInIf := slices.ContainsFunc(ch.Guards, func(g Guard) bool { return !g.Destination && usual[string(g.IfMatch)] == proof.MatchInIf })
	if len(ch.Locks)+len(ch.ToLocks) > 0 || tagInIf {
		ch.Ladders = slices.Insert(ch.Ladders, 0, gt.tokenLadder(ch.Method))
		usual = gt.server.UsualForms(ch.Ladders)
	}
	unenforced := slices.DeleteFunc(slices.Clone(ch.Guards), func(g Guard) bool { return gt.enforced(g, usual) })
	if err := gt.CheckAll(ctx, unenforced); err != nil {
		return fault.Unsent(err)
	}
	lies := slices.DeleteFunc(gt.untested(ch, unenforced, usual), func(lie proof.Claim) bool { return !gt.server.BeginTest(lie) })
	for _, lie := range lies {
		defer gt.server.EndTest(lie)
	}
	refusedAsDue, done, err := gt.probeWithFalseCondition(ctx, ch, usual, lies)
	if done || err != nil {
		return err
	}

	refusals := 0
	good, err := gt.server.Climb(ch.Ladders, ch.Costly, func(in proof.Forms) error { return gt.attempt(ctx, ch, in, "") }, func(refusal error) error {
		err := gt.otherReason(ctx, ch, refusal)
		if refusals++; err == nil && refusals == 1 && fault.Code(refusal) == http.StatusPreconditionFailed && len(ch.Guards) > 0 {
			err = cmp.Or(gt.wire.Sleep(ctx, LookLag, nil), gt.otherReason(ctx, ch, refusal))
		}
		return err
	})
	// A refusal of the false condition means something only if the true one, and no other difference, lifted it.
	if err == nil && refusals == 0 && maps.Equal(good, usual) {
		for lie, held := range refusedAsDue {
			gt.server.Saw(lie, held)
		}
	}
	return err
}

// probeWithFalseCondition sends the change with a false condition for each claim. The look has shown the true one
// to hold, so if a false one passes, the change is done and nothing is lost. Otherwise it returns
// which were refused with the right status.
func (gt *Gate) probeWithFalseCondition(ctx context.Context, ch Change, in proof.Forms, lies []proof.Claim) (refusedAsDue map[proof.Claim]bool, done bool, err error) {
	refusedAsDue = map[proof.Claim]bool{}
	for _, lie := range lies {
		err := gt.attempt(ctx, ch, in, lie)
		switch code := fault.Code(err); {
		case err == nil:
			gt.ignored(ch, lie, in)
			return nil, true, nil
		case code == http.StatusPreconditionFailed:
			refusedAsDue[lie] = true
			continue
		case !mayAnswerFalseCondition(err):
			return nil, false, err
		case code/100 == 2: // it has passed the condition, and then done something else than was asked
			gt.ignored(ch, lie, in)
		case !fault.IsTransient(err):
			refusedAsDue[lie] = false
		}
		return refusedAsDue, false, gt.otherReason(ctx, ch, err)
	}
	return refusedAsDue, false, nil
}

// mayAnswerFalseCondition reports whether a failure could be some server's word for a false condition.
func mayAnswerFalseCondition(err error) bool {
	status := fault.Refusal(err)
	return status != nil && !fault.Explained(status) && !slices.Contains([]int{
		http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusRequestTimeout, http.StatusRequestEntityTooLarge, http.StatusTooEarly,
		http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusGatewayTimeout, http.StatusInsufficientStorage,
	}, status.Code)
}

// untested returns the claims that this change can put to the test with a false condition.
func (gt *Gate) untested(ch Change, looked []Guard, in proof.Forms) (claims []proof.Claim) {
	for _, g := range looked {
		if !ch.Cheap || g.match == nil {
			continue
		}
		if enforcer := gt.enforcer(g, in); enforcer != "" {
			claims = append(claims, enforcer)
		}
		if g.IfAbsent != "" {
			claims = append(claims, g.IfAbsent)
		}
	}
	return claims
}

// ignored records that a false condition passed.
func (gt *Gate) ignored(ch Change, lie proof.Claim, in proof.Forms) {
	// RFC 4918 lets one true list excuse a false one. It is the destination that can be lost.
	if len(ch.Guards) == 2 && lie == gt.enforcer(ch.Guards[1], in) && in[string(ch.Guards[0].IfMatch)] == proof.MatchInIf {
		gt.server.Worked(proof.Forms{string(ch.Guards[0].IfMatch): proof.MatchUnsaid})
		return
	}
	gt.server.Saw(lie, false)
}

func (gt *Gate) CheckAll(ctx context.Context, guards []Guard) error {
	if len(guards) == 1 {
		return gt.check(ctx, guards[0])
	}
	var group errgroup.Group
	for _, g := range guards {
		group.Go(func() error { return gt.check(ctx, g) })
	}
	return group.Wait()
}

// attempt sends the change once, in those forms.
func (gt *Gate) attempt(ctx context.Context, ch Change, in proof.Forms, lie proof.Claim) error {
	caps := gt.server.Profile()
	req := ch.Build(in)
	var h IfHeader
	to, err := gt.paths.Target(caps.Root, ch.To, ch.Dir)
	err = errors.Join(err, gt.AddLocks(&h, caps.Root, ch.Path, ch.Dir, false, ch.Locks), gt.AddLocks(&h, caps.Root, ch.To, ch.Dir, true, ch.ToLocks))
	for _, g := range ch.Guards {
		err = cmp.Or(err, gt.SetGuard(ctx, req, &h, g, in, lie, to))
	}
	if err != nil {
		return err
	}
	if caps.PrefixTags && ch.To != "" {
		gt.excusePrefixes(&h, req.Target, to)
	}
	h.ApplyTo(req, in[gt.tokenLadder(ch.Method).Name])
	if ch.Send != nil {
		_, err = ch.Send(req, in)
	} else {
		_, err = gt.wire.Call(ctx, req)
	}
	return err
}

// otherReason returns nil if nothing but its form explains the refusal of a change, and all is
// still as the change requires. This look is also what protects a plainer form.
func (gt *Gate) otherReason(ctx context.Context, ch Change, refusal error) error {
	code := fault.Code(refusal)
	written := cmp.Or(ch.To, ch.Path)
	switch {
	case fault.PartlyDone(refusal) && ch.Dir:
		return refusal
	case code == http.StatusConflict && gt.read.LacksParent(ctx, written):
		return fault.Mean(refusal, fault.ErrNotFound)
	case code == http.StatusBadRequest:
		if _, err := gt.read.StatOnce(ctx, written); errors.Is(err, fault.ErrBadName) {
			return fault.Mean(refusal, fault.ErrBadName)
		}
	}
	err := gt.CheckAll(ctx, ch.Guards)
	if err == nil && ch.To != "" {
		_, err = gt.read.StatOnce(ctx, ch.Path)
	}
	lost := func(lock remote.Lock) bool { return gt.lockIsLost(ctx, lock) }
	switch {
	case err == nil && proof.DependsOnState(code) && slices.ContainsFunc(slices.Concat(ch.Locks, ch.ToLocks), lost):
		return refusal
	case err == nil:
		return nil
	case fault.IsTransient(err) && !fault.IsTransient(refusal):
		return fault.Unsent(err)
	}
	return refusal
}
