package testmount

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/test/testenv"
)

var (
	crash   = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |goroutine \d+ .*\[running)`)
	warning = regexp.MustCompile(`\blevel=(WARN|ERROR)\b`)
)

// Log returns what the mount's daemons have printed so far.
func (m *Mount) Log() string {
	m.t.Helper()
	log, err := os.ReadFile(m.log.Name())
	testenv.Check(m.t, err)
	return string(log)
}

// Allow lets warnings and errors that match any of the regular expressions
// pass, whenever they are logged. Crashes and races never pass.
func (m *Mount) Allow(patterns ...string) *Mount {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, pattern := range patterns {
		m.allowed = append(m.allowed, regexp.MustCompile(pattern))
	}
	return m
}

// ExpectLog waits for a line that matches the regular expression, and allows it.
func (m *Mount) ExpectLog(pattern string) {
	m.t.Helper()
	m.Allow(pattern)
	wanted := regexp.MustCompile(pattern)
	testenv.Eventually(m.t, "the log matches "+pattern, func() bool { return wanted.MatchString(m.Log()) })
}

func (m *Mount) judgeLog() {
	m.t.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	log := m.Log()
	if at := crash.FindStringIndex(log); at != nil {
		m.t.Errorf("the daemon crashed, raced or hung:\n%s", log[max(0, at[0]-2000):])
		return
	}
	for line := range strings.Lines(log) {
		allows := func(pattern *regexp.Regexp) bool { return pattern.MatchString(line) }
		if warning.MatchString(line) && !slices.ContainsFunc(m.allowed, allows) {
			m.t.Errorf("unexpected in the log: %s", line)
		}
	}
	if m.t.Failed() {
		m.t.Logf("end of the log of %s:\n%s", m.Dir, log[max(0, len(log)-4000):])
	}
}
