package e2e

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func flock(f *os.File, how int) error {
	for {
		// The Go runtime's own signals interrupt a wait.
		if err := unix.Flock(int(f.Fd()), how); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

// lockRange is fcntl without waiting. command is F_SETLK or F_OFD_SETLK.
func lockRange(f *os.File, command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// twoMounts returns one file, opened for reading on each of two mounts.
func twoMounts(t *testing.T, srv *testserver.Server, options ...string) (here, there *os.File) {
	t.Helper()
	srv.Put(t, "f", "content")
	open := func() *os.File {
		return openFile(t, testmount.New(t, srv, options...).Allow(inTheWay).Path("f"), os.O_RDONLY)
	}
	return open(), open()
}

func waitForFlock(t *testing.T, f *os.File, how int) {
	t.Helper()
	check(t, testenv.Poll(func() error { return flock(f, how|unix.LOCK_NB) }))
}

func TestExclusiveFlockReachesAcrossMounts(t *testing.T) {
	onServers(t, kindsWhere(hasLocks), func(t *testing.T, srv *testserver.Server) {
		here, there := twoMounts(t, srv)
		check(t, flock(here, unix.LOCK_EX))
		wantErrno(t, flock(there, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)

		check(t, flock(here, unix.LOCK_UN))
		waitForFlock(t, there, unix.LOCK_EX)
		wantErrno(t, flock(here, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)

		check(t, there.Close())
		srv.WaitUnlocked(t)
	})
}

func TestSharedFlockIsSharedAcrossMounts(t *testing.T) {
	onServers(t, kindsWhere(func(traits testserver.Traits) bool { return traits.SharedLocks }), func(t *testing.T, srv *testserver.Server) {
		here, there := twoMounts(t, srv)
		check(t, flock(here, unix.LOCK_SH))
		check(t, flock(there, unix.LOCK_SH|unix.LOCK_NB))
		wantEqual(t, "a third client's PUT", srv.Do(t, http.MethodPut, "f", "intruder").Status, http.StatusLocked)
		wantErrno(t, flock(there, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)

		check(t, here.Close())
		waitForFlock(t, there, unix.LOCK_EX)
		wantErrno(t, flock(openFile(t, here.Name(), os.O_RDONLY), unix.LOCK_SH|unix.LOCK_NB), syscall.EWOULDBLOCK)
	})
}

func TestBlockingFlockWaitsForAnotherClient(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "f", "content")
	unlock := srv.Lock(t, "f")
	f := openFile(t, testmount.New(t, srv).Allow(inTheWay).Path("f"), os.O_RDONLY)

	acquired := make(chan error, 1)
	go func() { acquired <- flock(f, unix.LOCK_EX) }()
	testenv.Eventually(t, "the mount has asked several times", func() bool { return len(recorder.Requests().Method("LOCK")) > 4 || len(acquired) > 0 })
	wantEqual(t, "flocks that returned early", len(acquired), 0)

	unlock()
	testenv.Eventually(t, "flock returns", func() bool { return len(acquired) > 0 })
	check(t, <-acquired)
}

func TestWaitingFlockCanBeKilled(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "flock")
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "f", "content")
	unlock := srv.Lock(t, "f")
	waiter, err := testenv.Spawn(testmount.New(t, srv).Allow(inTheWay).Script(`exec flock 3 3<f`))
	check(t, err)
	testenv.Eventually(t, "it waits", func() bool { return len(recorder.Requests().Method("LOCK")) > 0 })

	waiter.Kill()

	wantEqual(t, "exited", waiter.Exited(0), true)
	unlock()
	srv.WaitUnlocked(t)
}

func TestByteRangesAreExactWithinAMountAndWholeFileBetweenMounts(t *testing.T) {
	t.Parallel()
	here, there := twoMounts(t, startEmbedded(t))
	first, second := openFile(t, here.Name(), os.O_RDWR), openFile(t, here.Name(), os.O_RDWR)

	check(t, lockRange(first, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 10))
	check(t, lockRange(second, unix.F_OFD_SETLK, unix.F_WRLCK, 10, 10))
	wantErrno(t, lockRange(second, unix.F_OFD_SETLK, unix.F_RDLCK, 9, 1), syscall.EAGAIN)
	holder := unix.Flock_t{Type: unix.F_WRLCK, Start: 5, Len: 1}
	check(t, unix.FcntlFlock(second.Fd(), unix.F_OFD_GETLK, &holder))
	wantEqual(t, "type, start and length in the way", [3]int64{int64(holder.Type), holder.Start, holder.Len}, [3]int64{unix.F_WRLCK, 0, 10})
	check(t, lockRange(first, unix.F_OFD_SETLK, unix.F_UNLCK, 5, 5))
	check(t, lockRange(second, unix.F_OFD_SETLK, unix.F_RDLCK, 9, 1))

	wantErrno(t, lockRange(there, unix.F_SETLK, unix.F_RDLCK, 1000, 1), syscall.EAGAIN)
	check(t, first.Close())
	check(t, second.Close())
	check(t, testenv.Poll(func() error { return lockRange(there, unix.F_SETLK, unix.F_RDLCK, 1000, 1) }))
}

func TestClosingAnyDescriptorReleasesFcntlLocks(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	file := testmount.New(t, srv).Path("f")
	check(t, lockRange(openFile(t, file, os.O_RDONLY), unix.F_SETLK, unix.F_RDLCK, 0, 1))
	wantEqual(t, "locks", len(srv.Embedded.Locks()), 1)

	check(t, tryOpen(file, os.O_RDONLY))
	srv.WaitUnlocked(t)
}

func TestProcessDeathReleasesItsLock(t *testing.T) {
	t.Parallel()
	for program, script := range map[string]string{
		"flock":   `exec 3<f; flock 3; : > "$HOME/held"; exec sleep 600`,
		"sqlite3": `exec sqlite3 -readonly f 'BEGIN; SELECT * FROM sqlite_master' '.shell : > "$HOME/held"; exec sleep 600'`,
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			testenv.Need(t, program)
			srv := startEmbedded(t)
			srv.Put(t, "f", "")
			m := testmount.New(t, srv)
			holder, err := testenv.Spawn(m.Script(script))
			check(t, err)
			defer holder.Kill()
			check(t, testenv.Poll(func() error { return tryOpen(m.Home+"/held", os.O_RDONLY) }))
			wantEqual(t, "locks", len(srv.Embedded.Locks()), 1)

			holder.Kill()
			srv.WaitUnlocked(t)
		})
	}
}

func TestTakingALockRevalidatesTheFile(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600")
	f := openFile(t, m.Path("f"), os.O_RDONLY)
	wantEqual(t, "before", readAt(t, f, 0, 100), "old")
	srv.Put(t, "f", "new and longer")

	check(t, flock(f, unix.LOCK_EX))

	wantContent(t, m.Path("f"), "new and longer")
	wantEqual(t, "through the locked descriptor", readAt(t, f, 0, 100), "new and longer")
}

func TestReleasingALockDeliversChangesFirst(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"writeback=0", "writeback=1"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "old")
			f := openFile(t, testmount.New(t, srv, mode).Path("f"), os.O_RDWR)

			check(t, flock(f, unix.LOCK_EX))
			writeAt(t, f, 0, "one")
			check(t, flock(f, unix.LOCK_UN))
			wantStored(t, srv, "f", "one")

			check(t, lockRange(f, unix.F_SETLK, unix.F_WRLCK, 0, 0))
			writeAt(t, f, 0, "two")
			check(t, lockRange(f, unix.F_SETLK, unix.F_UNLCK, 0, 0))
			wantStored(t, srv, "f", "two")
		})
	}
}

func wantLocalFlock(t *testing.T, srv *testserver.Server, file string) {
	t.Helper()
	check(t, flock(openFile(t, file, os.O_RDONLY), unix.LOCK_EX))
	wantErrno(t, flock(openFile(t, file, os.O_RDONLY), unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)
	wantEqual(t, "locks on the server", len(srv.Embedded.Locks()), 0)
}

func TestLockOnAReadOnlyMountStaysLocal(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	wantLocalFlock(t, srv, testmount.New(t, srv, "ro").Path("f"))
}

func TestLockOnAReadOnlyShareStaysLocalAndOtherFoldersStillLock(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasPrefix(r.URL.Path, "/share/") && r.Method != http.MethodGet && r.Method != "PROPFIND" {
				w.WriteHeader(http.StatusForbidden)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, "share/f", "content")
	m := testmount.New(t, srv)

	wantLocalFlock(t, srv, m.Path("share/f"))
	wantErrno(t, tryOpen(m.Path("share/f"), os.O_WRONLY), syscall.EACCES)

	openFile(t, m.Path("ours"), os.O_WRONLY|os.O_CREATE)
	wantEqual(t, "locks on the server", len(srv.Embedded.Locks()), 1)
}
