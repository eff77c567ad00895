package e2e

import (
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

// dialect is what to type at an editor and what to expect of it.
type dialect struct {
	ready  *regexp.Regexp
	save   string         // with a %s for the file to append
	result *regexp.Regexp // its group is the complaint
	quit   string

	needsTerminal bool
}

var plainDialect = dialect{
	ready:  regexp.MustCompile(`READY\n`),
	save:   "%s\n",
	result: regexp.MustCompile(`RESULT (.*)\n`),
	quit:   "quit\n",
}

// documentFormat converts between text and the bytes of a file.
type documentFormat struct {
	extension      string
	encode, decode func(*testing.T, string) string
}

func (e editor) document() string {
	if e.format == nil {
		return e.name + "/notes.txt"
	}
	return e.name + "/notes" + e.format.extension
}

func (e editor) encode(t *testing.T, text string) string {
	if e.format == nil {
		return text
	}
	return e.format.encode(t, text)
}

func (e editor) decode(t *testing.T, stored string) string {
	if e.format == nil {
		return stored
	}
	return e.format.decode(t, stored)
}

// editorSession is a running editor.
type editorSession struct {
	dialect
	process  *testenv.Process
	keyboard io.Writer
	screen   testenv.Output
	seen     int // how much of screen has been matched
}

func (e editor) open(t *testing.T, m *testmount.Mount) *editorSession {
	t.Helper()
	testenv.Need(t, e.programs...)
	drivers, err := filepath.Abs("testdata/editors")
	check(t, err)
	s := &editorSession{dialect: plainDialect}
	if e.dialect != nil {
		s.dialect = *e.dialect
	}
	cmd := m.Script(e.script, e.document(), drivers)
	if s.needsTerminal {
		keyboard, terminal := testenv.Terminal(t, &s.screen)
		s.keyboard, cmd.Stdin, cmd.Stdout, cmd.Stderr = keyboard, terminal, terminal, terminal
	} else {
		cmd.Stdout, cmd.Stderr = &s.screen, &s.screen
		s.keyboard, err = cmd.StdinPipe()
		check(t, err)
	}
	s.process, err = testenv.Spawn(cmd)
	check(t, err)
	t.Cleanup(func() {
		s.process.Kill()
		if t.Failed() {
			screen := s.screen.String()
			t.Logf("the editor's last output: %q", screen[max(0, len(screen)-1500):])
		}
	})
	s.await(t, s.ready)
	return s
}

func (s *editorSession) await(t *testing.T, pattern *regexp.Regexp) (groups []string) {
	t.Helper()
	testenv.Eventually(t, "the editor prints "+pattern.String(), func() bool {
		exited, screen := s.process.Exited(0), s.screen.String()
		if groups = pattern.FindStringSubmatch(screen[s.seen:]); groups != nil {
			s.seen = len(screen)
		} else if exited {
			t.Fatal("the editor exited")
		}
		return groups != nil
	})
	return groups
}

// save appends text, saves, and returns the editor's complaint, if any.
func (s *editorSession) save(t *testing.T, text string) string {
	t.Helper()
	addition := filepath.Join(testenv.Dir(t), "addition")
	writeFile(t, addition, text)
	_, err := fmt.Fprintf(s.keyboard, s.dialect.save, addition)
	check(t, err)
	return s.await(t, s.result)[1]
}

func (s *editorSession) quit(t *testing.T) {
	t.Helper()
	_, err := io.WriteString(s.keyboard, s.dialect.quit)
	check(t, err)
	if !s.process.Exited(testenv.Patience) {
		t.Fatal("the editor does not quit")
	}
}
