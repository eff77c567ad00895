package davclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/davfs/davfs/internal/base/davpath"
)

// ends is what is at the two ends of a transfer, as the server lists it.
type ends struct{ source, target *Resource }

func (x *transit) lookAtEnds(ctx context.Context) (e ends, err error) {
	if e.source, err = x.lookUp(ctx, x.From); err == nil {
		e.target, err = x.lookUp(ctx, x.To)
	}
	return e, err
}

// isSource reports whether r could be the source, moved or copied.
func (x *transit) isSource(r *Resource) bool {
	if r == nil || r.Dir != x.Dir {
		return false
	}
	known := x.source
	if known == nil {
		known = x.Source.Match
	}
	return x.Dir || known == nil || r.Size == known.Size
}

// isOldTarget reports whether r is what was to be replaced.
func (x *transit) isOldTarget(ctx context.Context, r *Resource) bool {
	if r == nil || x.Target.Match == nil || r.Dir {
		return r != nil && r.Dir && x.replacing()
	}
	now := *r
	_, err := x.translate(ctx, x.To, &now)
	return err == nil && sameFile(now, *x.Target.Match)
}

// vacated reports whether a MOVE has taken the source away. Someone may have made the name again.
func (x *transit) vacated(source *Resource) bool {
	return source == nil || x.source != nil && !x.Dir && !sameFile(*source, *x.source)
}

// checkSuccess looks whether the server did what it says.
func (x *transit) checkSuccess(ctx context.Context) error {
	if err := x.recoverStray(ctx); err != nil {
		return err
	}
	var e ends
	unclear := false // the target could be the old one or the new
	done, prompt, err := x.awaitResult(ctx, func() (done bool, err error) {
		if e, err = x.lookAtEnds(ctx); err != nil || e.target == nil || x.method == methodMove && !x.vacated(e.source) {
			return false, err
		}
		if x.Dir || !x.isOldTarget(ctx, e.target) {
			return true, nil
		}
		unclear = x.isSource(e.target) && (x.Target.Match.Unsettled || e.target.Version() == x.source.Version())
		return unclear && len(x.hazards) == 0, nil
	})
	if err != nil {
		return err
	}
	// A server that is slow to show a new name has had its time by now.
	if !done {
		if err := x.recoverStray(ctx); err != nil {
			return err
		}
	}
	switch {
	case unclear:
		return nil
	case done:
		return x.learnFromSuccess(ctx, *e.target, prompt)
	case x.method == methodCopy || !x.vacated(e.source):
		x.disprove()
		return x.detour("the server reports success, but has not done it")
	case e.target != nil || len(x.hazards) > 0: // otherwise someone may have just removed it
		x.disprove()
	}
	return fmt.Errorf("%v: %w: it has put the file under some other name", x, ErrNoEffect)
}

func (x *transit) learnFromSuccess(ctx context.Context, moved Resource, prompt bool) error {
	if prompt {
		x.saw(x.works(), true)
	}
	for each := range x.hazards {
		x.saw(each, true)
	}
	if !x.raw && slices.ContainsFunc(x.strays, func(s stray) bool { return s.hazard == "" }) {
		x.saw(decodesDestination, true)
	}
	// A version that a new write could have had shows nothing.
	if x.method == methodMove && !x.Dir && moved.Size == x.source.Size {
		if kept := moved.Version() == x.source.Version(); !kept || !x.source.Unsettled {
			x.saw(moveKeepsVersion, kept)
		}
		if x.source.Meta != "" {
			x.saw(moveKeepsProperties, moved.Meta == x.source.Meta)
		}
	}
	if x.replacing() {
		return nil
	}
	if misnamed := x.checkListed(ctx, x.To); misnamed != nil {
		return x.undo(ctx, x.To, moved, misnamed)
	}
	return nil
}

// disprove blames the destination's name if there is anything unproved about it, else the method.
func (x *transit) disprove() {
	if len(x.hazards) == 0 {
		x.saw(x.works(), false)
	}
	for each := range x.hazards {
		x.saw(each, false)
	}
}

// recoverStray deals with a file that the server has put under one of the names that were free.
func (x *transit) recoverStray(ctx context.Context) error {
	for _, stray := range x.strays {
		found, err := retryValue(ctx, x.Client, func() (*Resource, error) { return x.lookUp(ctx, stray.path) })
		if err != nil && !errors.Is(err, ErrDenied) {
			return err
		}
		if !x.isSource(found) {
			continue
		}
		// If it is also where it should be, the other is someone else's.
		if target, err := x.lookUp(ctx, x.To); err == nil && x.isSource(target) && !x.isOldTarget(ctx, target) {
			continue
		}
		if stray.hazard == "" {
			x.saw(decodesDestination, false)
			defer x.removeStrayFolders(ctx, stray.path)
		}
		for each, h := range x.hazards {
			if h == stray.hazard || stray.hazard == "" && x.raw {
				x.saw(each, false)
			}
		}
		return x.undo(ctx, stray.path, *found, x.detour(fmt.Sprintf("the server takes that for %q", "/"+stray.path)))
	}
	return nil
}

// removeStrayFolders removes the folders that the server made for a stray, if they are empty again.
func (x *transit) removeStrayFolders(ctx context.Context, stray string) {
	for folder, _ := davpath.Split(stray); x.strayFolder != "" && davpath.Within(folder, x.strayFolder); folder, _ = davpath.Split(folder) {
		if empty, _ := x.Empty(ctx, folder); !empty || x.Delete(ctx, folder, true, Condition{}) != nil {
			return
		}
	}
}

// undo takes back a transfer that ended at a wrong name, and returns cause.
func (x *transit) undo(ctx context.Context, wrong string, there Resource, cause error) error {
	if x.method == methodCopy {
		if _, err := x.translate(ctx, wrong, &there); err == nil {
			_ = x.Delete(ctx, wrong, x.Dir, Condition{Match: &there}) // at worst a copy stays
		}
		return cause
	}
	x.moved(x.From, wrong, x.Dir)
	// The old name could be misread too. Then it is enough to get out of folders that are not to stay.
	back := Transfer{From: wrong, To: x.From, Dir: x.Dir, Target: Condition{Absent: true, Locks: x.Source.Locks}}
	detour, isDetour := errors.AsType[*DetourError](cause)
	if isDetour && len(hazardsIn(x.From)) > 0 {
		if back.To = wrong; x.strayFolder != "" {
			plainFolder, _ := davpath.Split(x.strayFolder)
			back.To = thirdName(davpath.Join(plainFolder, "file"))
		}
	}
	now := back.To
	if now != wrong && x.Retry(ctx, func() error { return x.transfer(ctx, methodMove, back) }) != nil {
		now = wrong
	}
	if isDetour {
		detour.From = now
	} else if now != x.From {
		return fmt.Errorf("%w; the file is left there", cause)
	}
	return cause
}
