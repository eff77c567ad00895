package e2e

import (
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func lockListingServers() []testserver.Kind {
	return []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Sabre}
}

func TestCommandLocksShowsOursAndTheirs(t *testing.T) {
	onServers(t, lockListingServers(), func(t *testing.T, srv *testserver.Server) {
		for _, name := range []string{"d/ours", "d/theirs", "d/free"} {
			srv.Put(t, name, name)
		}
		m := testmount.New(t, srv, "lock_owner=ada").Allow("423")
		wantOutput(t, m.Try("davfs locks d"), 0, "No locks")
		unlock := srv.Lock(t, "d/theirs")
		m.Sh("davfs lock d/ours")

		wantOutput(t, m.Try("cd d; davfs locks"), 0, "this mount: ada", "other: "+testserver.OtherOwner)
		locks := jsonLines[report.Lock](t, m.Sh("davfs locks --json d"))
		wantEqual(t, "number of locks", len(locks), 2)
		for _, lock := range locks {
			wantEqual(t, lock.Path+" is ours", lock.Ours, lock.Path == "d/ours")
			wantEqual(t, lock.Path+" ends in the future", lock.Expires.After(time.Now()), true)
		}

		wantOutput(t, m.Try("davfs lock d/theirs -- touch ran"), 75, "d/theirs")
		wantEqual(t, "the command ran", srv.Exists(t, "ran"), false)
		wantOutput(t, m.Try("davfs unlock d/theirs"), 1, "--force")
		wantEqual(t, "locked after a plain unlock", srv.Locked(t, "d/theirs"), true)
		if forced := m.Try("davfs unlock --force d/theirs"); srv.Kind == testserver.Sabre {
			wantOutput(t, forced, 1, "does not reveal the lock's token")
			unlock()
		} else {
			wantOutput(t, forced, 0)
		}
		m.Sh("davfs unlock d/ours")
		wantEqual(t, "locks left", len(srv.LocksLeft(t)), 0)
		wantOutput(t, m.Try("davfs lock none"), 1, "none")
		wantEqual(t, "lock made a file", srv.Exists(t, "none"), false)
	})
}

func TestCommandLockChecksOutAFolder(t *testing.T) {
	onServers(t, lockListingServers(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "d/sub/f", "old")
		m := testmount.New(t, srv)
		m.Sh("davfs lock d")
		wantEqual(t, "another client's save", srv.Do(t, "PUT", "d/sub/f", "theirs").Status, http.StatusLocked)
		wantOutput(t, m.Try("davfs locks d"), 0, "exclusive, deep")
		m.Sh("cd d; echo new > sub/f; echo tmp > t; mv t sub/g; mkdir e; chmod 700 e; echo x > x; rm x; davfs cp -r sub copy; davfs rm -r e")
		wantEqual(t, "another client's save after ours", srv.Do(t, "PUT", "d/sub/f", "theirs").Status, http.StatusLocked)
		m.Sh("davfs unlock d")
		wantTree(t, srv.Subtree(t, "d/"), testserver.Tree{"sub/": "", "sub/f": "new\n", "sub/g": "tmp\n", "copy/": "", "copy/f": "new\n", "copy/g": "tmp\n"})
		srv.Put(t, "d/sub/f", "theirs")
	})
}

func TestCommandLockIsRefreshedUntilUnmount(t *testing.T) {
	t.Parallel()
	srv, requests := startEmbedded(t).Record(t)
	srv.Put(t, "f", "content")
	m := testmount.New(t, srv, "lock_timeout=4")
	m.Sh("davfs lock f")
	first := srv.Embedded.Locks()[0]
	testenv.Eventually(t, "the first term to end", func() bool { return time.Now().After(first.Expires) })
	locks := srv.Embedded.Locks()
	wantEqual(t, "the same lock stands: "+requests.Requests().String(), len(locks) == 1 && locks[0].Token == first.Token, true)
	m.Unmount()
	wantEqual(t, "locks after unmounting", len(srv.Embedded.Locks()), 0)
}

func TestCommandLockOutlastsTheWaysThatEditorsSave(t *testing.T) {
	t.Parallel()
	for name, save := range map[string]string{
		"in place":     "echo new > f",
		"rename over":  "echo new > tmp; mv tmp f",
		"rename aside": "mv f f~; echo new > f; rm f~",
		"remove first": "rm f; echo new > f",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "old")
			m := testmount.New(t, srv)
			m.Sh(`davfs lock f -- sh -ec "$1"`, save)
			srv.WaitUnlocked(t)
			m.Sh("davfs lock f; " + save + "; davfs sync .")
			testenv.Eventually(t, "only the check-out to be left", func() bool { return len(srv.Embedded.Locks()) <= 1 })
			wantEqual(t, "still checked out", srv.Locked(t, "f"), true)
			m.Sh("davfs unlock f")
			srv.WaitUnlocked(t)
		})
	}
}

func TestCommandLockShared(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	one, two := testmount.New(t, srv), testmount.New(t, srv).Allow("423")
	one.Sh("davfs lock --shared f")
	wantOutput(t, two.Try("davfs lock f"), 75)
	wantOutput(t, two.Try("davfs lock --shared f -- davfs locks f"), 0, "shared", "this mount", "other")
}

func TestCommandLockAroundACommand(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/f", "old")
	m := testmount.New(t, srv, "writeback")
	for script, code := range map[string]int{
		"davfs lock d -- sh -c 'echo new > d/f; exit 7'": 7,
		"davfs lock d -- sh -c 'kill $$'":                128 + int(syscall.SIGTERM),
		"davfs lock d -- no-such-program":                127,
		"davfs lock d -- davfs lock d -- true":           0,
	} {
		wantOutput(t, m.Try(script), code)
		wantEqual(t, "locks after "+script, len(srv.Embedded.Locks()), 0)
		if code == 7 {
			wantStored(t, srv, "d/f", "new\n")
		}
	}

	// A command's end leaves alone a check-out that was there before it.
	m.Sh("davfs lock d; davfs lock d -- true")
	wantEqual(t, "locks of the check-out", len(srv.Embedded.Locks()), 1)
	m.Sh("davfs unlock d")

	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		process, output := runInBackground(t, m.Command(testmount.Binary(t), "lock", m.Path("d"), "--", "sh", "-c", "echo running; exec sleep 600"))
		awaitText(t, output, "running")
		wantEqual(t, "locks while it runs", len(srv.Embedded.Locks()), 1)
		process.Signal(signal)
		testenv.Eventually(t, "the lock to end with the process", func() bool { return len(srv.Embedded.Locks()) == 0 })
	}
}
