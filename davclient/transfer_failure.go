package davclient

import (
	"context"
	"errors"
	"net/http"
	"slices"
)

// lookIntoFailure finds out what a transfer that failed has done. Some servers remove the target
// and then refuse, and some do it all and then fail.
func (x *transit) lookIntoFailure(ctx context.Context, failure error) error {
	choked := x.chokes(failure)
	if !choked && !x.isWorthALook(failure) {
		return x.blameParent(ctx, x.To, failure)
	}
	if err := x.recoverStray(ctx); err != nil {
		return err
	}
	e, err := x.lookAtEnds(ctx)
	switch {
	case err != nil:
		return failure
	case e.source == nil:
		return x.explainMissingSource(ctx, failure, e.target)
	case e.target == nil && x.replacing() && x.Target.Match != nil && !passing(statusCode(failure)):
		x.saw(x.works(), false)
		return x.detour("the server removed the target and then refused: " + failure.Error())
	case !x.isAsBefore(ctx, e.target) || x.lacksParent(ctx, x.To):
		return x.blameParent(ctx, x.To, failure)
	case !choked && !refusedForForm(failure):
		return failure
	}
	// What has worked before, or is dear to do without, is asked for again next time.
	frequent := !x.Dir && (x.replacing() || x.method == methodCopy)
	if frequent && len(x.hazards) == 0 && !IsTransient(failure) && x.verdict(x.works()) == Unknown {
		x.saw(x.works(), false)
	}
	return x.detour(failure.Error())
}

// chokes reports whether the connection has broken twice on a kind of name never sent before, which
// is then the server's answer to it.
func (x *transit) chokes(failure error) bool {
	dropped := statusCode(failure) == 0 && MayHaveActed(failure) && !errors.Is(failure, errStalled)
	return dropped && len(x.hazards) > 0 && x.droppedFor.Swap(x.To) == x.To
}

// isWorthALook leaves out what is plain, and what the caller looks into before it tries again.
func (x *transit) isWorthALook(failure error) bool {
	code := statusCode(failure)
	_, exhausted := errors.AsType[exhaustedError](failure)
	inDoubt := IsTransient(failure) && !exhausted && code != http.StatusBadGateway
	plain := partlyDone(failure) && x.Dir || code == http.StatusLocked && !x.replacing()
	return code != 0 && !inDoubt && !plain
}

// explainMissingSource returns nil if the source is missing because it has been moved after all.
func (x *transit) explainMissingSource(ctx context.Context, failure error, target *Resource) error {
	code := statusCode(failure)
	sourceKnown := x.source != nil || x.Source.Match != nil
	if x.method == methodMove && sourceKnown && !passing(code) && x.isSource(target) && !x.isOldTarget(ctx, target) {
		return nil
	}
	if code == http.StatusForbidden || code == http.StatusConflict {
		return meaning(failure, ErrNotFound)
	}
	return failure
}

func (x *transit) isAsBefore(ctx context.Context, target *Resource) bool {
	if !x.replacing() {
		return target == nil
	}
	return x.Target.Match == nil || x.isOldTarget(ctx, target)
}

func refusedForForm(failure error) bool {
	status := refusalOf(failure)
	if _, exhausted := errors.AsType[exhaustedError](failure); exhausted {
		return status.Code != http.StatusLocked
	}
	return status != nil && status.kind == nil && slices.Contains(formRefusals(), status.Code)
}
