package e2e

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// wantBothVersions checks that theirs kept the name notes.txt, and ours is beside it.
func wantBothVersions(t *testing.T, m *testmount.Mount, theirs, ours string) {
	t.Helper()
	conflicts := mountReport(t, m).Conflicts
	if len(conflicts) != 1 || !regexp.MustCompile(`^notes \(conflict \d{4}-\d\d-\d\d.* \S+\)\.txt$`).MatchString(conflicts[0].Copy) {
		t.Fatalf("the status shows the conflicts %+v", conflicts)
	}
	want := testserver.Tree{"notes.txt": theirs, conflicts[0].Copy: ours}
	m.Server.WaitUnlocked(t)
	wantTree(t, m.Server.Tree(t), want)
	wantTree(t, testserver.ReadTree(t, m.Dir), want)
}

// nginx and rclone ignore If-Match.
func TestConflictKeepsBothVersions(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "notes.txt", "base")
		m := testmount.New(t, srv, "use_locks=0").Allow("conflict")
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, "ours")
		srv.Put(t, "notes.txt", "their version")
		wantErrno(t, f.Close(), syscall.ESTALE)
		wantBothVersions(t, m, "their version", "ours")
	})
}

func TestConflictOverANewName(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv, "use_locks=0").Allow("conflict")
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY|os.O_CREATE)
		writeAt(t, f, 0, "ours")
		srv.Put(t, "notes.txt", "their version")
		wantErrno(t, f.Close(), syscall.ESTALE)
		wantBothVersions(t, m, "their version", "ours")
	})
}

func TestConflictWhileOurUploadIsOnItsWay(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "notes.txt", "base")
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	writeFile(t, m.Path("notes.txt"), "ours")
	awaitGate(t, gate)
	srv.Embedded.ExpireLocks("")
	srv.Put(t, "notes.txt", "theirs")
	gate.Open()
	if result := m.Davfs("sync", m.Dir); result.Code == 0 {
		t.Errorf("davfs sync does not report the conflict: %s", result)
	}
	wantBothVersions(t, m, "theirs", "ours")
}

func TestLostLockOnAChangedFileIsAConflict(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "notes.txt", "base")
		m, _ := faultyMount(t, srv, mode)
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, "ours")
		wantEqual(t, "locks expired", srv.Embedded.ExpireLocks(""), 1)
		srv.Put(t, "notes.txt", "theirs")
		wantErrno(t, f.Sync(), syscall.ESTALE)
		_ = f.Close() // it may repeat the error
		wantBothVersions(t, m, "theirs", "ours")
	})
}

func TestLostLockOnAnUnchangedFileIsTakenAgain(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "f", "base")
		m := testmount.New(t, srv, mode)
		f := openFile(t, m.Path("f"), os.O_WRONLY)
		writeAt(t, f, 0, "ours")
		wantEqual(t, "locks expired", srv.Embedded.ExpireLocks(""), 1)
		check(t, f.Sync())
		wantEqual(t, "another client's PUT", srv.Do(t, http.MethodPut, "f", "theirs").Status, http.StatusLocked)
		check(t, f.Close())
		wantCleanFinish(t, m, testserver.Tree{"f": "ours"})
	})
}

func TestRefusedSaveIsKept(t *testing.T) {
	t.Parallel()
	for want, refuse := range map[syscall.Errno]func(*testserver.Server, *proxy.Faulty){
		syscall.EDQUOT: func(srv *testserver.Server, _ *proxy.Faulty) { srv.Embedded.SetQuota("", 5) },
		syscall.EACCES: func(_ *testserver.Server, p *proxy.Faulty) { p.Always(proxy.Is("PUT"), proxy.Refuse(403, 0)) },
	} {
		t.Run(want.Error(), func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "old")
			m, faulty := faultyMount(t, srv)
			f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
			writeAt(t, f, 0, "refused content")
			refuse(srv, faulty)
			wantErrno(t, f.Close(), want)
			m.ExpectLog(`level=WARN.*davfs recover.*kept_bytes=15`)
			srv.WaitUnlocked(t)
			wantStored(t, srv, "f", "old")
			wantContent(t, m.Path("f"), "old")
			m.Kill()
			m.Remount()
			wantTree(t, keptByPath(t, m), testserver.Tree{"f": "refused content"})
		})
	}
}

