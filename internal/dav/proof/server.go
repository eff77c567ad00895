// Package proof keeps what a server has shown by its behaviour, and the forms of request that it takes.
// It makes no request.
package proof

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Server is what is known of one server. It is safe for concurrent use.
type Server struct {
	log    *slog.Logger
	ledger ledger

	memory      string     // the file that keeps the findings, if any
	remembering sync.Mutex // orders its writers

	learning sync.Mutex // orders the writers of caps
	caps     atomic.Pointer[Profile]
}

// New returns a server of which only the escaped URL path of the root is known.
func New(root, memory string, log *slog.Logger) *Server {
	s := &Server{log: log, memory: memory, ledger: ledger{findings: newFindings(""), testing: map[Claim]bool{}}}
	s.caps.Store(&Profile{Capabilities: Capabilities{Locks: true, SharedLocks: true, Properties: true}, Root: root})
	return s
}

// Profile returns what is known now, which must not be changed. It never blocks.
func (s *Server) Profile() *Profile { return s.caps.Load() }

// Connected publishes how the server describes itself, together with what it has earned before.
func (s *Server) Connected(url string, described Profile) {
	s.recall(memoryRules + url + " " + described.Server + "; " + described.Software + described.Offers)
	described.Connected = true
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	described.derive(s.ledger.Verdicts)
	s.Learn(func(known *Profile) { *known = described })
}

// LongestProperty returns the length of the longest value that has been read back whole.
func (s *Server) LongestProperty() int {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	return s.ledger.LongestProperty
}

// KeptProperty records that a value of that length has been read back whole.
func (s *Server) KeptProperty(length int) {
	s.amend(func(f *findings) bool {
		longer := length > f.LongestProperty
		f.LongestProperty = max(f.LongestProperty, length)
		return longer
	})
}

func (s *Server) Learn(update func(*Profile)) {
	s.learning.Lock()
	defer s.learning.Unlock()
	caps := *s.Profile()
	update(&caps)
	s.caps.Store(&caps)
}

// Evidence returns what the server has shown by its behaviour, in this client or an earlier one
// with the same Options.Memory. It makes no request.
func (s *Server) Evidence() []Evidence {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	claims := mainClaims()
	for _, other := range slices.Sorted(maps.Keys(s.ledger.Verdicts)) {
		if !slices.Contains(claims, other) {
			claims = append(claims, other)
		}
	}
	all := make([]Evidence, len(claims))
	for i, each := range claims {
		all[i] = Evidence{string(each), s.ledger.Verdicts[each]}
	}
	return all
}

// ledger is all that one server has earned.
type ledger struct {
	mu sync.Mutex // guards the rest. It is taken before Server.learning.
	findings
	// testing holds the claims that a request is putting to the test.
	testing map[Claim]bool
}

// findings is the part of the ledger that outlasts the client.
type findings struct {
	// Identity is how the server described itself when it earned the rest.
	Identity string
	Since    time.Time
	Verdicts map[Claim]Verdict
	// Rungs is the form that last worked on each ladder.
	Rungs map[string]int
	// LongestProperty is the longest value that has been read back whole.
	LongestProperty int
}

func newFindings(identity string) findings {
	return findings{Identity: identity, Since: time.Now(), Verdicts: map[Claim]Verdict{}, Rungs: map[string]int{}}
}

func (s *Server) Verdict(of Claim) Verdict {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	return s.ledger.Verdicts[of]
}

func (s *Server) Proved(of Claim) bool { return s.Verdict(of) == Proved }

func (s *Server) Disproved(of Claim) bool { return s.Verdict(of) == Disproved }

// Saw records one observation. A contradiction outweighs any number of confirmations.
func (s *Server) Saw(of Claim, held bool) {
	verdict := Disproved
	if held {
		verdict = Proved
	}
	s.amend(func(f *findings) bool {
		if verdict <= f.Verdicts[of] {
			return false
		}
		f.Verdicts[of] = verdict
		s.log.Debug("the server has shown", "claim", of, "verdict", verdict)
		return true
	})
}

// Overrule proves a claim by something that outweighs what was taken for a contradiction.
func (s *Server) Overrule(of Claim) {
	s.amend(func(f *findings) bool {
		changed := f.Verdicts[of] != Proved
		f.Verdicts[of] = Proved
		return changed
	})
}

// Reopen takes a proof back on a contradiction that another client could also have caused.
func (s *Server) Reopen(of Claim) {
	s.amend(func(f *findings) bool {
		if f.Verdicts[of] != Proved {
			return false
		}
		delete(f.Verdicts, of)
		return true
	})
}

// amend changes the findings and, if change says that it did, publishes and stores them.
func (s *Server) amend(change func(*findings) bool) {
	s.ledger.mu.Lock()
	changed := change(&s.ledger.findings)
	if changed {
		s.Learn(func(caps *Profile) { caps.derive(s.ledger.Verdicts) })
	}
	s.ledger.mu.Unlock()
	if changed {
		s.remember()
	}
}

// BeginTest reports whether the caller is to test an unknown claim, which one request does at a
// time. It must then call EndTest.
func (s *Server) BeginTest(of Claim) bool {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	if s.ledger.Verdicts[of] != Unknown || s.ledger.testing[of] {
		return false
	}
	s.ledger.testing[of] = true
	return true
}

func (s *Server) EndTest(of Claim) {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	delete(s.ledger.testing, of)
}

func (s *Server) Test(of Claim, run func()) {
	if s.BeginTest(of) {
		defer s.EndTest(of)
		run()
	}
}
