package e2e

import (
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// inTheWay matches what the daemon logs on meeting another client's lock.
const inTheWay = `someone else has the lock|423 Locked`

func TestSomeoneElsesLockGivesEBUSYAndReadingStillWorks(t *testing.T) {
	onServers(t, kindsWhere(hasLocks), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "theirs")
		srv.Put(t, "other", "ours")
		unlock := srv.Lock(t, "f")
		m := testmount.New(t, srv).Allow(`path=(f|other)\b`)

		wantErrno(t, tryOpen(m.Path("f"), os.O_WRONLY|os.O_TRUNC), syscall.EBUSY)
		wantErrno(t, os.Remove(m.Path("f")), syscall.EBUSY)
		wantErrno(t, os.Rename(m.Path("other"), m.Path("f")), syscall.EBUSY)
		wantContent(t, m.Path("f"), "theirs")
		wantStored(t, srv, "f", "theirs")

		unlock()
		writeFile(t, m.Path("f"), "free again")
		wantStored(t, srv, "f", "free again")
	})
}

func TestOwnerOfALockInTheWayIsLogged(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Sabre}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "theirs")
		srv.Lock(t, "f")
		m := testmount.New(t, srv)

		wantErrno(t, tryOpen(m.Path("f"), os.O_RDWR), syscall.EBUSY)
		m.ExpectLog(testserver.OtherOwner)
	})
}

func TestHandlesShareOneLockUntilTheLastWriterIsDelivered(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "f", "--")
	m := testmount.Acquainted(t, srv)
	recorder.Reset()

	reader := openFile(t, m.Path("f"), os.O_RDONLY)
	wantEqual(t, "locks for a reader", len(srv.Embedded.Locks()), 0)
	first, second := openFile(t, m.Path("f"), os.O_WRONLY), openFile(t, m.Path("f"), os.O_RDWR)
	writeAt(t, first, 0, "1")
	check(t, first.Close())
	writeAt(t, second, 1, "2")
	locks := srv.Embedded.Locks()
	if len(locks) != 1 || locks[0].Shared || locks[0].Owner == "" {
		t.Fatalf("want one exclusive lock with an owner, got %+v", locks)
	}
	check(t, second.Close())

	srv.WaitUnlocked(t)
	wantEqual(t, "the reader, still open", readAt(t, reader, 0, 10), "12")
	var order []string
	for _, request := range recorder.Requests().Method("LOCK", http.MethodPut, "UNLOCK") {
		order = append(order, request.Method)
	}
	wantEqual(t, "requests", strings.Join(order, " "), "LOCK PUT PUT UNLOCK")
}

func TestLockIsRefreshedOnTheTimeoutThatWasGranted(t *testing.T) {
	t.Parallel()
	const granted = 3 * time.Second
	dav := davserver.New(davserver.Options{Dir: t.TempDir(), MaxLockTimeout: granted})
	srv := testserver.Serve(t, dav, "/")
	m := testmount.New(t, srv, "lock_timeout=600")
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_CREATE)
	locks := dav.Locks()
	wantEqual(t, "locks", len(locks), 1)

	testenv.Eventually(t, "the lock has outlived its first timeout", func() bool {
		outlived := time.Now().After(locks[0].Expires.Add(time.Second))
		if now := dav.Locks(); len(now) != 1 || now[0].Token != locks[0].Token {
			t.Fatalf("the lock lapsed: %+v", now)
		}
		return outlived
	})
	check(t, f.Close())
}

func TestLockTimeoutIsWhatIsAskedFor(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	writeFile(t, testmount.New(t, srv, "lock_timeout=77").Path("f"), "x")
	locks := recorder.Requests().Method("LOCK")
	wantEqual(t, "LOCK requests", len(locks), 1)
	wantEqual(t, "Timeout", locks[0].Header.Get("Timeout"), "Second-77")
}

func TestLockFollowsRename(t *testing.T) {
	onServers(t, kindsWhere(hasLocks), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "dir/a", "old")
		m := testmount.New(t, srv)
		f := openFile(t, m.Path("dir/a"), os.O_WRONLY)
		wantLockedAt := func(path string) {
			t.Helper()
			wantEqual(t, "a second client's PUT to "+path, srv.Do(t, http.MethodPut, path, "intruder").Status, http.StatusLocked)
		}

		check(t, os.Rename(m.Path("dir/a"), m.Path("dir/b")))
		wantLockedAt("dir/b")
		check(t, os.Rename(m.Path("dir"), m.Path("moved")))
		wantLockedAt("moved/b")
		writeAt(t, f, 0, "new")
		check(t, f.Close())

		wantTree(t, srv.Tree(t), testserver.Tree{"moved/": "", "moved/b": "new"})
		srv.Mkdir(t, "dir")
		srv.WaitUnlocked(t, "dir/a", "dir/b")
	})
}

func TestUnlinkOfALockedFileFreesItsName(t *testing.T) {
	onServers(t, kindsWhere(hasLocks), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		m := testmount.New(t, srv)
		f := openFile(t, m.Path("f"), os.O_WRONLY)

		check(t, os.Remove(m.Path("f")))

		wantTree(t, srv.Tree(t), nil)
		srv.WaitUnlocked(t, "f")
		check(t, f.Close())
	})
}

func TestUnmountLeavesNoLock(t *testing.T) {
	onServers(t, kindsWhere(hasLocks), func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv)
		m.Sh(`for name in a b c; do echo x > $name; done`)
		m.Unmount()
		wantEqual(t, "locks left", strings.Join(srv.LocksLeft(t), " "), "")
	})
}

func TestServerWithoutLocksIsMentionedOnce(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, testserver.Start(t, testserver.GoWebDAV, testserver.Options{}))
	m.Sh(`echo 1 > a; echo 2 > b; echo 3 > a`)
	wantEqual(t, "mentions", strings.Count(m.Log(), "no working locks"), 1)
}

func TestWithoutLocksAnotherClientsSaveIsNotOverwritten(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, direct *testserver.Server) {
		srv, recorder := direct.Record(t)
		srv.Put(t, "f", "base")
		m := testmount.New(t, srv, "use_locks=0").Allow("conflict")
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, "ours")

		srv.Put(t, "f", "their change")

		wantErrno(t, f.Close(), syscall.ESTALE)
		tree := srv.Tree(t)
		wantEqual(t, "their version", tree["f"], "their change")
		delete(tree, "f")
		wantEqual(t, "other files", len(tree), 1)
		for name, content := range tree {
			wantEqual(t, name, content, "ours")
		}
		wantEqual(t, "LOCK requests", len(recorder.Requests().Method("LOCK")), 0)
	})
}
