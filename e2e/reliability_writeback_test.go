package e2e

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestWritebackDoesNotWaitForTheServer(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	seedForEveryChange(t, srv)
	m, faulty := faultyMount(t, srv, "writeback", "timeout=600", noRefresh)
	testserver.ReadTree(t, m.Dir) // a download or a refresh would have to wait for the rename of its file
	gate := holdAt(t, faulty, changesServer, proxy.HoldRequest)
	m.Sh(everyKindOfChange)
	wantTree(t, testserver.ReadTree(t, m.Dir), afterEveryChange())
	gate.Open()
	wantCleanFinish(t, m, afterEveryChange())
}

func TestWritebackDeliversInParallel(t *testing.T) {
	t.Parallel()
	m, faulty := acquaintedMount(t, startEmbedded(t), "writeback")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	m.Sh("mkdir -p a/b; for i in 1 2 3 4 5 6 7 8; do echo $i > a/b/$i; done")
	testenv.Eventually(t, "eight uploads are under way", func() bool { return len(faulty.Requests(proxy.Is("PUT"))) == 8 })
	gate.Open()
	m.Sh("davfs sync .")
	for _, r := range faulty.Requests(changesServer) {
		wantEqual(t, "status of "+r.String(), r.Status, 201)
	}
}

func TestWritebackMergesSupersededSteps(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		save func(t *testing.T, file, content string)
		want testserver.Tree
	}{
		"ten quick saves": {func(t *testing.T, file, content string) { writeFile(t, file, content) }, testserver.Tree{"d/": "", "d/f": "9"}},
		"temporary files renamed into place": {func(t *testing.T, file, content string) {
			writeFile(t, file+".tmp", content)
			check(t, os.Rename(file+".tmp", file))
		}, testserver.Tree{"d/": "", "d/f": "9"}},
		"a file removed again": {func(t *testing.T, file, content string) {
			writeFile(t, file, content)
			check(t, os.Remove(file))
		}, testserver.Tree{"d/": ""}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, faulty := faultyMount(t, startEmbedded(t), "writeback")
			// Nothing can be sent before its folder, so the count does not depend on how quick the saves are.
			gate := holdAt(t, faulty, proxy.Is("MKCOL"), proxy.HoldRequest)
			check(t, os.Mkdir(m.Path("d"), 0o755))
			for i := range 10 {
				c.save(t, m.Path("d/f"), fmt.Sprint(i))
			}
			gate.Open()
			wantCleanFinish(t, m, c.want)
			if sent := faulty.Requests(changesServer); len(sent) != len(c.want) {
				t.Errorf("sent %v, want one request for each name", sent)
			}
		})
	}
}

func TestWritebackLocksAnExistingFileFirst(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "free", "a")
	srv.Put(t, "taken", "b")
	defer srv.Lock(t, "taken")()
	m, _ := faultyMount(t, srv, "writeback")
	wantErrno(t, tryOpen(m.Path("taken"), os.O_WRONLY), syscall.EBUSY)
	openFile(t, m.Path("free"), os.O_WRONLY)
	wantEqual(t, "locked once open returns", srv.Locked(t, "free"), true)
}

func TestWritebackFsyncWaitsAndReports(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "writeback")
	check(t, os.Mkdir(m.Path("d"), 0o755))
	writeFile(t, m.Path("d/f"), "synced")
	check(t, openFile(t, m.Path("d/f"), os.O_RDONLY).Sync())
	wantStored(t, srv, "d/f", "synced")

	faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	f := openFile(t, m.Path("refused"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "content")
	wantErrno(t, f.Sync(), syscall.EACCES)
}

func TestWritebackBacklogIsBounded(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "writeback", "max_backlog=1M", "timeout=600")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	writer := startScript(t, m, "for i in $(seq 20); do head -c 512K /dev/zero > $i; done")
	awaitGate(t, gate)
	awaitSilence(t, faulty)
	if used := diskUsage(t, ownFolder(t, m, "state")); used > 2*mib || writer.Exited(0) {
		t.Errorf("the state holds %d bytes; the writer has finished: %v", used, writer.Exited(0))
	}
	gate.Open()
	awaitSuccess(t, writer)
	m.Sh("davfs sync .")
	wantEqual(t, "files on the server", len(srv.Tree(t)), 20)
}

func TestWritebackIsDrainedWhenTheMountEnds(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testing.T, *testmount.Mount){
		"SIGTERM": func(_ *testing.T, m *testmount.Mount) { m.Daemon().Signal(syscall.SIGTERM) },
		"fusermount3": func(t *testing.T, m *testmount.Mount) {
			testenv.Need(t, "fusermount3")
			testenv.Eventually(t, "fusermount3 -u succeeds", func() bool {
				return testenv.Run(t, m.Command("fusermount3", "-u", m.Dir)).Code == 0
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			seedForEveryChange(t, srv)
			m, faulty := faultyMount(t, srv, "writeback")
			gate := holdAt(t, faulty, changesServer, proxy.HoldRequest)
			m.Sh(everyKindOfChange)
			end(t, m)
			testenv.Eventually(t, "the mount is gone", func() bool { return !testmount.Mounted(m.Dir) })
			gate.Open()
			wantEqual(t, "the daemon's exit status", m.Wait(), 0)
			wantTree(t, srv.Tree(t), afterEveryChange())
			wantEqual(t, "locks left", len(srv.LocksLeft(t)), 0)
		})
	}
}
