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
	log   *slog.Logger
	known knowledge

	memory      string     // the file that keeps the findings, if any
	remembering sync.Mutex // orders its writers

	learning sync.Mutex // orders the writers of caps
	caps     atomic.Pointer[Profile]
}

// New returns a server of which only the escaped URL path of the root is known.
func New(root, memory string, log *slog.Logger) *Server {
	s := &Server{log: log, memory: memory, known: knowledge{findings: newFindings(""), testing: map[Behaviour]bool{}}}
	s.caps.Store(&Profile{Capabilities: Capabilities{Locks: true, SharedLocks: true, Properties: true}, Root: root})
	return s
}

// Profile returns what is known now, which must not be changed. It never blocks.
func (s *Server) Profile() *Profile { return s.caps.Load() }

// Connected publishes how the server describes itself, together with what it has earned before.
func (s *Server) Connected(url string, described Profile) {
	s.recall(memoryRules + url + " " + described.Server + "; " + described.Software + described.Offers)
	described.Connected = true
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	described.derive(s.known.Verdicts)
	s.Learn(func(known *Profile) { *known = described })
}

// LongestProperty returns the length of the longest value that has been read back whole.
func (s *Server) LongestProperty() int {
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	return s.known.LongestProperty
}

// KeptProperty records that a value of that length has been read back whole.
func (s *Server) KeptProperty(length int) {
	s.amend(func(f *findings) bool {
		longer := length > f.LongestProperty
		f.LongestProperty = max(f.LongestProperty, length)
		return longer
	})
}

// Learn publishes a changed copy of the profile.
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
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	behaviours := mainBehaviours()
	for _, other := range slices.Sorted(maps.Keys(s.known.Verdicts)) {
		if !slices.Contains(behaviours, other) {
			behaviours = append(behaviours, other)
		}
	}
	all := make([]Evidence, len(behaviours))
	for i, each := range behaviours {
		all[i] = Evidence{string(each), s.known.Verdicts[each]}
	}
	return all
}

// knowledge is all that one server has earned.
type knowledge struct {
	mu sync.Mutex // guards the rest. It is taken before Server.learning.
	findings
	// testing holds the behaviours that a request is putting to the test.
	testing map[Behaviour]bool
}

// findings is the part of the knowledge that outlasts the client.
type findings struct {
	// Identity is how the server described itself when it earned the rest.
	Identity string
	Since    time.Time
	Verdicts map[Behaviour]Verdict
	// Forms is the form that last worked for each choice.
	Forms map[string]int
	// LongestProperty is the longest value that has been read back whole.
	LongestProperty int
}

func newFindings(identity string) findings {
	return findings{Identity: identity, Since: time.Now(), Verdicts: map[Behaviour]Verdict{}, Forms: map[string]int{}}
}

// Verdict returns what the server has shown of a behaviour.
func (s *Server) Verdict(of Behaviour) Verdict {
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	return s.known.Verdicts[of]
}

// Proved reports whether a check may rest on the behaviour.
func (s *Server) Proved(of Behaviour) bool { return s.Verdict(of) == Proved }

// Disproved reports whether the server has been seen to lack the behaviour.
func (s *Server) Disproved(of Behaviour) bool { return s.Verdict(of) == Disproved }

// Saw records one observation. A contradiction outweighs any number of confirmations.
func (s *Server) Saw(of Behaviour, held bool) {
	verdict := Disproved
	if held {
		verdict = Proved
	}
	s.amend(func(f *findings) bool {
		if verdict <= f.Verdicts[of] {
			return false
		}
		f.Verdicts[of] = verdict
		s.log.Debug("the server has shown", "behaviour", of, "verdict", verdict)
		return true
	})
}

// Overrule proves a behaviour by something that outweighs what was taken for a contradiction.
func (s *Server) Overrule(of Behaviour) {
	s.amend(func(f *findings) bool {
		changed := f.Verdicts[of] != Proved
		f.Verdicts[of] = Proved
		return changed
	})
}

// Reopen takes a proof back on a contradiction that another client could also have caused.
func (s *Server) Reopen(of Behaviour) {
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
	s.known.mu.Lock()
	changed := change(&s.known.findings)
	if changed {
		s.Learn(func(caps *Profile) { caps.derive(s.known.Verdicts) })
	}
	s.known.mu.Unlock()
	if changed {
		s.remember()
	}
}

// BeginTest reports whether the caller is to test an unknown behaviour, which one request does at a
// time. It must then call EndTest.
func (s *Server) BeginTest(of Behaviour) bool {
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	if s.known.Verdicts[of] != Unknown || s.known.testing[of] {
		return false
	}
	s.known.testing[of] = true
	return true
}

// EndTest lets another request test the behaviour, if it is still unknown.
func (s *Server) EndTest(of Behaviour) {
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	delete(s.known.testing, of)
}

// Test calls run between BeginTest and EndTest, if the test is due.
func (s *Server) Test(of Behaviour, run func()) {
	if s.BeginTest(of) {
		defer s.EndTest(of)
		run()
	}
}
