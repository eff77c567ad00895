package davclient

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// Verdict is what a server has shown of one behaviour.
type Verdict uint8

// The verdicts. Only Proved lets the client skip a safety step.
const (
	Unknown Verdict = iota
	Proved
	Disproved
)

func (v Verdict) String() string { return [...]string{"unknown", "proved", "disproved"}[v] }

// Evidence is the verdict on one claim about the server.
type Evidence struct {
	// Claim is for people to read, and may be worded differently in another release.
	Claim   string
	Verdict Verdict
}

// claim is a behaviour that would make some look or check needless.
type claim string

const (
	putMatch        claim = "refuses a save over another version"
	putAbsent       claim = "refuses a new file over an existing one"
	deleteMatch     claim = "refuses to remove another version"
	moveSourceMatch claim = "refuses to rename another version"
	moveTargetMatch claim = "refuses to rename over another version"
	moveAbsent      claim = "refuses to rename to a name in use"
	copySourceMatch claim = "refuses to copy another version"
	copyTargetMatch claim = "refuses to copy over another version"
	copyAbsent      claim = "refuses to copy to a name in use"

	fineTags           claim = "tells two saves within a second apart"
	putReplaces        claim = "replaces a file when it is saved"
	putTellsNew        claim = "says whether a save made a new file"
	replacesWhole      claim = "never shows half of a save"
	patchesInPlace     claim = "changes part of a file in place"
	trueLengths        claim = "lists true lengths"
	escapesHrefs       claim = "escapes % in the names that it lists"
	decodesDestination claim = "decodes the escapes in a rename's new name"
	listsDotfiles      claim = "lists names that start with a dot"
	makesFolders       claim = "shows a folder once it is made"
	deletesFiles       claim = "removes files"
	deletesFolders     claim = "removes folders"
	movesFiles         claim = "renames files"
	movesOverFiles     claim = "renames over a file"
	movesFolders       claim = "renames folders"
	copiesFiles        claim = "copies files"
	copiesOverFiles    claim = "copies over a file"
	copiesFolders      claim = "copies folders"

	moveKeepsVersion      claim = "keeps a renamed file's version"
	moveKeepsProperties   claim = "keeps a renamed file's properties"
	membersKeepVersions   claim = "keeps the versions in a renamed folder"
	membersKeepProperties claim = "keeps the properties in a renamed folder"
	keepsFileProperties   claim = "keeps a file's properties whole"
	keepsFolderProperties claim = "keeps a folder's properties whole"
	setsSeveralProperties claim = "sets several properties at once"
	escapesPropertiesOnce claim = "returns markup in a property as it was sent"
	propertiesKeepTag     claim = "keeps the ETag when properties change"
	lockKeepsTag          claim = "keeps the ETag when a file is locked"
	unlockKeepsTag        claim = "keeps the ETag when a file is unlocked"
	listsLocks            claim = "lists its locks"
	lockOfOldIsNotCreated claim = "does not claim to make a file that it only locks"
	lockOfNewIsCreated    claim = "says when a lock has made a file"
	lockOnlyReserves      claim = "locks a free name without making a file"
	lockAbsent            claim = "refuses to lock a name in use, if asked to"
)

// mainClaims are those that Evidence reports even while they are unknown.
func mainClaims() []claim {
	return []claim{
		putMatch, putAbsent, deleteMatch, moveSourceMatch, moveTargetMatch, moveAbsent, fineTags, putReplaces, replacesWhole,
		deletesFiles, movesFiles, movesOverFiles, movesFolders, copiesFiles, moveKeepsVersion, keepsFileProperties, keepsFolderProperties,
	}
}

// Evidence returns what the server has shown by its behaviour, in this client or an earlier one
// with the same Options.Memory. It makes no request.
func (c *Client) Evidence() []Evidence {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	claims := mainClaims()
	for _, other := range slices.Sorted(maps.Keys(c.ledger.Verdicts)) {
		if !slices.Contains(claims, other) {
			claims = append(claims, other)
		}
	}
	all := make([]Evidence, len(claims))
	for i, each := range claims {
		all[i] = Evidence{string(each), c.ledger.Verdicts[each]}
	}
	return all
}

// ledger is all that one server has earned.
type ledger struct {
	mu sync.Mutex // guards the rest. It is taken before Client.learning.
	findings
	// testing holds the claims that a request is putting to the test.
	testing map[claim]bool
}

// findings is the part of the ledger that outlasts the client.
type findings struct {
	// Identity is how the server described itself when it earned the rest.
	Identity string
	Since    time.Time
	Verdicts map[claim]Verdict
	// Rungs is the form that last worked on each ladder.
	Rungs map[string]int
	// LongestProperty is the longest value that has been read back whole.
	LongestProperty int
}

func newFindings(identity string) findings {
	return findings{Identity: identity, Since: time.Now(), Verdicts: map[claim]Verdict{}, Rungs: map[string]int{}}
}

func (c *Client) verdict(of claim) Verdict {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	return c.ledger.Verdicts[of]
}

func (c *Client) proved(of claim) bool    { return c.verdict(of) == Proved }
func (c *Client) disproved(of claim) bool { return c.verdict(of) == Disproved }

// saw records one observation. A contradiction outweighs any number of confirmations.
func (c *Client) saw(of claim, held bool) {
	verdict := Disproved
	if held {
		verdict = Proved
	}
	c.amend(func(f *findings) bool {
		if verdict <= f.Verdicts[of] {
			return false
		}
		f.Verdicts[of] = verdict
		c.log.Debug("the server has shown", "claim", of, "verdict", verdict)
		return true
	})
}

// overrule proves a claim by something that outweighs what was taken for a contradiction.
func (c *Client) overrule(of claim) {
	c.amend(func(f *findings) bool {
		changed := f.Verdicts[of] != Proved
		f.Verdicts[of] = Proved
		return changed
	})
}

// reopen takes a proof back on a contradiction that another client could also have caused.
func (c *Client) reopen(of claim) {
	c.amend(func(f *findings) bool {
		if f.Verdicts[of] != Proved {
			return false
		}
		delete(f.Verdicts, of)
		return true
	})
}

// amend changes the findings and, if change says that it did, publishes and stores them.
func (c *Client) amend(change func(*findings) bool) {
	c.ledger.mu.Lock()
	changed := change(&c.ledger.findings)
	if changed {
		c.learn(func(caps *Capabilities) { caps.derive(c.ledger.Verdicts) })
	}
	c.ledger.mu.Unlock()
	if changed {
		c.remember()
	}
}

// beginTest reports whether the caller is to test an unknown claim, which one request does at a
// time. It must then call endTest.
func (c *Client) beginTest(of claim) bool {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	if c.ledger.Verdicts[of] != Unknown || c.ledger.testing[of] {
		return false
	}
	c.ledger.testing[of] = true
	return true
}

func (c *Client) endTest(of claim) {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	delete(c.ledger.testing, of)
}
