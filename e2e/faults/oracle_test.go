package faults_test

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// ledger is what the programs were told.
type ledger struct {
	mu     sync.Mutex
	lastID int
	// acknowledged maps the id of each save that succeeded to a description of it.
	acknowledged map[int]string
	failed       int
	reads        int
	violations   []string
	timeline     timeline
	// discarded has the saves that a program read and then removed on purpose.
	discarded map[int]bool
	// limits are those of the server.
	limits quirks.Limits
}

func newLedger() *ledger { return &ledger{acknowledged: map[int]string{}, discarded: map[int]bool{}} }

func (l *ledger) discard(d document) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range d.History {
		l.discarded[id] = true
	}
}

// asSaved takes out what the server has added to some content.
func (l *ledger) asSaved(content string) string {
	return strings.ReplaceAll(content, l.limits.Trailer, "")
}

var litter = regexp.MustCompile(`-\d+\.\d{6}$`)

// isLitter tells a file that the server made of a save that it did not carry out.
func (l *ledger) isLitter(name string) bool { return l.limits.Litters && litter.MatchString(name) }

// documents returns the saves in a file: one, or for a log, one on each line.
func (l *ledger) documents(name, content string) ([]document, error) {
	parts := []string{l.asSaved(content)}
	if isLog(name) && content != "" {
		parts = slices.Collect(strings.Lines(parts[0]))
	}
	var documents []document
	for i, part := range parts {
		d, err := parse([]byte(part))
		if err != nil {
			return nil, err
		}
		if slices.Contains(parts[:i], part) {
			return nil, fmt.Errorf("has save %v twice", d.History)
		}
		documents = append(documents, d)
	}
	return documents, nil
}

func (l *ledger) newID() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastID++
	return l.lastID
}

func (l *ledger) noteSave(id int, what string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.timeline.note("save %d (%s): %v", id, what, err)
	if err == nil {
		l.acknowledged[id] = what
	} else {
		l.failed++
	}
}

// noteRead judges what a reader got without an error.
func (l *ledger) noteRead(who, name string, content []byte) (document, error) {
	d, err := parse([]byte(l.asSaved(string(content))))
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reads++
	l.timeline.note("%s read %s, which ends with saves %v: %v", who, name, d.History[max(0, len(d.History)-3):], err)
	if err != nil {
		l.violations = append(l.violations, fmt.Sprintf("what %s read of %s %v", who, name, err))
	}
	return d, err
}

// verdict says where the acknowledged saves ended up, and what went wrong.
type verdict struct {
	onServer, superseded, inConflictCopy, inRecover int
	violations                                      []string
}

// judge is the oracle. The mounts must have ended.
func (l *ledger) judge(t *testing.T, server *testserver.Server, mounts []*testmount.Mount) verdict {
	t.Helper()
	v := verdict{violations: slices.Clone(l.violations)}
	complain := func(format string, args ...any) { v.violations = append(v.violations, fmt.Sprintf(format, args...)) }
	// found maps a save to the count that it belongs in. Later finds are the better places.
	found := map[int]*int{}
	find := func(documents []document, latest, earlier *int) {
		for _, d := range documents {
			for _, id := range d.History {
				found[id] = earlier
			}
			found[d.History[len(d.History)-1]] = latest
		}
	}

	for _, m := range mounts {
		for _, kept := range keptContent(t, m, complain) {
			// What was never closed may be half written, and then proves nothing.
			if d, err := l.documents(kept.name, kept.content); err == nil {
				find(d, &v.inRecover, &v.inRecover)
			}
		}
	}
	var current []document
	for name, content := range server.Tree(t) {
		d, err := l.documents(name, content)
		conflict := isConflictCopy(name)
		switch {
		case strings.HasSuffix(name, "/") || l.isLitter(name):
		case content == "" && (isFresh(name) || isTemporary(name)): // created and never saved
		case err != nil:
			complain("%s on the server %v", name, err)
		case conflict:
			if !isShared(name) {
				complain("%s is a false conflict: only one program writes that file", name)
			}
			find(d, &v.inConflictCopy, &v.inConflictCopy)
		case !isTemporary(name):
			current = append(current, d...)
		}
	}
	find(current, &v.onServer, &v.superseded)
	for _, id := range slices.Sorted(maps.Keys(l.acknowledged)) {
		if count := found[id]; count != nil {
			*count++
		} else if !l.discarded[id] {
			complain("save %d (%s) was acknowledged and is lost", id, l.acknowledged[id])
		}
	}
	for _, lock := range activeLocks(t, server) {
		complain("a lock is left on %s", lock.path)
	}
	return v
}

func stateDir(t *testing.T, m *testmount.Mount) string {
	t.Helper()
	dirs, err := filepath.Glob(filepath.Join(m.CacheDir, "*", "state"))
	if err != nil || len(dirs) != 1 {
		t.Fatalf("state folders: %q, %v", dirs, err)
	}
	return dirs[0]
}

type keptFile struct{ name, content string }

// keptContent returns what "davfs recover" would export.
func keptContent(t *testing.T, m *testmount.Mount, complain func(string, ...any)) []keptFile {
	t.Helper()
	state, err := journal.Open(stateDir(t, m), "", nil)
	testenv.Check(t, err)
	defer state.Close()
	var contents []keptFile
	for _, kept := range state.Kept() {
		if kept.Pending {
			complain("%s is still queued, although the server is back", kept.Path)
		}
		var content bytes.Buffer
		testenv.Check(t, state.Export(kept.ID, &content))
		contents = append(contents, keptFile{kept.Path, content.String()})
	}
	return contents
}
