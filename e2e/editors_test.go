package e2e

import (
	"encoding/base64"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// An editor is a real program, kept running between saves by a driver in
// testdata/editors. The driver opens the file and prints READY. It then reads
// the name of a local file, appends that to the document, saves, and prints
// RESULT followed by any warning or error, until it reads "quit".
type editor struct {
	name     string
	programs []string
	// script starts it: $1 is the file to edit and $2 the folder of drivers.
	script string
	// dialect replaces the exchange above.
	dialect *dialect
	// format is nil for plain text.
	format *documentFormat
	// backup is the suffix of a copy that it leaves on purpose.
	backup string
	// needsSymlinks is for Emacs, whose lock file is one.
	needsSymlinks bool
}

func textEditors() []editor {
	vim := func(backupcopy string) editor {
		return editor{
			name: "vim-backupcopy-" + backupcopy, programs: []string{"vim"},
			script:  `exec vim -N -es -i NONE -u "$2/vim.vim" -c "set backupcopy=` + backupcopy + `" -c "call Open('$1')"`,
			dialect: &dialect{ready: plainDialect.ready, save: "call Save('%s')\n", result: plainDialect.result, quit: "qall!\n"},
		}
	}
	oneShot := func(name, program string) editor {
		return editor{name: name, programs: []string{program}, script: `exec sh "$2/oneshot.sh" ` + name + ` "$1"`}
	}
	return []editor{
		vim("yes"), vim("no"), vim("auto"),
		{
			name: "emacs", programs: []string{"emacs"}, backup: "~", needsSymlinks: true,
			script: `exec emacs -Q --batch -l "$2/emacs.el" "$1"`,
		},
		{
			name: "nano", programs: []string{"nano"},
			script: `TERM=vt100 LINES=24 COLUMNS=160 exec nano --ignorercfiles --locking "$1"`,
			// Go to the end, insert a file, write out; leave without saving.
			dialect: &dialect{
				ready:  regexp.MustCompile(`Exit`),
				save:   "\x1b/\x12%s\r\x0f\r",
				result: regexp.MustCompile(`ote \d+ lines|(Error writing.*|on disk has changed|was modified)`),
				quit:   "\x18n",

				needsTerminal: true,
			},
		},
		oneShot("sed_in_place", "sed"),
		oneShot("gio_save", "gio"),
		oneShot("temp_and_rename", "dd"),
		oneShot("temp_and_swap", "dd"),
	}
}

func TestEditorsSaveRepeatedlyWithoutWarningOrLitter(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) { editorsSave(t, srv, textEditors()) })
}

func TestEditorsShowTheErrorOverQuotaAndTheOldContentSurvives(t *testing.T) {
	t.Parallel()
	editorsHitTheQuota(t, textEditors())
}

func TestEditorsShowTheErrorOnALockedFileAndTheOldContentSurvives(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		editorsHitALock(t, srv, textEditors())
	})
}

const firstLine = "first line\n"

// eachEditor gives each editor a folder with one document in it, and mounts m.
func eachEditor(t *testing.T, m *testmount.Mount, editors []editor, test func(t *testing.T, e editor, path string)) {
	t.Helper()
	for _, e := range editors {
		m.Server.Put(t, e.document(), e.encode(t, firstLine))
	}
	m.Remount()
	for _, e := range editors {
		// Where there are no links, Emacs goes without a lock file, which its driver insists on.
		if !e.needsSymlinks || m.Server.Traits.Properties {
			t.Run(e.name, func(t *testing.T) { test(t, e, e.document()) })
		}
	}
}

func editorsSave(t *testing.T, srv *testserver.Server, editors []editor) {
	m := testmount.Prepare(t, srv, quickRefresh)
	eachEditor(t, m, editors, func(t *testing.T, e editor, path string) {
		session, text := e.open(t, m), firstLine
		save := func(n int) {
			t.Helper()
			line := fmt.Sprintf("save %d\n", n)
			text += line
			wantEqual(t, "the editor's complaint", session.save(t, line), "")
			wantEqual(t, "on the server", e.decode(t, srv.Get(t, path)), text)
		}
		save(1)
		save(2)
		save(3)

		// What an editor compares must hold still once the mount has asked the server again.
		const identity = `ls -l "$(dirname "$1")" > /dev/null; cat "$1" > /dev/null; stat -c '%i %s %y' "$1"`
		before := m.Sh(`stat -c '%i %s %y' "$1"`, path)
		outlastQuickRefresh()
		wantEqual(t, "inode, size and mtime", m.Sh(identity, path), before)
		save(4)
		session.quit(t)

		want := []string{path}
		if e.backup != "" {
			want = append(want, path+e.backup)
		}
		var left []string
		for _, name := range slices.Sorted(maps.Keys(srv.Subtree(t, e.name+"/"))) {
			left = append(left, e.name+"/"+name)
		}
		wantEqual(t, "files on the server", strings.Join(left, " "), strings.Join(want, " "))
	})
	srv.WaitUnlocked(t)
}

func editorsHitTheQuota(t *testing.T, editors []editor) {
	srv := startEmbedded(t)
	// Random, so that it is too large in a compressed document too.
	tooMuch := regexp.MustCompile(`.{1,76}`).ReplaceAllString(base64.StdEncoding.EncodeToString([]byte(noise(150*kib, 1))), "$0\n")
	m := testmount.Prepare(t, srv).Allow(outOfSpace)
	eachEditor(t, m, editors, func(t *testing.T, e editor, path string) {
		srv.Embedded.SetQuota(e.name, 100*kib)
		session := e.open(t, m)
		wantComplaint(t, session.save(t, tooMuch), `Disk quota exceeded|E51[24]|ErrorCodeIOException`)
		session.quit(t)
		srv.WaitUnlocked(t)
		wantEqual(t, "on the server", e.decode(t, srv.Get(t, path)), firstLine)
	})
}

func editorsHitALock(t *testing.T, srv *testserver.Server, editors []editor) {
	m := testmount.Prepare(t, srv).Allow(inTheWay)
	eachEditor(t, m, editors, func(t *testing.T, e editor, path string) {
		srv.Lock(t, path)
		session := e.open(t, m)
		wantComplaint(t, session.save(t, "not for us to add\n"), `Device or resource busy|E212|ErrorCodeIOException`)
		session.quit(t)
		wantEqual(t, "on the server", e.decode(t, srv.Get(t, path)), firstLine)
	})
}

func wantComplaint(t *testing.T, complaint, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(complaint) {
		t.Fatalf("the editor says %.300q, want %s", complaint, pattern)
	}
}
