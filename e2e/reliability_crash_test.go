package e2e

import (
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

func changesServer(r proxy.Request) bool {
	return slices.Contains([]string{"PUT", "MKCOL", "MOVE", "DELETE"}, r.Method)
}

func TestCrashDuringASaveDeliversItOnce(t *testing.T) {
	t.Parallel()
	for moment, hold := range map[string]func(*proxy.Gate) proxy.Fault{
		"before the server has it": proxy.HoldRequest,
		"before the reply":         proxy.HoldReply,
	} {
		t.Run(moment, func(t *testing.T) {
			onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
				srv.Put(t, "f", "old")
				m, faulty := faultyMount(t, srv)
				gate := proxy.NewGate()
				faulty.Inject(proxy.Is("PUT"), 1, hold(gate))
				startScript(t, m, "echo new > f")
				awaitGate(t, gate)
				m.Kill()
				m.Remount()
				wantCleanFinish(t, m, testserver.Tree{"f": "new\n"})
			})
		})
	}
}

// Each step of the replay reaches the server, and the daemon is killed before it hears so.
func TestReplayIsIdempotent(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		for _, name := range []string{"edited", "moved", "removed", "folder/inside"} {
			srv.Put(t, name, name)
		}
		m, faulty := faultyMount(t, srv, "writeback")
		m.Sh("ls -R")
		stalled := faulty.Always(changesServer, proxy.Stall())
		m.Sh("mkdir d; echo new > d/new; echo edit > edited; mv moved d/moved; rm removed; mv folder renamed; echo again > moved")
		m.Kill()
		stalled.Remove()

		kills := 0
		for seen := map[string]bool{}; ; kills++ {
			gate := proxy.NewGate()
			rule := faulty.Inject(func(r proxy.Request) bool {
				first := changesServer(r) && !seen[r.Method+r.Path]
				seen[r.Method+r.Path] = true
				return first
			}, 1, proxy.HoldReply(gate))
			m.Remount()
			testenv.Eventually(t, "the replay moves on", func() bool { return gate.Reached() || mountReport(t, m).Backlog.Changes == 0 })
			if rule.Remove(); !gate.Reached() {
				break
			}
			m.Kill()
		}
		if kills == 0 {
			t.Fatal("nothing was replayed")
		}
		wantCleanFinish(t, m, testserver.Tree{
			"d/": "", "d/new": "new\n", "d/moved": "moved", "edited": "edit\n", "moved": "again\n", "renamed/": "", "renamed/inside": "folder/inside",
		})
	})
}

func TestCrashKeepsUnclosedContentOffTheServer(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "f", "old")
		m, _ := faultyMount(t, srv, mode)
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, "synced")
		check(t, f.Sync())
		writeAt(t, f, 6, ", then half")
		m.Kill()
		m.Remount()
		srv.WaitUnlocked(t)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": "synced"})
		wantContent(t, m.Path("f"), "synced")
		wantTree(t, keptByPath(t, m), testserver.Tree{"f": "synced, then half"})
	})
}

func TestCrashLeavesNoLock(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "held", "a")
		srv.Put(t, "unheard", "b")
		m, faulty := faultyMount(t, srv)
		openFile(t, m.Path("held"), os.O_WRONLY)
		gate := proxy.NewGate()
		faulty.Inject(proxy.Is("LOCK", "unheard"), 1, proxy.HoldReply(gate))
		startScript(t, m, ": >> unheard")
		awaitGate(t, gate)
		m.Kill()
		wantEqual(t, "locks after the kill", len(srv.LocksLeft(t)), 2)
		m.Remount()
		srv.WaitUnlocked(t)
	})
}

// killWithBacklog leaves two saves that only the state folder has.
func killWithBacklog(t *testing.T, srv *testserver.Server) *testmount.Mount {
	t.Helper()
	m, faulty := faultyMount(t, srv, "writeback")
	stalled := faulty.Always(changesServer, proxy.Stall())
	m.Sh("echo 1 > first; echo 2 > second")
	m.Kill()
	stalled.Remove()
	return m
}

func TestTornJournalWriteLosesNothingBeforeIt(t *testing.T) {
	t.Parallel()
	m := killWithBacklog(t, startEmbedded(t))
	journal := ownFolder(t, m, "state") + "/journal"
	log := readFile(t, journal)
	lastLine := log[strings.LastIndexByte(log[:len(log)-1], '\n')+1:]
	writeFile(t, journal, log+lastLine[:len(lastLine)/2])
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"first": "1\n", "second": "2\n"})
}

func TestDeletingTheCacheLosesNothing(t *testing.T) {
	t.Parallel()
	m := killWithBacklog(t, startEmbedded(t))
	check(t, os.RemoveAll(ownFolder(t, m, "cache")))
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"first": "1\n", "second": "2\n"})
}

// mountRefusal returns the complaint of a mount that must not succeed.
func mountRefusal(t *testing.T, m *testmount.Mount, url, dir string) string {
	t.Helper()
	t.Cleanup(func() { check(t, testmount.Detach(dir)) })
	result := m.Davfs("mount", url, dir, "-o", m.OptionList())
	if result.Code == 0 || testmount.Mounted(dir) {
		t.Fatalf("the mount was not refused: %s", result)
	}
	return result.Stderr
}

func TestNewerJournalIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	m := killWithBacklog(t, startEmbedded(t))
	journal := ownFolder(t, m, "state") + "/journal"
	_, records, _ := strings.Cut(readFile(t, journal), "\n")
	newer := "davfs-journal 999\n" + records
	writeFile(t, journal, newer)
	if complaint := mountRefusal(t, m, m.Server.URL, testenv.Dir(t)); !strings.Contains(complaint, "newer") {
		t.Errorf("the error does not give the cause: %s", complaint)
	}
	wantContent(t, journal, newer)
}

func TestStateIsPrivateAndUsedByOneProcess(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t))
	for _, which := range []string{"state", "cache"} {
		wantEqual(t, "mode of the "+which+" folder", statFile(t, ownFolder(t, m, which)).Mode&0o777, 0o700)
	}
	besides(t, m).Remount()
	for _, which := range []string{"state-2", "cache-2"} {
		wantEqual(t, "mode of the "+which+" folder", statFile(t, ownFolder(t, m, which)).Mode&0o777, 0o700)
	}
	m.Sh("echo still works > f")
}

func TestStateIsNotReplayedToAnotherServer(t *testing.T) {
	t.Parallel()
	m := killWithBacklog(t, startEmbedded(t))
	own, other := m.Server, startEmbedded(t)
	m.Server = other
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{})
	m.Unmount()
	m.Server = own
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"first": "1\n", "second": "2\n"})
}

// A daemon that waits inside the kernel for a folder cannot die until the program that has the
// folder is answered, and that program waits for the daemon.
func TestKillEndsADaemonThatIsNotifyingTheKernel(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv)
	f := openFile(t, m.Path("refused"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "content")
	gate := holdAt(t, faulty, proxy.Is("MKCOL"), proxy.HoldRequest)
	mkdir := startScript(t, m, "exec mkdir d")
	awaitGate(t, gate)
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	wantErrno(t, f.Close(), syscall.EACCES) // its name is withdrawn from the folder that mkdir has

	m.Kill()
	if !m.Daemon().Exited(0) || !mkdir.Exited(testenv.Patience) {
		t.Fatal("the daemon and the program are stuck")
	}
	m.Remount()
}
