package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestCommandTreesTakeOneRequest(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		for _, name := range []string{"src/a", "src/sub/b", "src/sub/deep/c"} {
			srv.Put(t, name, name)
		}
		want := srv.Subtree(t, "src/")
		front, requests := srv.Record(t)
		m := testmount.New(t, front, "dir_refresh=600", "file_refresh=600")
		wantEqual(t, "names before", listNames(t, m.Dir), "src")
		changes := func() testserver.Requests { return requests.Requests().Method("GET", "PUT", "MKCOL", "COPY", "DELETE") }

		m.Sh("davfs cp -r src 'the copy'")
		wantEqual(t, "requests for cp: "+changes().String(), len(changes()), 1)
		wantTree(t, srv.Subtree(t, "the copy/"), want)
		wantEqual(t, "names in the copy", m.Sh("find 'the copy' -type f -printf '%P %s\\n' | sort"), "a 5\nsub/b 9\nsub/deep/c 14\n")

		m.Sh("davfs rm -r 'the copy'")
		wantEqual(t, "requests for cp and rm: "+changes().String(), len(changes()), 2)
		wantEqual(t, "copy on the server", srv.Exists(t, "the copy"), false)
		wantEqual(t, "names after", listNames(t, m.Dir), "src")
		m.Sh("test ! -e 'the copy/sub/b'")
	})
}

// Each script runs with the system's cp and rm on a local disk, and with ours on a mount.
func TestCommandCpAndRmMatchCoreutils(t *testing.T) {
	t.Parallel()
	const setup = `mkdir -p src/sub dst/src/sub dst/src/clash; echo a > src/a; echo b > src/sub/b; echo c > src/sub/c; echo f > f
		echo old > dst/src/sub/b; echo mine > dst/src/mine; echo odd > "$(printf 'caf\351')"; ln -s src link`
	srv := startEmbedded(t)
	m := testmount.New(t, srv, "symlinks")
	for i, script := range []string{
		"$1 cp -r src new; $1 cp -R src/ new2/; $1 cp f g; $1 cp caf* src; $1 cp -r link link2; $1 cp -r link/ real; $1 cp f link",
		"$1 cp -r src f dst",
		"$1 cp -rn src dst; $1 cp -n f src/a",
		"$1 cp -r src/. dst; $1 cp -rT src/sub dst/src; $1 cp -f f src/a",
		"echo x > src/clash; ! $1 cp -r src dst",
		"! $1 cp src new && ! $1 cp f f && ! $1 cp -r src f && ! $1 cp f src/a none && ! $1 cp f none/ && ! $1 cp f none/g && ! $1 cp none f dst",
		"$1 rm -r link; $1 rm caf*; $1 rm -R dst/src/; $1 rm -f none none/deeper; $1 rm -f; cd src/sub; $1 rm ../a",
		"! $1 rm src && ! $1 rm -r src/. && ! $1 rm -r src/sub/.. && ! $1 rm f/ && ! $1 rm -r '' && ! $1 rm -r none dst",
	} {
		local, dir := testenv.Dir(t), string(rune('a'+i))
		m.Sh(`cd "$2"; `+setup+"; "+script, "command", local)
		m.Sh(`mkdir "$2"; cd "$2"; `+setup+"; "+script, "davfs", dir)
		if diff := testserver.ReadTree(t, m.Path(dir)).Diff(testserver.ReadTree(t, local)); diff != "" {
			t.Errorf("%s:\n%s", script, diff)
		}
	}
}

func TestCommandCpAndRmRefuse(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "src/f", "content")
	before := srv.Tree(t)
	m, readOnly := testmount.New(t, srv), testmount.New(t, srv, "ro")
	for script, want := range map[string]string{
		`davfs rm -rf "$PWD"`:     "root of the mount",
		`davfs rm -rf "$PWD/"`:    "root of the mount",
		`davfs cp -r . src/all`:   "root of the mount",
		`davfs cp -r src src/in`:  "into itself",
		`davfs cp -r src "$1"`:    "within one mount",
		`davfs cp -r "$HOME" src`: "within one mount",
		`davfs rm -r "$1/src"`:    "read-only",
	} {
		wantOutput(t, m.Try(script, readOnly.Dir), 1, want)
	}
	wantTree(t, srv.Tree(t), before)
}

func TestCommandRmSparesAFileThatHasBecomeAFolder(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		// The kernel has it for a file both times. The daemon finds out by looking, or from the server's refusal.
		for name, want := range map[string]string{"0": "directory", "600": "changed"} {
			srv.Put(t, name, "")
			m := testmount.New(t, srv, "dir_refresh=600", "file_refresh="+name)
			statFile(t, m.Path(name))
			srv.Delete(t, name)
			srv.Put(t, name+"/theirs", "work")
			wantOutput(t, m.Davfs("rm", m.Path(name)), 1, want)
			wantStored(t, srv, name+"/theirs", "work")
		}
	})
}

