// Package gate is the one way to a request that can destroy. It builds each from the names and the
// versions that the caller gives, and keeps to these rules:
//
//   - What a change requires is stated in the request, and looked at first unless the server has
//     proved that it enforces it.
//   - A refusal may change how a request is spelt. A form that could destroy more is used only after
//     a trial on files of our own has shown that the server needs it.
//   - A name that the server might take for another one that is in use is tried out in the same way.
package gate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Gate sends changes to one server. It is safe for concurrent use.
type Gate struct {
	wire     *transport.Conn
	permit   transport.Permit
	server   *proof.Server
	paths    *naming.Mapper
	read     *remote.Reader
	versions *remote.Versions
	hooks    Hooks
}

// Hooks are what a Gate needs from the packages above it.
type Hooks struct {
	// LockIsLost tells whether the server is known to have dropped a lock of ours.
	LockIsLost func(context.Context, remote.Lock) bool
	// Try makes a change like that one to the trial's files. It returns nil if it had just the effect
	// that was meant, and ErrNoEffect if it had another.
	Try func(context.Context, *Trial, Change) error
}

// New makes no request.
func New(wire *transport.Conn, permit transport.Permit, server *proof.Server, paths *naming.Mapper, read *remote.Reader, hooks Hooks) *Gate {
	return &Gate{wire: wire, permit: permit, server: server, paths: paths, read: read, versions: read.Versions(), hooks: hooks}
}

// Change is a request that alters something, with all that is needed to make it safely on a
// server of which nothing is known.
type Change struct {
	Method string
	Path   string
	Dir    bool
	Locks  []remote.Lock
	// To is the destination of a MOVE or COPY, and ToLocks are the locks that cover it.
	To      string
	ToLocks []remote.Lock
	// Unescaped means that the server decodes nothing in a destination.
	Unescaped bool
	Guards    []Guard
	// Choices are those of the request's own parts.
	Choices []proof.Choice
	// Cheap means that sending it once more costs little.
	Cheap bool
	// Costly means that it has a large body, and so is not tried in one form after another.
	Costly bool
	// Fill, if set, gives the request its body and whatever else does not say where or when it applies.
	Fill func(*transport.Request, proof.Forms)
	// Send, if set, stands around the sending of the request.
	Send func(req *transport.Request, in proof.Forms, send Sender) error
}

// Sender sends the request that the gate has built.
type Sender func() (*transport.Response, error)

// written is the name that the change makes or alters.
func (ch Change) written() string { return cmp.Or(ch.To, ch.Path) }

// LookLag is how far a server's listings are allowed to lag behind its changes before a 412 is put
// down to the form of the request.
const LookLag = time.Second

// Apply makes a change if its guards hold.
func (gt *Gate) Apply(ctx context.Context, ch Change) error {
	if ch.Path == "" && ch.Method != transport.MethodProppatch {
		return fmt.Errorf("%s: %w: the mounted folder itself cannot be changed", fault.Describe(ch.Method, ""), fault.ErrDenied)
	}
	if trial := trialOf(ctx); trial != nil {
		return trial.apply(ctx, ch)
	}
	lookalikes, err := gt.ruleOutLookalikes(ctx, ch)
	if err == nil {
		err = gt.ruleOutCleaning(ctx, ch)
	}
	if err == nil && ch.To != "" {
		err = gt.settleHeaderRoot(ctx, ch)
	}
	if err != nil {
		return fault.Unsent(err)
	}
	err = gt.applyInKnownForms(ctx, ch)
	if learnt, trialErr := gt.learnFromTrial(ctx, ch, err); trialErr != nil {
		return fault.Unsent(trialErr)
	} else if learnt {
		err = gt.applyInKnownForms(ctx, ch)
	}
	if err != nil {
		return err
	}
	return gt.checkLookalikes(ctx, ch, lookalikes)
}

// withChoices adds the choices of the parts that the gate builds.
func (gt *Gate) withChoices(ch Change) Change {
	ch.Choices = slices.Clone(ch.Choices)
	if ch.To != "" {
		ch.Choices = append(ch.Choices, gt.destinationChoice())
	}
	for _, g := range ch.Guards {
		ch.Choices = append(ch.Choices, gt.guardChoices(g)...)
	}
	usual := gt.server.UsualForms(ch.Choices)
	tagInIf := slices.ContainsFunc(ch.Guards, func(g Guard) bool { return !g.Destination && usual[string(g.IfMatch)] == proof.MatchInIf })
	if len(ch.Locks)+len(ch.ToLocks) > 0 || tagInIf {
		ch.Choices = slices.Insert(ch.Choices, 0, gt.tokenChoice(ch.Method))
	}
	return ch
}

