package habit

import "time"

const (
	smallFile = 1 << 20
	manySaves = 50
	longWait  = 5 * time.Second
	// longestWait is the most that one wait counts for, or an outage would pass for a habit.
	longestWait = time.Second
	// idleShare is how many seconds without a wait make up for one of waiting.
	idleShare = 4
)

// SmallSaves notices a run of small saves in which much of the time goes on waiting for the server.
// It goes by the mount and not the process, since a shell loop starts one for each file.
type SmallSaves struct {
	saves   int
	waited  time.Duration
	lastEnd time.Time
	noticed bool
}

// Waited notes a wait on the way to a save. Waits that overlap count once.
func (s *SmallSaves) Waited(start, end time.Time) {
	if start.Before(s.lastEnd) {
		start = s.lastEnd
	}
	if s.waited -= start.Sub(s.lastEnd) / idleShare; s.waited <= 0 {
		s.saves, s.waited = 0, 0
	}
	if end.After(start) {
		s.waited, s.lastEnd = s.waited+min(end.Sub(start), longestWait), end
	}
}

// Saved notes the wait for a save. It returns true once, for the save that makes the run a long one.
func (s *SmallSaves) Saved(size int64, start, end time.Time) bool {
	if s.noticed || size > smallFile {
		return false
	}
	s.Waited(start, end)
	s.saves++
	s.noticed = s.saves >= manySaves && s.waited >= longWait
	return s.noticed
}

// Noticed reports whether there has been such a run.
func (s *SmallSaves) Noticed() bool { return s.noticed }
