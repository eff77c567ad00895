package write

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// ends is what is at the two ends of a transfer, as the server lists it.
type ends struct{ source, target *remote.Resource }

func (x *transit) lookAtEnds(ctx context.Context) (e ends, err error) {
	if e.source, err = x.read.LookUp(ctx, x.From); err == nil {
		e.target, err = x.read.LookUp(ctx, x.To)
	}
	// Nextcloud can deny both names of a share that was renamed, until its folder is listed.
	if err == nil && e == (ends{}) && x.server.Profile().Nextcloud {
		folder, _ := davpath.Split(x.To)
		if _, listErr := x.read.RawList(ctx, folder); listErr == nil {
			e.target, err = x.read.LookUp(ctx, x.To)
		}
	}
	return e, err
}

// isSource reports whether r could be the source, moved or copied.
func (x *transit) isSource(r *remote.Resource) bool {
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
func (x *transit) isOldTarget(ctx context.Context, r *remote.Resource) bool {
	if r == nil || x.Target.Match == nil || r.Dir {
		return r != nil && r.Dir && x.replacing()
	}
	now := *r
	err := x.versions.Translate(ctx, x.To, &now)
	return err == nil && remote.SameFile(now, *x.Target.Match)
}

// vacated reports whether a MOVE has taken the source away. Someone may have made the name again.
func (x *transit) vacated(source *remote.Resource) bool {
	return source == nil || x.source != nil && !x.Dir && !remote.SameFile(*source, *x.source)
}

// checkSuccess looks whether the server did what it says.
func (x *transit) checkSuccess(ctx context.Context) error {
	if err := x.recoverMisplaced(ctx); err != nil {
		return err
	}
	var e ends
	unclear := false // the target could be the old one or the new
	done, prompt, err := x.read.AwaitResult(ctx, func() (done bool, err error) {
		if e, err = x.lookAtEnds(ctx); err != nil || e.target == nil || x.method == transport.MethodMove && !x.vacated(e.source) {
			return false, err
		}
		if x.Dir || !x.isOldTarget(ctx, e.target) {
			return true, nil
		}
		unclear = x.isSource(e.target) && (x.Target.Match.Unsettled || remote.Compare(*e.target, *x.source) != version.Different)
		return unclear && len(x.oddities) == 0, nil
	})
	if err != nil {
		return err
	}
	// A server that is slow to show a new name has had its time by now.
	if !done {
		if err := x.recoverMisplaced(ctx); err != nil {
			return err
		}
	}
	switch {
	case unclear:
		return nil
	case done:
		return x.learnFromSuccess(ctx, *e.target, prompt)
	case x.method == transport.MethodCopy || !x.vacated(e.source):
		x.disprove()
		detour := x.detour("the server reports success, but has not done it")
		detour.begun = true
		return detour
	case e.target != nil || len(x.oddities) > 0: // otherwise someone may have just removed it
		x.disprove()
	}
	return fmt.Errorf("%v: %w: it has put the file under some other name", x, fault.ErrNoEffect)
}

func (x *transit) learnFromSuccess(ctx context.Context, moved remote.Resource, prompt bool) error {
	if prompt {
		x.server.Saw(x.works(), true)
	}
	x.gate.DestinationWorked()
	for each := range x.oddities {
		x.server.Saw(each, true)
	}
	if !x.raw && slices.ContainsFunc(x.misreadings, func(s naming.Misreading) bool { return s.Oddity == "" }) {
		x.server.Saw(proof.DecodesDestination, true)
	}
	// A version that a new write could have had shows nothing.
	if x.method == transport.MethodMove && !x.Dir && moved.Size == x.source.Size {
		if kept := remote.Compare(moved, *x.source).Alike(); !kept || !x.source.Unsettled {
			x.server.Saw(proof.MoveKeepsVersion, kept)
		}
		if x.source.Meta != "" {
			x.server.Saw(proof.MoveKeepsProperties, moved.Meta == x.source.Meta)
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
	if len(x.oddities) == 0 {
		x.server.Saw(x.works(), false)
	}
	for each := range x.oddities {
		x.server.Saw(each, false)
	}
}

// recoverMisplaced deals with a file that the server has put under one of the names that were free.
func (x *transit) recoverMisplaced(ctx context.Context) error {
	for _, misreading := range x.misreadings {
		found, err := transport.RetryValue(ctx, x.wire, func() (*remote.Resource, error) { return x.read.LookUp(ctx, misreading.Path) })
		if err != nil && !errors.Is(err, fault.ErrDenied) {
			return err
		}
		if !x.isSource(found) {
			continue
		}
		// If it is also where it should be, the other is someone else's.
		if target, err := x.read.LookUp(ctx, x.To); err == nil && x.isSource(target) && !x.isOldTarget(ctx, target) {
			continue
		}
		if misreading.Oddity == "" {
			x.server.Saw(proof.DecodesDestination, false)
			defer x.removeMisreadFolders(ctx, misreading.Path)
		}
		for each, h := range x.oddities {
			if h == misreading.Oddity || misreading.Oddity == "" && x.raw {
				x.server.Saw(each, false)
			}
		}
		return x.undo(ctx, misreading.Path, *found, x.detour(fmt.Sprintf("the server takes that for %q", "/"+misreading.Path)))
	}
	return nil
}

// removeMisreadFolders removes the folders that the server made for a misreading, if they are empty again.
func (x *transit) removeMisreadFolders(ctx context.Context, misreading string) {
	for folder, _ := davpath.Split(misreading); x.misreadFolder != "" && davpath.Within(folder, x.misreadFolder); folder, _ = davpath.Split(folder) {
		if x.Delete(ctx, folder, true, remote.Condition{Empty: true}) != nil {
			return
		}
	}
}

// undo takes back a transfer that ended at a wrong name, and returns cause.
func (x *transit) undo(ctx context.Context, wrong string, there remote.Resource, cause error) error {
	if x.method == transport.MethodCopy {
		if err := x.versions.Translate(ctx, wrong, &there); err == nil {
			_ = x.Delete(ctx, wrong, x.Dir, remote.Condition{Match: &there}) // at worst a copy stays
		}
		return cause
	}
	x.versions.Moved(x.From, wrong, x.Dir)
	// The old name could be misread too. Then it is enough to get out of folders that are not to stay.
	back := Transfer{From: wrong, To: x.From, Dir: x.Dir, Target: remote.Condition{Absent: true, Locks: x.Source.Locks}}
	detour, isDetour := errors.AsType[*DetourError](cause)
	if isDetour && len(naming.OdditiesIn(x.From)) > 0 {
		if back.To = wrong; x.misreadFolder != "" {
			plainFolder, _ := davpath.Split(x.misreadFolder)
			back.To = thirdName("renaming", davpath.Join(plainFolder, "file"))
		}
	}
	now := back.To
	if now != wrong && x.wire.Retry(ctx, func() error { return x.transfer(ctx, transport.MethodMove, back) }) != nil {
		now = wrong
	}
	if isDetour {
		detour.From = now
	} else if now != x.From {
		return fmt.Errorf("%w; the file is left there", cause)
	}
	return cause
}
