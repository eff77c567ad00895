package e2e

import (
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestCommandStatusOfAnIdleMount(t *testing.T) {
	t.Parallel()
	srv, requests := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 4 * mib}).Record(t)
	srv.Put(t, "sub/f", noise(mib, 1))
	m := testmount.New(t, srv)
	link := testenv.Dir(t) + "/link"
	check(t, os.Symlink(m.Path("sub"), link))

	requests.Reset()
	wantOutput(t, m.Davfs("status", "--cached", link), 0, m.Dir, srv.URL, "connected")
	wantEqual(t, "requests for --cached", len(requests.Requests()), 0)
	wantOutput(t, m.Try("cd sub && davfs status ."), 0, " 25%  1.0 MiB used, 3.0 MiB available")

	output := m.Davfs("status", "--json", m.Dir).Stdout
	fields := slices.Sorted(maps.Keys(jsonLines[map[string]any](t, output)[0]))
	wantEqual(t, "JSON fields", strings.Join(fields, " "),
		"backlog cache_bytes conflicts connected dir failures kept locks pid quota transfers url warnings writeback")
	wantEqual(t, "null in "+output, strings.Contains(output, "null"), false)
	wantEqual(t, "pid", reportedStatus(t, m).PID, m.Daemon().PID())
	// Other tests' mounts may be dead, so the exit status says nothing here.
	wantEqual(t, "listed among all mounts", strings.Contains(m.Davfs("status", "--cached").Stdout, m.Dir), true)

	m.Kill()
	wantOutput(t, m.Davfs("status", m.Dir), 1, "process is gone")
}

func TestCommandStatusAndSyncFollowAnUpload(t *testing.T) {
	t.Parallel()
	srv, faulty := frontWithFaults(t, startEmbedded(t))
	srv.Put(t, "big", "old")
	m := testmount.New(t, srv, "writeback")
	gate := proxy.NewGate()
	defer gate.Open()
	faulty.Always(proxy.Is("PUT", "big"), proxy.HoldReply(gate))
	writeFile(t, m.Path("big"), noise(2*mib, 1))
	testenv.Eventually(t, "the upload", gate.Reached)

	wantOutput(t, m.Davfs("status", m.Dir), 0, "write-back", "1 change, 2.0 MiB", "of 2.0 MiB", "/s  big", "big (exclusive, until ")
	_, watched := runOnPseudoTerminal(t, m.Command(testmount.Binary(t), "status", "--watch", m.Dir))
	onTerminal, bar := runOnPseudoTerminal(t, m.Command(testmount.Binary(t), "sync", m.Dir))
	piped, plain := runInBackground(t, m.Command(testmount.Binary(t), "sync", m.Dir))
	awaitText(t, watched, "1 change, 2.0 MiB")
	awaitText(t, bar, "%  1 change, ")
	wantEqual(t, "sync ended early", onTerminal.Exited(0) || piped.Exited(0), false)

	gate.Open()
	awaitExitCode(t, onTerminal, 0)
	awaitExitCode(t, piped, 0)
	wantEqual(t, "output without a terminal", plain.String(), "")
	wantStored(t, srv, "big", noise(2*mib, 1))
	awaitText(t, watched, "  none")
}

func TestCommandStatusDuringAnOutage(t *testing.T) {
	t.Parallel()
	srv, faulty := frontWithFaults(t, startEmbedded(t))
	m := testmount.New(t, srv, "writeback", "timeout=3").AllowServerTrouble()
	listNames(t, m.Dir)
	faulty.SetDown(true)
	writeFile(t, m.Path("f"), "late")
	wantOutput(t, m.Davfs("sync", m.Dir), 1, m.Dir)
	wantOutput(t, m.Davfs("status", m.Dir), 0, "away: ", "1 change")
	faulty.SetDown(false)
	testenv.Eventually(t, "sync to succeed", func() bool { return m.Davfs("sync", m.Dir).Code == 0 })
	wantStored(t, srv, "f", "late")
}

func TestCommandStatusShowsConflictsAndFailuresEscaped(t *testing.T) {
	t.Parallel()
	const hostile = "refused\x1b[2J\u009b"
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && strings.Contains(r.URL.Path, hostile) {
				http.Error(w, hostile, http.StatusForbidden)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, "both.txt", "base")
	m := testmount.New(t, srv, "writeback", "use_locks=0").AllowServerTrouble()
	file := openFile(t, m.Path("both.txt"), os.O_WRONLY|os.O_TRUNC)
	writeAt(t, file, 0, "ours")
	srv.Put(t, "both.txt", "theirs")
	check(t, file.Close())
	writeFile(t, m.Path(hostile), "x")
	wantOutput(t, m.Davfs("sync", m.Dir), 1)
	wantOutput(t, m.Davfs("sync", m.Dir), 0)

	wantOutput(t, m.Davfs("status", m.Dir), 0, "both.txt: yours is in both (conflict ", `refused\x1b[2J\u009b`, "403", "see davfs recover")
	for _, command := range []string{"status .", "status --json .", "recover .", "recover --json ."} {
		if output := m.Sh("davfs " + command); strings.ContainsAny(output, "\x1b\u009b") {
			t.Errorf("%s printed %q", command, output)
		}
	}
	wantEqual(t, "path in JSON", reportedStatus(t, m).Kept[0].Path, hostile)
	m.Sh("davfs recover discard . --all")
}

func TestCommandsRefuseAnotherUser(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	srv := startEmbedded(t)
	srv.Put(t, "tree/f", "content")
	m := testmount.New(t, srv, "allow_other", "dir_mode=777", "file_mode=666")
	asNobody := func(script string) testenv.Result {
		cmd := m.Script(script)
		cmd.Dir = "/"
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		return testmount.Run(t, cmd)
	}
	wantOutput(t, asNobody("cat tree/f"), 0, "content")
	for _, command := range []string{"rm -r tree", "cp -r tree copy", "pin tree", "watch tree", "unlock --force tree", `mount ` + srv.URL + ` . -o remount,ro`} {
		wantOutput(t, asNobody("davfs "+command), 1, "only the user who mounted it and root")
	}
	check(t, os.Chmod(m.Dir, 0o700))
	for _, command := range []string{"status", "sync", "recover", "quota", "locks", "conflicts"} {
		cmd := m.Command(testmount.Binary(t), command, m.Dir)
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		wantOutput(t, testmount.Run(t, cmd), 1, "only the user who mounted it and root")
	}
	wantTree(t, srv.Tree(t), testserver.Tree{"tree/": "", "tree/f": "content"})
}
