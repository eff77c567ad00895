package davclient

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
)

// change is a request that alters something, with all that is needed to make it safely on a
// server of which nothing is known.
type change struct {
	method string
	path   string
	dir    bool
	locks  []Lock
	// to is the destination of a MOVE or COPY, and toLocks are the locks that cover it.
	to      string
	toLocks []Lock
	guards  []guard
	// ladders are those of the request's own parts.
	ladders []ladder
	// cheap means that sending it once more costs little.
	cheap bool
	// costly means that it has a large body, and so is not tried in one form after another.
	costly bool
	// build makes the request, less its conditions and tokens.
	build func(forms) *request
	// send is Client.call, unless it is set.
	send func(*request, forms) (*response, error)
}

// lookLag is how far a server's listings are allowed to lag behind its changes before a 412 is put
// down to the form of the request.
const lookLag = time.Second

// apply makes a change if its guards hold.
func (c *Client) apply(ctx context.Context, ch change) error {
	for _, g := range ch.guards {
		ch.ladders = append(ch.ladders, c.guardLadders(g)...)
	}
	usual := c.usualForms(ch.ladders)
	tagInIf := slices.ContainsFunc(ch.guards, func(g guard) bool { return !g.destination && usual[string(g.ifMatch)] == matchInIf })
	if len(ch.locks)+len(ch.toLocks) > 0 || tagInIf {
		ch.ladders = slices.Insert(ch.ladders, 0, c.tokenLadder(ch.method))
		usual = c.usualForms(ch.ladders)
	}
	unenforced := slices.DeleteFunc(slices.Clone(ch.guards), func(g guard) bool { return c.enforced(g, usual) })
	if err := c.checkAll(ctx, unenforced); err != nil {
		return unsentError{err}
	}
	lies := slices.DeleteFunc(c.untested(ch, unenforced, usual), func(lie claim) bool { return !c.beginTest(lie) })
	for _, lie := range lies {
		defer c.endTest(lie)
	}
	refusedAsDue, done, err := c.sendLies(ctx, ch, usual, lies)
	if done || err != nil {
		return err
	}

	refusals := 0
	good, err := c.climb(ch.ladders, ch.costly, func(in forms) error { return c.attempt(ctx, ch, in, "") }, func(refusal error) error {
		err := c.otherReason(ctx, ch, refusal)
		if refusals++; err == nil && refusals == 1 && statusCode(refusal) == http.StatusPreconditionFailed && len(ch.guards) > 0 {
			err = cmp.Or(c.sleep(ctx, lookLag, nil), c.otherReason(ctx, ch, refusal))
		}
		return err
	})
	// A refusal of the false condition means something only if the true one, and no other difference, lifted it.
	if err == nil && refusals == 0 && maps.Equal(good, usual) {
		for lie, held := range refusedAsDue {
			c.saw(lie, held)
		}
	}
	return err
}

// sendLies sends the change with a false condition for each claim. The look has shown the true one
// to hold, so if a false one passes, the change is done and nothing is lost. Otherwise it returns
// which were refused with the right status.
func (c *Client) sendLies(ctx context.Context, ch change, in forms, lies []claim) (refusedAsDue map[claim]bool, done bool, err error) {
	refusedAsDue = map[claim]bool{}
	for _, lie := range lies {
		err := c.attempt(ctx, ch, in, lie)
		switch code := statusCode(err); {
		case err == nil:
			c.ignored(ch, lie, in)
			return nil, true, nil
		case code == http.StatusPreconditionFailed:
			refusedAsDue[lie] = true
			continue
		case !mayAnswerALie(err):
			return nil, false, err
		case code/100 == 2: // it has passed the condition, and then done something else than was asked
			c.ignored(ch, lie, in)
		case !IsTransient(err):
			refusedAsDue[lie] = false
		}
		return refusedAsDue, false, c.otherReason(ctx, ch, err)
	}
	return refusedAsDue, false, nil
}

// mayAnswerALie reports whether a failure could be some server's word for a false condition.
func mayAnswerALie(err error) bool {
	status := refusalOf(err)
	return status != nil && status.kind == nil && !slices.Contains([]int{
		http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusRequestTimeout, http.StatusRequestEntityTooLarge, http.StatusTooEarly,
		http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusGatewayTimeout, http.StatusInsufficientStorage,
	}, status.Code)
}

