package faults_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// timeline is what happened, for finding the cause of a failure that timing may not repeat.
type timeline struct {
	mu    sync.Mutex
	lines []string
}

func (l *timeline) note(format string, args ...any) { l.add(time.Now(), fmt.Sprintf(format, args...)) }

func (l *timeline) add(when time.Time, event string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, when.UTC().Format("15:04:05.000000 ")+strings.ReplaceAll(event, "\n", " "))
}

// saveTimeline merges in the requests and the daemons' logs.
func (s *storm) saveTimeline() {
	l := &s.ledger.timeline
	for i, st := range s.stations {
		for _, r := range st.proxy.Requests(proxy.Any) {
			l.add(r.Arrived, fmt.Sprintf("mount %d sent %s", i, r))
		}
		for line := range strings.Lines(st.Log()) {
			stamp, message, _ := strings.Cut(strings.TrimPrefix(line, "time="), " ")
			if when, err := time.Parse(time.RFC3339, stamp); err == nil {
				l.add(when, fmt.Sprintf("mount %d logged %s", i, message))
			}
		}
	}
	l.save(s.t)
}

// save writes the lines in order to a file that "go test -artifacts" keeps, and returns them.
func (l *timeline) save(t *testing.T) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	lines := slices.Sorted(slices.Values(l.lines))
	testenv.Check(t, os.WriteFile(filepath.Join(t.ArtifactDir(), "timeline"), []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	return lines
}
