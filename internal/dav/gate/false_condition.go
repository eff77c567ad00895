package gate

import (
	"context"
	"net/http"
	"slices"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

// probeWithFalseCondition sends the change with a false condition for each behaviour. The look has shown the true one
// to hold, so if a false one passes, the change is done and nothing is lost. Otherwise it returns
// which were refused with the right status.
func (gt *Gate) probeWithFalseCondition(ctx context.Context, ch Change, in proof.Forms, toTest []proof.Behaviour) (refusedAsDue map[proof.Behaviour]bool, done bool, err error) {
	refusedAsDue = map[proof.Behaviour]bool{}
	for _, tested := range toTest {
		err := gt.attempt(ctx, ch, in, tested)
		switch code := fault.Code(err); {
		case err == nil:
			gt.ignored(ch, tested, in)
			return nil, true, nil
		case code == http.StatusPreconditionFailed:
			refusedAsDue[tested] = true
			continue
		case !mayAnswerFalseCondition(err):
			return nil, false, err
		case code/100 == 2: // it has passed the condition, and then done something else than was asked
			gt.ignored(ch, tested, in)
		case !fault.IsTransient(err):
			refusedAsDue[tested] = false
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

// untested returns the behaviours that this change can put to the test with a false condition.
func (gt *Gate) untested(ch Change, looked []Guard, in proof.Forms) (behaviours []proof.Behaviour) {
	for _, g := range looked {
		if !ch.Cheap || g.match == nil {
			continue
		}
		if enforcer := gt.enforcer(g, in); enforcer != "" {
			behaviours = append(behaviours, enforcer)
		}
		if g.IfAbsent != "" {
			behaviours = append(behaviours, g.IfAbsent)
		}
	}
	return behaviours
}

// ignored records that a false condition passed.
func (gt *Gate) ignored(ch Change, tested proof.Behaviour, in proof.Forms) {
	// RFC 4918 lets one true list excuse a false one. It is the destination that can be lost.
	if len(ch.Guards) == 2 && tested == gt.enforcer(ch.Guards[1], in) && in[string(ch.Guards[0].IfMatch)] == proof.MatchInIf {
		gt.server.Worked(proof.Forms{string(ch.Guards[0].IfMatch): proof.MatchUnsaid})
		return
	}
	gt.server.Saw(tested, false)
}
