package gate

import (
	"context"
	"net/http"
	"slices"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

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