func TestCommandCpAndRmObeyModes(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m := testmount.New(t, srv)
	m.Sh("mkdir d; echo new > f; echo old > d/f; echo old > readonly; chmod 444 readonly; chmod 555 d")
	davfs := "davfs"
	if os.Geteuid() == 0 {
		testenv.Need(t, "setpriv")
		davfs = "setpriv --bounding-set -dac_override --inh-caps -dac_override davfs"
	}
	for _, args := range []string{" cp f readonly", " cp f d/g", " rm d/f"} {
		wantOutput(t, m.Try(davfs+args), 1, "permission denied")
	}
	m.Sh(davfs + " cp -f f readonly")
	wantTree(t, srv.Tree(t), testserver.Tree{"d/": "", "d/f": "old\n", "f": "new\n", "readonly": "new\n"})
}

func TestCommandTreesFollowPendingChangesAndOurLocks(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Sabre}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "src/held", "held")
		srv.Put(t, "src/open", "open")
		m := testmount.New(t, srv, "writeback")
		file := openFile(t, m.Path("src/open"), os.O_WRONLY)
		m.Sh("davfs lock src/held; mkdir src/new; echo fresh > src/new/f; davfs cp -r src copy; echo late > src/late; davfs rm -r src")
		check(t, file.Close())
		m.Sh("davfs sync .")
		wantTree(t, srv.Tree(t), testserver.Tree{"copy/": "", "copy/held": "held", "copy/open": "open", "copy/new/": "", "copy/new/f": "fresh\n"})
		srv.WaitUnlocked(t)
		wantEqual(t, "locks held", len(reportedStatus(t, m).Locks), 0)
	})
}

func TestCommandRmNamesAMemberLockedBySomeoneElse(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		// The embedded server refuses the whole request.
		want := "davfs locks shows who"
		for _, name := range []string{"tree/a", "tree/sub/their file", "tree/z"} {
			srv.Put(t, name, name)
		}
		m := testmount.New(t, srv, "dir_refresh=600", "file_refresh=600").Allow("423|424")
		testserver.ReadTree(t, m.Dir)
		unlock := srv.Lock(t, "tree/sub/their file")

		if srv.Kind == testserver.Apache {
			want = m.Path("tree/sub/their file") + ": 423 Locked"
		}
		wantOutput(t, m.Try("davfs rm -r tree"), 1, want, "cannot remove 'tree'")
		wantStored(t, srv, "tree/sub/their file", "tree/sub/their file")
		wantTree(t, testserver.ReadTree(t, m.Dir), srv.Tree(t))
		wantEqual(t, "rename failed", os.Rename(m.Path("tree"), m.Path("moved")) != nil, true)
		wantTree(t, testserver.ReadTree(t, m.Dir), srv.Tree(t))
		unlock()
		m.Sh("davfs rm -r tree")
	})
}

func TestCommandsShowWhatAHalfDoneRequestLeft(t *testing.T) {
	t.Parallel()
	back := startEmbedded(t)
	// This server does the work for the member a, and refuses b.
	srv := back.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != "COPY" && r.Method != "MOVE" && r.Method != http.MethodDelete {
				next.ServeHTTP(w, r)
				return
			}
			from := strings.Trim(r.URL.Path, "/")
			_, _ = back.Client.Do("MKCOL", from+"-new/", "")
			_, _ = back.Client.Do(r.Method, from+"/a", "", "Destination: "+back.Client.URL(from+"-new/a"))
			w.Header().Set("Content-Type", "application/xml")
			w.WriteHeader(http.StatusMultiStatus)
			_, _ = w.Write([]byte(`<multistatus xmlns="DAV:"><response><href>/` + from + `/b</href><status>HTTP/1.1 403 Forbidden</status>` +
				`<responsedescription>on legal hold</responsedescription></response></multistatus>`))
		})
	})
	for _, name := range []string{"cp/a", "cp/b", "rm/a", "rm/b", "mv/a", "mv/b"} {
		srv.Put(t, name, name)
	}
	m := testmount.New(t, srv, "dir_refresh=600", "file_refresh=600").Allow("403")
	testserver.ReadTree(t, m.Dir)
	wantOutput(t, m.Try("davfs rm -r rm"), 1, "rm/b: 403 Forbidden", "on legal hold")
	wantTree(t, testserver.ReadTree(t, m.Path("rm")), testserver.Tree{"b": "rm/b"})
	wantOutput(t, m.Try("davfs cp -r cp cp-new"), 1, "cp/b: 403 Forbidden")
	wantTree(t, testserver.ReadTree(t, m.Path("cp-new")), testserver.Tree{"a": "cp/a"})
	wantOutput(t, m.Try("mv mv mv-new"), 1)
	wantTree(t, testserver.ReadTree(t, m.Dir), srv.Tree(t))
}

func TestCommandCpOutlastsTheTimeoutWhileTheServerReportsProgress(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "COPY" {
				for range 30 {
					w.Header().Set("Status-URI", "200 </src/chapter%201%1B>")
					w.WriteHeader(http.StatusProcessing)
					time.Sleep(100 * time.Millisecond)
				}
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, "src/f", "content")
	m := testmount.New(t, srv, "timeout=2")
	process, output := runOnPseudoTerminal(t, m.Script("davfs cp -rv src dst"))
	awaitExitCode(t, process, 0)
	awaitText(t, output, `/src/chapter 1\x1b`)
	awaitText(t, output, "'src' -> 'dst'")
	wantStored(t, srv, "dst/f", "content")
}
