package doctor

import (
	"slices"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/termtext"
)

// The claims of davclient that have a check of their own.
const (
	refusesStaleSave = "refuses a save over another version"
	refusesTakenName = "refuses a new file over an existing one"
	keepsProperties  = "keeps a file's properties whole"
	listsDotNames    = "lists names that start with a dot"
)

// claimsBy sorts the claims about the server by their verdict.
type claimsBy map[davclient.Verdict][]string

// on returns the verdict on all of the claims together.
func (c claimsBy) on(claims ...string) davclient.Verdict {
	verdict := davclient.Proved
	for _, claim := range claims {
		if slices.Contains(c[davclient.Disproved], claim) {
			return davclient.Disproved
		}
		if !slices.Contains(c[davclient.Proved], claim) {
			verdict = davclient.Unknown
		}
	}
	return verdict
}

func (e *Exam) claims() claimsBy {
	claims := claimsBy{}
	for _, evidence := range e.conn.Client.Evidence() {
		claims[evidence.Verdict] = append(claims[evidence.Verdict], evidence.Claim)
	}
	return claims
}

// describeSafeguards reports on preconditions and properties. whyUnknown is for one with no verdict.
func (e *Exam) describeSafeguards(whyUnknown string) {
	claims := e.claims()
	switch claims.on(refusesStaleSave, refusesTakenName) {
	case davclient.Proved:
		e.say("preconditions", OK, "honoured", "the server itself refuses a save over a version that you have not seen")
	case davclient.Disproved:
		e.say("preconditions", Limited, "not honoured",
			"davfs compares versions just before it saves; without a lock, a change in between would be overwritten")
	case davclient.Unknown:
		e.say("preconditions", Untested, "unknown", whyUnknown)
	}
	switch claims.on(keepsProperties) {
	case davclient.Proved:
		e.say("properties", OK, "stored", "modes, times and extended attributes are kept on the server")
	case davclient.Disproved:
		e.say("properties", Limited, "not stored", "modes, times and extended attributes that you set are not kept on the server")
	case davclient.Unknown:
		e.say("properties", Untested, "unknown", whyUnknown)
	}
}

// describeEvidence lists every claim under its verdict.
func (e *Exam) describeEvidence() {
	claims := e.claims()
	for _, group := range []struct {
		verdict davclient.Verdict
		result  Result
		meaning string
	}{
		{davclient.Proved, OK, "a mount relies on each of these once it has seen it too"},
		{davclient.Disproved, Limited, "a mount works without these, by looking more or taking another way"},
		{davclient.Unknown, Untested, "a mount does not rely on these"},
	} {
		if these := claims[group.verdict]; len(these) > 0 {
			e.report(Finding{
				Check: group.verdict.String(), Result: group.result,
				Found: termtext.Count(len(these), "claim") + " about the server", Meaning: group.meaning, Claims: these,
			})
		}
	}
}
