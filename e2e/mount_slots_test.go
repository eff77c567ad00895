package e2e

import (
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/cli/recovery"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// besides prepares another mount point for m's URL, user and cache_dir.
func besides(t *testing.T, m *testmount.Mount) *testmount.Mount {
	t.Helper()
	other := testmount.Prepare(t, m.Server, m.Options...).AllowServerTrouble()
	other.CacheDir = m.CacheDir
	return other
}

func statusWarnings(t *testing.T, m *testmount.Mount) string {
	t.Helper()
	return strings.Join(jsonLines[control.Status](t, m.Davfs("status", "--json", "--cached", m.Dir).Stdout)[0].Warnings, "\n")
}

// crashTwoMounts leaves the file a queued on one mount point, and b on another.
func crashTwoMounts(t *testing.T) (a, b *testmount.Mount, faulty *proxy.Faulty) {
	t.Helper()
	a, faulty = faultyMount(t, startEmbedded(t), "writeback")
	b = besides(t, a)
	b.Remount()
	stalled := faulty.Always(changesServer, proxy.Stall())
	a.Sh("echo 1 > a")
	b.Sh("echo 2 > b")
	a.Kill()
	b.Kill()
	stalled.Remove()
	return a, b, faulty
}

func TestOneMountDeliversWhatTwoLeft(t *testing.T) {
	t.Parallel()
	for _, which := range []string{"first", "second", "new"} {
		t.Run(which, func(t *testing.T) {
			t.Parallel()
			a, b, _ := crashTwoMounts(t)
			next := map[string]*testmount.Mount{"first": a, "second": b, "new": besides(t, a)}[which]
			next.Remount()
			next.Sh("davfs sync .")
			wantTree(t, a.Server.Tree(t), testserver.Tree{"a": "1\n", "b": "2\n"})
			a.Server.WaitUnlocked(t)
			wantOutput(t, next.Davfs("recover", next.Dir), 0, "Nothing is kept")
		})
	}
}

func TestWhatAnotherMountPointLeftShowsOfflineAndIsDeliveredLater(t *testing.T) {
	t.Parallel()
	a, b, faulty := crashTwoMounts(t)
	faulty.SetDown(true)
	b.Allow("the server is away").Remount()
	wantContent(t, b.Path("b"), "2\n")
	wantMentions(t, statusWarnings(t, b), "1 change", a.Dir)
	wantEqual(t, "listed by recover", len(jsonLines[recovery.Item](t, b.Davfs("recover", "--json", b.Dir).Stdout)), 2)

	faulty.SetDown(false)
	testenv.Eventually(t, "it is delivered unasked", func() bool { return statusWarnings(t, b) == "" })
	wantStored(t, a.Server, "a", "1\n")
}

func TestAMountPointGetsItsStateBackFromTheMountThatDeliversIt(t *testing.T) {
	t.Parallel()
	a, b, faulty := crashTwoMounts(t)
	gate := holdAt(t, faulty, proxy.Is("PUT", "b"), proxy.HoldRequest)
	a.Remount()
	awaitGate(t, gate)
	b.Remount()
	wantContent(t, b.Path("b"), "2\n")
	gate.Open()
	a.Sh("davfs sync .")
	wantCleanFinish(t, b, testserver.Tree{"a": "1\n", "b": "2\n"})
}

func TestEachMountPointKeepsItsPinsAndCache(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "for-a", "1")
	srv.Put(t, "for-b", "2")
	a, faulty := faultyMount(t, srv)
	b, visitor := besides(t, a), besides(t, a)
	b.Remount()
	a.Sh("davfs pin for-a")
	b.Sh("davfs pin for-b")
	b.Unmount()
	visitor.Remount()
	visitor.Unmount()
	a.Unmount()

	faulty.SetDown(true)
	b.Allow("the server is away").Remount()
	a.Allow("the server is away").Remount()
	wantContent(t, a.Path("for-a"), "1")
	wantContent(t, b.Path("for-b"), "2")
	wantMentions(t, b.Davfs("pin").Stdout, a.Path("for-a"), b.Path("for-b"))
}

func TestAMountPointWhoseStateIsMountedElsewhereSaysSoAndKeepsItsPins(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "1")
	a := testmount.New(t, srv)
	a.Sh("davfs pin f")
	a.Unmount()
	b := besides(t, a)
	b.Remount()
	a.Remount()
	a.ExpectLog("WARN.*last had.*" + b.Dir)
	wantMentions(t, a.Davfs("pin").Stdout, a.Path("f"), b.Path("f"))
}

func TestAMountPointWaitsForItsFormerDaemon(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t), "writeback")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	m.Sh("echo old > f")
	awaitGate(t, gate)
	m.Daemon().Signal(syscall.SIGTERM)
	testenv.Eventually(t, "it is unmounted", func() bool { return !testmount.Mounted(m.Dir) })
	wantMentions(t, mountRefusal(t, m, m.Server.URL, m.Dir), "still delivering")
	gate.Open()
	m.Wait()
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"f": "old\n"})
}

// The released daemon locks only its state folder.
func TestAMountBesideOneThatTookNoSlot(t *testing.T) {
	t.Parallel()
	old := testmount.New(t, startEmbedded(t))
	for _, name := range []string{"slots.json", "slots.lock"} {
		check(t, os.Remove(ownFolder(t, old, name)))
	}
	other := besides(t, old)
	other.Remount()
	other.Sh("echo 1 > f; davfs sync .")
	wantStored(t, old.Server, "f", "1\n")
}

func TestMountsThatStartTogetherAllSucceed(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	for range 2 {
		s.sh("root", `
			for n in 1 2 3 4; do mkdir -p /mnt/$n; mount -t davfs "$URL" /mnt/$n & done; wait
			for n in 1 2 3 4; do mountpoint /mnt/$n; umount /mnt/$n; done`)
	}
	wantEqual(t, "state folders", s.sh("root", "cd /var/lib/davfs/*; echo state*"), "state state-2 state-3 state-4")
	s.wantNothingLeft()
}

func TestRecoverReachesWhatEveryMountPointKept(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 10 * kib})
	a := testmount.New(t, srv).AllowServerTrouble().Allow("quota|507")
	b := besides(t, a).Allow("quota|507")
	b.Remount()
	want := testserver.Tree{"a": noise(20*kib, 1), "b": noise(20*kib, 2)}
	for name, m := range map[string]*testmount.Mount{"a": a, "b": b} {
		file := openFile(t, m.Path(name), os.O_WRONLY|os.O_CREATE)
		writeAt(t, file, 0, want[name])
		wantErrno(t, file.Close(), syscall.EDQUOT)
		wantOutput(t, m.Davfs("umount", m.Dir), 1, "davfs recover")
	}
	run := func(args ...string) testenv.Result {
		return a.Davfs(append([]string{"recover", "-o", "cache_dir=" + a.CacheDir}, args...)...)
	}
	items := jsonLines[recovery.Item](t, run("--json", srv.URL).Stdout)
	wantEqual(t, "kept files", len(items), 2)
	for _, item := range items {
		wantBytes(t, item.Path, run("export", srv.URL, strconv.FormatUint(item.ID, 10), "-").Stdout, want[item.Path])
	}

	a.Remount()
	wantMentions(t, statusWarnings(t, a), "1 file", b.Dir, "davfs recover")
	srv.Embedded.SetQuota("", davserver.NoQuota)
	wantOutput(t, run("retry", a.Dir, "--all"), 0, "delivered a", "delivered b")
	wantTree(t, srv.Tree(t), want)
	wantEqual(t, "status still names it", strings.Contains(statusWarnings(t, a), b.Dir), false)
}