func TestRefusedSaveNeverOverwritesALaterOne(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "notes.txt", "old")
		m, _ := faultyMount(t, srv, mode)
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, "refused content")
		srv.Embedded.SetQuota("", 5)
		wantErrno(t, f.Sync(), syscall.EDQUOT)
		_ = f.Close() // it may repeat the error
		srv.WaitUnlocked(t)
		srv.Embedded.SetQuota("", davserver.NoQuota)
		testenv.Check(t, testenv.Poll(func() error { return os.WriteFile(m.Path("notes.txt"), []byte("later"), 0o644) }))
		awaitStored(t, srv, testserver.Tree{"notes.txt": "later"})

		m.Kill()
		m.Remount()
		m.Sh("davfs sync .")
		wantTree(t, srv.Tree(t), testserver.Tree{"notes.txt": "later"})
		m.Davfs("recover", "retry", m.Dir, "--all") // its status tells of the conflict
		wantBothVersions(t, m, "later", "refused content")
	})
}

func TestCounterUnderFlockLosesNoIncrement(t *testing.T) {
	const writers, each = 8, 50
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "counter", "0")
		mounts := []*testmount.Mount{testmount.New(t, srv, mode), testmount.New(t, srv, mode)}
		results := make(chan error, writers)
		for i := range writers {
			go func() {
				var err error
				for n := 0; n < each && err == nil; n++ {
					err = incrementUnderFlock(mounts[i%2].Path("counter"))
				}
				results <- err
			}()
		}
		for range writers {
			check(t, <-results)
		}
		for _, m := range mounts {
			m.Sh("davfs sync .")
		}
		wantTree(t, srv.Tree(t), testserver.Tree{"counter": fmt.Sprint(writers * each)})
	})
}

// incrementUnderFlock does what flock(1) does around a shell's read and write.
func incrementUnderFlock(file string) error {
	lock, err := os.Open(file)
	if err != nil {
		return err
	}
	defer lock.Close()
	for err = syscall.EINTR; err == syscall.EINTR; { //nolint:errorlint // a bare errno
		err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX)
	}
	if err != nil {
		return fmt.Errorf("flock: %w", err)
	}
	content, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	var count int
	if _, err := fmt.Sscan(string(content), &count); err != nil {
		return fmt.Errorf("the counter holds %q: %w", content, err)
	}
	return os.WriteFile(file, fmt.Append(nil, count+1), 0o644)
}

func TestRefusedSaveCausesNoFalseConflict(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/f", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	statFile(t, m.Path("d/f"))
	// The first save is held and then refused. The second is on the server, as a temporary file, before that.
	gate := proxy.NewGate()
	faulty.Inject(proxy.Is("PUT", "d/f"), 1, proxy.HoldRequest(gate))
	t.Cleanup(gate.Open)
	m.Sh("echo first > d/one; mv d/one d/f")
	awaitGate(t, gate)
	m.Sh("echo 2 > d/two; sync d/two; mv d/two d/f")
	srv.Embedded.SetQuota("", 5)
	gate.Open()
	m.Davfs("sync", m.Dir) // it tells of the refusal
	wantTree(t, srv.Tree(t), testserver.Tree{"d/": "", "d/f": "2\n"})
}

func TestRefusedReplacementCanBeSavedAgain(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	m.Sh("echo 1 > f")
	awaitGate(t, gate)
	m.Sh("echo second > tmp; mv tmp f")
	f := openFile(t, m.Path("f"), os.O_WRONLY)
	writeAt(t, f, 0, "S")
	srv.Embedded.SetQuota("", 5)
	gate.Open()
	wantErrno(t, f.Sync(), syscall.EDQUOT)
	srv.Embedded.SetQuota("", davserver.NoQuota)
	check(t, f.Sync())
	wantTree(t, srv.Tree(t), testserver.Tree{"f": "Second\n"})
}
