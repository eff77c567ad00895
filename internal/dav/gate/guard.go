package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Guard is what a change requires of one name. Until the server has proved that it enforces the
// requirement, the client looks for itself just before the change.
type Guard struct {
	Path string
	// match is the version that must be there. If it is nil, nothing may be.
	match *remote.Resource
	// empty means that a folder with nothing in it must be there instead. No server enforces that.
	empty bool
	// IfMatch and IfAbsent are the behaviours of enforcing either kind, for this method.
	IfMatch, IfAbsent proof.Behaviour
	// Destination means that path is not the one that the request addresses.
	Destination bool
	// Source means that the change destroys nothing here, so the content need not be compared.
	Source bool
	// locked means that we hold a lock on it.
	locked bool
}

// GuardsFor returns the guard that stands for cond, if it has anything to require.
func GuardsFor(cond remote.Condition, g Guard) []Guard {
	switch {
	case cond.Empty:
		return []Guard{{Path: g.Path, empty: true}}
	case cond.Absent, cond.Match != nil && cond.Match.Placeholder:
	case cond.Match == nil || cond.Match.Dir:
		return nil
	default:
		g.match = cond.Match
	}
	g.locked = len(cond.Locks) > 0
	return []Guard{g}
}

// Replaces reports whether the guard requires a version of a file.
func (g Guard) Replaces() bool { return g.match != nil }

// guardChoices returns the forms of the guard's condition.
func (gt *Gate) guardChoices(g Guard) []proof.Choice {
	l := proof.Choice{Name: string(g.IfMatch), Count: proof.PlainForms, Spellings: proof.Unsaid, Refusals: proof.FormRefusals()}
	switch {
	case g.match == nil && (g.Destination || g.IfAbsent == ""):
		return nil
	case g.match == nil:
		l.Name = string(g.IfAbsent)
	case !g.Destination:
		l.Count, l.Spellings, l.First = proof.MatchForms, proof.MatchExistence, gt.server.Profile().MatchForm
	}
	// A 412 from a server that is proved to check the condition outweighs a look that finds it true.
	if !gt.server.Proved(gt.enforcer(g, gt.server.UsualForms([]proof.Choice{l}))) {
		l.Refusals = append(l.Refusals, http.StatusPreconditionFailed)
	}
	return []proof.Choice{l}
}

// enforcer returns the behaviour on which the guard rests in those forms, or "" if they do not state it fully.
func (gt *Gate) enforcer(g Guard, in proof.Forms) proof.Behaviour {
	if g.match == nil {
		if in[string(g.IfAbsent)] == proof.Unsaid {
			return ""
		}
		return g.IfAbsent
	}
	form := in[string(g.IfMatch)]
	stated := g.Destination && form == proof.Said || !g.Destination && form < proof.MatchExistence
	if !stated || g.match.ETag == "" || !remote.FitsHeader(g.match.ETag) {
		return ""
	}
	target, _ := gt.paths.Target(gt.server.Profile().Root, g.Path, false)
	if inIf := g.Destination || form == proof.MatchInIf; inIf && strings.Contains(target, "%") {
		return g.IfMatch.Escaped()
	}
	return g.IfMatch
}

// enforced reports whether the server can be left to check the guard.
func (gt *Gate) enforced(g Guard, in proof.Forms) bool {
	if g.match == nil || g.Source {
		return gt.server.Proved(gt.enforcer(g, in))
	}
	// Some servers list any file as empty, and a save that builds on that would drop its content.
	checked := gt.versions.Measured(g.Path, *g.match)
	ambiguous := gt.versions.MayHideAChange(g.Path, *g.match) || g.IfMatch == proof.PutMatch && g.match.Size == 0 && !checked
	return !ambiguous && gt.server.Proved(gt.enforcer(g, in))
}

// check looks whether the guard holds, and returns ErrPrecondition if not. That is ErrChanged too if
// only the content shows it.
func (gt *Gate) check(ctx context.Context, g Guard) error {
	if g.empty {
		return gt.checkEmpty(ctx, g.Path)
	}
	if g.match == nil {
		ctx = transport.ExpectingAbsence(ctx)
	}
	if g.match != nil && !g.Source && !g.locked && !gt.server.Disproved(g.IfMatch) {
		// Once its second is over, a version that is still there is protected by its tag.
		if err := gt.read.Outwait(ctx, *g.match); err != nil {
			return err
		}
	}
	now, err := gt.read.Observe(ctx, g.Path)
	free := errors.Is(err, fault.ErrNotFound) || err == nil && now.Placeholder
	if err != nil && !free {
		return err
	}
	holds := free
	if g.match != nil {
		holds = !free && remote.SameFile(now, *g.match)
		if !free && !holds && gt.read.OnlyRedated(ctx, g.Path, *g.match, now) {
			return nil
		}
	}
	if !holds {
		return fmt.Errorf("%q: %w", "/"+g.Path, fault.ErrPrecondition)
	}
	if g.match == nil || g.Source {
		return nil
	}
	if same, err := gt.read.Unchanged(ctx, g.Path, *g.match); err != nil || same {
		return err
	}
	return fmt.Errorf("%q: %w: %w", "/"+g.Path, fault.ErrPrecondition, fault.ErrChanged)
}

// setGuard puts the guard's condition on req. If tested names one of its behaviours, it puts a condition
// of that kind that is false.
func (gt *Gate) setGuard(ctx context.Context, req *transport.Request, h *ifHeader, g Guard, in proof.Forms, tested proof.Behaviour) error {
	if g.match == nil || tested != "" && tested == g.IfAbsent {
		if g.Destination {
			req.Header.Set("Overwrite", "F")
		} else if g.IfAbsent != "" && in[string(g.IfAbsent)] == proof.Said {
			req.Header.Set("If-None-Match", "*")
		}
		return nil
	}
	tag, err := gt.versions.WireTag(ctx, g.Path, g.match)
	if tag != "" && tested != "" && tested == gt.enforcer(g, in) {
		tag = otherTag(tag)
	}
	switch form := in[string(g.IfMatch)]; {
	case !g.Destination:
		if tag == "" && gt.versions.Renamed(g.Path) {
			form = max(form, proof.MatchExistence) // the date that the caller knows is not the server's
		}
		setMatch(req, h, g.match, tag, form)
	case form == proof.Said && tag != "":
		h.addTag(h.destination, tag, true)
	}
	return err
}

func (gt *Gate) checkAll(ctx context.Context, guards []Guard) error {
	if len(guards) == 1 {
		return gt.check(ctx, guards[0])
	}
	var group errgroup.Group
	for _, g := range guards {
		group.Go(func() error { return gt.check(ctx, g) })
	}
	return group.Wait()
}

func (gt *Gate) checkEmpty(ctx context.Context, folder string) error {
	empty, err := gt.read.Empty(ctx, folder)
	if errors.Is(err, fault.ErrNotFound) {
		return fmt.Errorf("%w: %w", fault.ErrPrecondition, err)
	} else if err == nil && !empty {
		return fmt.Errorf("%q: %w", "/"+folder, fault.ErrNotEmpty)
	}
	return err
}