// applyInKnownForms sends the change in the forms that have worked, or in other spellings of them.
func (gt *Gate) applyInKnownForms(ctx context.Context, ch Change) error {
	ch = gt.withChoices(ch)
	usual := gt.server.UsualForms(ch.Choices)
	unenforced := slices.DeleteFunc(slices.Clone(ch.Guards), func(g Guard) bool { return gt.enforced(g, usual) })
	if err := gt.checkAll(ctx, unenforced); err != nil {
		return fault.Unsent(err)
	}
	toTest := slices.DeleteFunc(gt.untested(ch, unenforced, usual), func(tested proof.Behaviour) bool { return !gt.server.BeginTest(tested) })
	for _, tested := range toTest {
		defer gt.server.EndTest(tested)
	}
	refusedAsDue, done, err := gt.probeWithFalseCondition(ctx, ch, usual, toTest)
	if done || err != nil {
		return err
	}
	good, refused, err := gt.findForms(ctx, ch, usual, func(l proof.Choice, form int) bool {
		return (l.Spellings == 0 || form < l.Spellings) && (!ch.Costly || l.OfSize)
	})
	if err != nil {
		return err
	}
	gt.server.Worked(good)
	// A refusal of the false condition means something only if the true one, and no other difference, lifted it.
	if !refused && maps.Equal(good, usual) {
		for tested, held := range refusedAsDue {
			gt.server.Saw(tested, held)
		}
	}
	return nil
}

// findForms returns the forms that worked, and whether any was refused.
func (gt *Gate) findForms(ctx context.Context, ch Change, from proof.Forms, allowed func(proof.Choice, int) bool) (good proof.Forms, refused bool, err error) {
	good, err = gt.server.FindForms(proof.Search{
		Choices: ch.Choices, From: from, Allowed: allowed, Costly: ch.Costly,
		Send: func(in proof.Forms) error { return gt.attempt(ctx, ch, in, "") },
		OtherReason: func(refusal error) error {
			err := gt.otherReason(ctx, ch, refusal)
			if err == nil && !refused && fault.Code(refusal) == http.StatusPreconditionFailed && len(ch.Guards) > 0 {
				err = cmp.Or(gt.wire.Sleep(ctx, LookLag, nil), gt.otherReason(ctx, ch, refusal))
			}
			refused = true
			return err
		},
	})
	return good, refused, err
}

// attempt sends the change once, in those forms.
func (gt *Gate) attempt(ctx context.Context, ch Change, in proof.Forms, tested proof.Behaviour) error {
	caps, root := gt.server.Profile(), gt.headerRoot(ctx)
	target, err := gt.paths.Target(caps.Root, ch.Path, ch.Dir)
	self, selfErr := gt.paths.Target(root, ch.Path, ch.Dir)
	to, toErr := gt.paths.Target(root, ch.To, ch.Dir)
	req := transport.NewRequest(ch.Method, ch.Path, target)
	if ch.Fill != nil {
		ch.Fill(req, in)
	}
	if ch.To != "" {
		gt.setDestination(req, to, ch.Unescaped, in)
	}
	h := ifHeader{self: gt.wire.Origin() + self, destination: gt.wire.Origin() + to}
	err = errors.Join(err, selfErr, toErr, gt.addLocks(&h, root, ch.Path, ch.Dir, false, ch.Locks), gt.addLocks(&h, root, ch.To, ch.Dir, true, ch.ToLocks))
	for _, g := range ch.Guards {
		err = cmp.Or(err, gt.setGuard(ctx, req, &h, g, in, tested))
		req.Perishable = req.Perishable || !gt.enforced(g, in)
	}
	if err != nil {
		return err
	}
	if caps.PrefixTags && ch.To != "" {
		h.excusePrefixes()
	}
	h.applyTo(req, in[gt.tokenChoice(ch.Method).Name])
	send := func() (*transport.Response, error) {
		req.Target = target
		return gt.permit.Call(ctx, req)
	}
	if ch.Send != nil {
		return ch.Send(req, in, send)
	}
	_, err = send()
	return err
}

// otherReason returns nil if nothing but its form explains the refusal of a change, and all is
// still as the change requires.
func (gt *Gate) otherReason(ctx context.Context, ch Change, refusal error) error {
	code := fault.Code(refusal)
	written := ch.written()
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
	err := gt.checkAll(ctx, ch.Guards)
	if err == nil && ch.To != "" {
		_, err = gt.read.StatOnce(ctx, ch.Path)
	}
	lost := func(lock remote.Lock) bool { return gt.hooks.LockIsLost(ctx, lock) }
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