// untested returns the claims that this change can put to the test with a false condition.
func (c *Client) untested(ch change, looked []guard, in forms) (claims []claim) {
	for _, g := range looked {
		if !ch.cheap || g.match == nil {
			continue
		}
		if enforcer := c.enforcer(g, in); enforcer != "" {
			claims = append(claims, enforcer)
		}
		if g.ifAbsent != "" {
			claims = append(claims, g.ifAbsent)
		}
	}
	return claims
}

// ignored records that a false condition passed.
func (c *Client) ignored(ch change, lie claim, in forms) {
	// RFC 4918 lets one true list excuse a false one. It is the destination that can be lost.
	if len(ch.guards) == 2 && lie == c.enforcer(ch.guards[1], in) && in[string(ch.guards[0].ifMatch)] == matchInIf {
		c.worked(forms{string(ch.guards[0].ifMatch): matchUnsaid})
		return
	}
	c.saw(lie, false)
}

func (c *Client) checkAll(ctx context.Context, guards []guard) error {
	if len(guards) == 1 {
		return c.check(ctx, guards[0])
	}
	var group errgroup.Group
	for _, g := range guards {
		group.Go(func() error { return c.check(ctx, g) })
	}
	return group.Wait()
}

// attempt sends the change once, in those forms.
func (c *Client) attempt(ctx context.Context, ch change, in forms, lie claim) error {
	caps := c.caps.Load()
	req := ch.build(in)
	var h ifHeader
	to, err := c.target(caps.root, ch.to, ch.dir)
	err = errors.Join(err, c.addLocks(&h, caps.root, ch.path, ch.dir, false, ch.locks), c.addLocks(&h, caps.root, ch.to, ch.dir, true, ch.toLocks))
	for _, g := range ch.guards {
		err = cmp.Or(err, c.setGuard(ctx, req, &h, g, in, lie, to))
	}
	if err != nil {
		return err
	}
	if caps.prefixTags && ch.to != "" {
		c.excusePrefixes(&h, req.target, to)
	}
	h.applyTo(req, in[c.tokenLadder(ch.method).name])
	if ch.send != nil {
		_, err = ch.send(req, in)
	} else {
		_, err = c.call(ctx, req)
	}
	return err
}

// otherReason returns nil if nothing but its form explains the refusal of a change, and all is
// still as the change requires. This look is also what protects a plainer form.
func (c *Client) otherReason(ctx context.Context, ch change, refusal error) error {
	code := statusCode(refusal)
	written := cmp.Or(ch.to, ch.path)
	switch {
	case partlyDone(refusal) && ch.dir:
		return refusal
	case code == http.StatusConflict && c.lacksParent(ctx, written):
		return meaning(refusal, ErrNotFound)
	case code == http.StatusBadRequest:
		if _, err := c.statOnce(ctx, written); errors.Is(err, ErrBadName) {
			return meaning(refusal, ErrBadName)
		}
	}
	err := c.checkAll(ctx, ch.guards)
	if err == nil && ch.to != "" {
		_, err = c.statOnce(ctx, ch.path)
	}
	lost := func(lock Lock) bool { return c.lockIsLost(ctx, lock) }
	switch {
	case err == nil && passing(code) && slices.ContainsFunc(slices.Concat(ch.locks, ch.toLocks), lost):
		return refusal
	case err == nil:
		return nil
	case IsTransient(err) && !IsTransient(refusal):
		return unsentError{err}
	}
	return refusal
}

// lacksParent reports whether the folder that should hold path is known not to be one.
func (c *Client) lacksParent(ctx context.Context, path string) bool {
	parent, _ := davpath.Split(path)
	if parent == "" {
		return false
	}
	folder, err := c.statOnce(ctx, parent)
	return errors.Is(err, ErrNotFound) || err == nil && !folder.Dir
}

// blameParent finds out whether a vague refusal to create path means that its folder is missing,
// which servers report as 403, 424 or 500 as well as 409.
func (c *Client) blameParent(ctx context.Context, path string, err error) error {
	status := refusalOf(err)
	vague := []int{http.StatusForbidden, http.StatusFailedDependency, http.StatusInternalServerError}
	if status != nil && status.kind == nil && slices.Contains(vague, status.Code) && c.lacksParent(ctx, path) {
		status.kind = ErrNotFound
	}
	return err
}
