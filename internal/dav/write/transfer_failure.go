package write

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// lookIntoFailure finds out what a transfer that failed has done. Some servers remove the target
// and then refuse, and some do it all and then fail.
func (x *transit) lookIntoFailure(ctx context.Context, failure error) error {
	choked := x.chokes(failure)
	if !choked && !x.isWorthALook(failure) {
		return x.read.BlameParent(ctx, x.To, failure)
	}
	if err := x.recoverMisplaced(ctx); err != nil {
		return err
	}
	e, err := x.lookAtEnds(ctx)
	switch {
	case err != nil:
		return failure
	case e.source == nil:
		return x.explainMissingSource(ctx, failure, e.target)
	case e.target == nil && x.replacing() && x.Target.Match != nil && !proof.DependsOnState(fault.Code(failure)):
		x.server.Saw(x.works(), false)
		return x.detour("the server removed the target and then refused: " + failure.Error())
	case !x.isAsBefore(ctx, e.target) || x.read.LacksParent(ctx, x.To):
		return x.read.BlameParent(ctx, x.To, failure)
	case !choked && !refusedForForm(failure):
		return failure
	}
	// What has worked before, or is dear to do without, is asked for again next time.
	frequent := !x.Dir && (x.replacing() || x.method == transport.MethodCopy)
	if frequent && len(x.oddities) == 0 && !fault.IsTransient(failure) && x.server.Verdict(x.works()) == proof.Unknown {
		x.server.Saw(x.works(), false)
	}
	return x.detour(failure.Error())
}

// chokes reports whether the connection has broken twice on a kind of name never sent before, which
// is then the server's answer to it.
func (x *transit) chokes(failure error) bool {
	dropped := fault.Code(failure) == 0 && fault.MayHaveActed(failure) && !errors.Is(failure, transport.ErrStalled)
	return dropped && len(x.oddities) > 0 && x.droppedFor.Swap(x.To) == x.To
}

// isWorthALook leaves out what is plain, and what the caller looks into before it tries again.
func (x *transit) isWorthALook(failure error) bool {
	code := fault.Code(failure)
	_, exhausted := errors.AsType[proof.ExhaustedError](failure)
	inDoubt := fault.IsTransient(failure) && !exhausted && code != http.StatusBadGateway
	plain := fault.PartlyDone(failure) && x.Dir || code == http.StatusLocked && !x.replacing()
	return code != 0 && !inDoubt && !plain
}

// explainMissingSource returns nil if the source is missing because it has been moved after all.
func (x *transit) explainMissingSource(ctx context.Context, failure error, target *remote.Resource) error {
	code := fault.Code(failure)
	sourceKnown := x.source != nil || x.Source.Match != nil
	if x.method == transport.MethodMove && sourceKnown && !proof.DependsOnState(code) && x.isSource(target) && !x.isOldTarget(ctx, target) {
		return nil
	}
	if code == http.StatusForbidden || code == http.StatusConflict {
		return fault.Mean(failure, fault.ErrNotFound)
	}
	return failure
}

func (x *transit) isAsBefore(ctx context.Context, target *remote.Resource) bool {
	if !x.replacing() {
		return target == nil
	}
	return x.Target.Match == nil || x.isOldTarget(ctx, target)
}

func refusedForForm(failure error) bool {
	status := fault.Refusal(failure)
	if _, exhausted := errors.AsType[proof.ExhaustedError](failure); exhausted {
		return status.Code != http.StatusLocked
	}
	return status != nil && !fault.Explained(status) && slices.Contains(proof.FormRefusals(), status.Code)
}
