package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestCloudDocumentKeepsItsIDHoweverItIsSaved(t *testing.T) {
	testenv.Need(t, "vim", "emacs")
	testenv.Slow(t)
	// Each adds the line "more" to doc. vim makes no backup under /tmp unless backupskip is cleared.
	ways := []struct{ name, script, backup, trash string }{
		{name: "in-place", script: `echo more >> doc`},
		{name: "sed", script: `sed -i '$a more' doc`},
		{name: "sed-backup", script: `sed -i.bak '$a more' doc`, backup: "doc.bak", trash: "sed-backup/doc.bak"},
		{name: "vim", script: `vim -n -N -es -i NONE -u NONE -c 'set backupskip= backupcopy=no writebackup' -c "\$put ='more'" -c wq doc`},
		{
			name: "emacs", backup: "doc~", trash: "emacs/doc~", // the first backup, which the second replaces
			script: `emacs -Q --batch --eval '(setq backup-enable-predicate (lambda (_) t) create-lockfiles nil)' doc \
				--eval '(progn (goto-char (point-max)) (insert "more\n") (save-buffer))' 2> /dev/null`,
		},
		{name: "jetbrains", script: `(cat doc; echo more) > doc___jb_tmp___; mv doc doc___jb_old___; mv doc___jb_tmp___ doc; rm doc___jb_old___`},
		{name: "exclusive", script: `mv doc doc.orig; set -C; (cat doc.orig; echo more) > doc`, backup: "doc.orig", trash: "exclusive/doc.orig"},
		{name: "cp", script: `(cat doc; echo more) > ../new; davfs sync .; cp ../new doc`},
		{name: "davfs-cp", script: `(cat doc; echo more) > ../new; davfs cp ../new doc`},
	}
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		first := strings.Repeat("a line of the document\n", 13_000) // enough for cp to have the server copy
		for _, way := range ways {
			c.Put(t, way.name+"/doc", first)
		}
		m := c.mount(t, mode)
		for _, way := range ways {
			t.Run(way.name, func(t *testing.T) {
				a, id := area{m, c.Server, way.name + "/"}, c.id(t, way.name+"/doc")
				a.sh(t, way.script)
				a.sh(t, way.script)
				want := testserver.Tree{"doc": first + "more\nmore\n"}
				if way.backup != "" {
					want[way.backup] = first + "more\n"
				}
				a.want(t, want)
				wantEqual(t, "id", c.id(t, a.remote("doc")), id)
				trashed := slices.DeleteFunc(strings.Fields(c.trash(t)), func(path string) bool { return !strings.HasPrefix(path, a.folder) })
				wantEqual(t, "in the trash", strings.Join(trashed, " "), way.trash)
			})
		}
	})
}

func TestCloudRenamedDocumentTakesItsIDAlong(t *testing.T) {
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		ids := map[string]string{}
		for _, name := range []string{"report.txt", "a", "b", "index.lock"} {
			c.Put(t, name, name)
			ids[name] = c.id(t, name)
		}
		m := c.mount(t, mode)
		m.Sh(`mv report.txt report-2025.txt; echo new > report.txt
			mv a a.tmp; mv b a; mv a.tmp b
			mv index.lock index; echo new > index.lock; davfs sync .`)
		for now, was := range map[string]string{"report-2025.txt": "report.txt", "a": "b", "b": "a", "index": "index.lock"} {
			wantStored(t, c.Server, now, was)
			wantEqual(t, "id of "+now, c.id(t, now), ids[was])
		}
	})
}

func TestCloudTrashGetsWhatTheUserRemovesAndNothingElse(t *testing.T) {
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		for _, name := range []string{"old", "target", "source", "folder/f"} {
			c.Put(t, name, name)
		}
		m := c.mount(t, mode)
		m.Sh(`echo x > made; : > empty; davfs sync .; rm old made empty; davfs rm -r folder
			mv source target; davfs sync .; sed -i s/s/S/ target; davfs sync .`)
		wantTree(t, c.Tree(t), testserver.Tree{"target": "Source"})
		wantEqual(t, "in the trash", c.trash(t), "folder made old source")
	})
}

func TestCloudSaveByRenameMovesItsContentOnce(t *testing.T) {
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		c.Put(t, "doc", "old")
		id, content := c.id(t, "doc"), noise(2*mib, 1)
		front, requests := c.Record(t)
		m := mountNextcloud(t, front, mode)
		writeFile(t, m.Path(".doc.tmp"), content)
		m.Sh(`touch -d @1000000000 .doc.tmp; sync .doc.tmp; mv .doc.tmp doc; davfs sync .`)
		in, out := requests.Requests().Bytes()
		if moved := in + out; moved > 2*mib+300*kib {
			t.Errorf("%d bytes moved for %d:%s", moved, len(content), requests.Requests())
		}
		wantTree(t, c.Tree(t), testserver.Tree{"doc": content})
		wantEqual(t, "id", c.id(t, "doc"), id)
		wantEqual(t, "in the trash", c.trash(t), "")
		wantEqual(t, "time", statFile(t, c.mount(t).Path("doc")).Mtim.Sec, 1e9)
	})
}

func TestCloudNewSmallFileCostsTwoRequests(t *testing.T) {
	onClouds(t, func(t *testing.T, c cloud) {
		if !c.nextcloud || c.Traits.Locks {
			t.Skip("this is about Nextcloud without files_lock")
		}
		front, requests := c.Record(t)
		front, faulty := frontWithFaults(t, front)
		m := mountNextcloud(t, front, neverRefresh)
		// The first files earn the server its trust.
		const copies = `mkdir -p "$HOME/$1" "$1"; for i in $(seq 10); do echo $i > "$HOME/$1/$i"; done; ls "$1"`
		m.Sh(copies+`; cp "$HOME/$1"/* "$1"`, "first")
		m.Sh(copies, "second")
		requests.Reset()
		m.Sh(`cp "$HOME/second"/* second`)
		if made := requests.Requests(); len(made) != 20 || len(made.Method(http.MethodPut)) != 20 {
			t.Errorf("%d requests for 10 files:%s", len(made), made)
		}
		want := testserver.Tree{}
		for i := 1; i <= 10; i++ {
			want[fmt.Sprint(i)] = fmt.Sprintln(i)
		}
		wantTree(t, c.Subtree(t, "second/"), want)

		// A mode of its own is a third request, which does not wait for the second.
		m.Sh(`chmod 640 "$HOME/second"/*; mkdir third; cp "$HOME/second/1" third`)
		gate := proxy.NewGate()
		defer gate.Open()
		var puts atomic.Int32
		faulty.Always(func(r proxy.Request) bool { return r.Method == http.MethodPut && puts.Add(1) == 2 }, proxy.HoldRequest(gate))
		requests.Reset()
		copying := startScript(t, m, `cp "$HOME/second/2" third`)
		awaitGate(t, gate)
		testenv.Eventually(t, "the mode is sent", func() bool { return len(requests.Requests().Method("PROPPATCH")) > 0 })
		gate.Open()
		awaitSuccess(t, copying)
		wantEqual(t, fmt.Sprint("the number of", requests.Requests()), len(requests.Requests()), 3)
		wantMode(t, c.mount(t).Path("third/2"), 0o640)

		// What the replies said is what the server lists, so a later change meets no conflict.
		m.Sh(`echo more >> second/1; chmod 700 second/2; rm second/3`)
		wantMode(t, c.mount(t).Path("second/2"), 0o700)
	})
}
