package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
)

// guard is what a change requires of one name. Until the server has proved that it enforces the
// requirement, the client looks for itself just before the change.
type guard struct {
	path string
	// match is the version that must be there. If it is nil, nothing may be.
	match *Resource
	// ifMatch and ifAbsent are the claims that the server enforces either kind, for this method.
	ifMatch, ifAbsent claim
	// destination means that path is not the one that the request addresses.
	destination bool
	// source means that the change destroys nothing here, so the content need not be compared.
	source bool
	// locked means that we hold a lock on it.
	locked bool
}

// guardsFor returns the guard that stands for cond, if it has anything to require.
func guardsFor(cond Condition, g guard) []guard {
	switch {
	case cond.Absent, cond.Match != nil && cond.Match.Placeholder:
	case cond.Match == nil || cond.Match.Dir:
		return nil
	default:
		g.match = cond.Match
	}
	g.locked = len(cond.Locks) > 0
	return []guard{g}
}

// escaped is the claim for a name that has escapes in a tagged If list, which some servers that
// check plain ones do not recognise.
func (c claim) escaped() claim { return c + ", also for a name with escapes" }

// guardLadders returns the forms of the guard's condition.
func (c *Client) guardLadders(g guard) []ladder {
	l := ladder{name: string(g.ifMatch), rungs: plainForms, refusals: formRefusals()}
	switch {
	case g.match == nil && (g.destination || g.ifAbsent == ""):
		return nil
	case g.match == nil:
		l.name = string(g.ifAbsent)
	case !g.destination:
		l.rungs, l.first = matchForms, c.caps.Load().matchForm
	}
	// A 412 from a server that is proved to check the condition outweighs a look that finds it true.
	if !c.proved(c.enforcer(g, c.usualForms([]ladder{l}))) {
		l.refusals = append(l.refusals, http.StatusPreconditionFailed)
	}
	return []ladder{l}
}

// enforcer returns the claim on which the guard rests in those forms, or "" if they do not state it fully.
func (c *Client) enforcer(g guard, in forms) claim {
	if g.match == nil {
		if in[string(g.ifAbsent)] == unsaid {
			return ""
		}
		return g.ifAbsent
	}
	form := in[string(g.ifMatch)]
	stated := g.destination && form == said || !g.destination && form < matchExistence
	if !stated || g.match.ETag == "" || !fitsHeader(g.match.ETag) {
		return ""
	}
	target, _ := c.target(c.caps.Load().root, g.path, false)
	if inIf := g.destination || form == matchInIf; inIf && strings.Contains(target, "%") {
		return g.ifMatch.escaped()
	}
	return g.ifMatch
}

// enforced reports whether the server can be left to check the guard.
func (c *Client) enforced(g guard, in forms) bool {
	if g.match == nil || g.source {
		return c.proved(c.enforcer(g, in))
	}
	_, checked := c.corrections.about(g.path, *g.match)
	ambiguous := c.mayHideAChange(g.path, *g.match) || g.ifMatch == putMatch && g.match.Size == 0 && !checked
	return !ambiguous && c.proved(c.enforcer(g, in))
}

// check looks whether the guard holds, and returns ErrPrecondition if not. That is ErrChanged too if
// only the content shows it.
func (c *Client) check(ctx context.Context, g guard) error {
	if g.match != nil && !g.source && !g.locked && !c.disproved(g.ifMatch) {
		// Once its second is over, a version that is still there is protected by its tag.
		if err := c.outwait(ctx, g.match.witness); err != nil {
			return err
		}
	}
	now, err := c.observe(ctx, g.path)
	free := errors.Is(err, ErrNotFound) || err == nil && now.Placeholder
	if err != nil && !free {
		return err
	}
	holds := free
	if g.match != nil {
		holds = !free && sameFile(now, *g.match)
	}
	if !holds {
		return fmt.Errorf("%q: %w", "/"+g.path, ErrPrecondition)
	}
	if g.match == nil || g.source {
		return nil
	}
	if same, err := c.Unchanged(ctx, g.path, *g.match); err != nil || same {
		return err
	}
	return fmt.Errorf("%q: %w: %w", "/"+g.path, ErrPrecondition, ErrChanged)
}

func sameFile(a, b Resource) bool {
	return !a.Dir && !b.Dir && a.Version() == b.Version() && a.Size == b.Size
}

// setGuard puts the guard's condition on req. If lie names one of its claims, it puts a condition
// of that kind that is false.
func (c *Client) setGuard(ctx context.Context, req *request, h *ifHeader, g guard, in forms, lie claim, to string) error {
	if g.match == nil || lie != "" && lie == g.ifAbsent {
		if g.destination {
			req.header.Set("Overwrite", "F")
		} else if g.ifAbsent != "" && in[string(g.ifAbsent)] == said {
			req.header.Set("If-None-Match", "*")
		}
		return nil
	}
	tag, err := c.wireTag(ctx, g.path, g.match)
	if tag != "" && lie != "" && lie == c.enforcer(g, in) {
		tag = otherTag(tag)
	}
	switch form := in[string(g.ifMatch)]; {
	case !g.destination:
		if known, _ := c.corrections.get(g.path); tag == "" && known.version != "" {
			form = max(form, matchExistence) // the date that the caller knows is not the server's
		}
		c.setMatch(req, h, g.match, tag, form)
	case form == said && tag != "":
		h.addTag(c.origin()+to, tag, true)
	}
	return err
}
