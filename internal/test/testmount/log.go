package testmount

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/test/testenv"
)

// warning also matches the last words of a daemon that leaves work behind.
var warning = regexp.MustCompile(`\blevel=(WARN|ERROR)\b|` + LeftWork)

// LeftWork matches what a daemon says when it ends with changes that the server lacks.
const LeftWork = `davfs recover lists what is kept`

// AllowServerTrouble allows what a sound daemon logs when the server is away, refuses
// a request or has another client. Trouble with the local disk or the journal is not among it.
func (m *Mount) AllowServerTrouble() *Mount {
	return m.Allow(
		`WARN msg="a call failed with EIO"`,
		`WARN msg="cannot deliver a change"`,
		`WARN msg="(a save was refused|the server refused a change|a change failed on this computer)`,
		`WARN msg="conflict: `,
		`WARN msg="[^"]*\bmode\b[^"]*(is not saved|or time)"`,
		`WARN msg="content that is not on the server is kept`,
		`WARN msg="[^"]*(someone else has the lock|lost a lock|no working locks for some files)`,
		`WARN msg="quota nearly full"`,
		LeftWork,
	)
}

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
	if err := findCrash(log); err != nil {
		m.t.Error(err)
		return
	}
	for i, run := range m.runs {
		end := len(log)
		if i+1 < len(m.runs) {
			end = m.runs[i+1].logStart
		}
		if err := run.judgeExit(log[run.logStart:end]); err != nil {
			m.t.Error(err)
		}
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
