package e2e

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestRewindingAFolderShowsWhatOthersHaveAdded(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/0", "")
	dir := openFile(t, testmount.New(t, srv, quickRefresh).Path("d"), os.O_RDONLY)
	for count := 1; count <= 3; count++ {
		testenv.Eventually(t, fmt.Sprint("a rewind shows ", count, " names"), func() bool {
			_, err := dir.Seek(0, io.SeekStart)
			check(t, err)
			names, err := dir.Readdirnames(0)
			check(t, err)
			return len(names) == count
		})
		srv.Put(t, fmt.Sprint("d/", count), "")
	}
}

func TestAnOpenFileLockIsFreeAsSoonAsItsHolderHasClosed(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	m := testmount.New(t, srv, "use_locks=0")
	// In a program of its own, since a child that another test is starting would hold the lock until its exec.
	m.Sh(`perl -e 'for (1..1000) { open F, "+<f" or die; $lock = pack "s x62", $ARGV[1]; fcntl F, $ARGV[0], $lock or die "round $_: $!"; close F }' $1 $2`,
		fmt.Sprint(unix.F_OFD_SETLK), fmt.Sprint(unix.F_WRLCK))
}

func TestADescriptorThatAFileLockHasOutdatedCannotWrite(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m := testmount.New(t, srv, "use_locks=0")
	outdated, locker := openFile(t, m.Path("f"), os.O_RDWR), openFile(t, m.Path("f"), os.O_RDWR)
	srv.Put(t, "f", "theirs")
	check(t, unix.Flock(int(locker.Fd()), unix.LOCK_EX))
	_, err := outdated.WriteAt([]byte("OLD"), 0)
	wantErrno(t, err, unix.ESTALE)
	_, _ = outdated.Close(), locker.Close() // they may repeat the error
	wantStored(t, srv, "f", "theirs")
}

func TestAWriteCanOptOutOfAppending(t *testing.T) {
	t.Parallel()
	const noAppend = 0x20 // RWF_NOAPPEND, from Linux 6.9
	srv := startEmbedded(t)
	srv.Put(t, "f", "0123")
	m := testmount.New(t, srv)
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_APPEND)
	if _, err := unix.Pwritev2(int(f.Fd()), [][]byte{[]byte("x")}, 1, noAppend); errors.Is(err, unix.EOPNOTSUPP) {
		t.Skip("the kernel is too old")
	} else {
		check(t, err)
	}
	_, err := f.WriteString("4")
	check(t, err)
	check(t, f.Close())
	wantStored(t, srv, "f", "0x234")
}

func TestInode32KeepsNumbersSmallAndApart(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/old", "")
	m := testmount.New(t, srv, "inode32")
	m.Sh("mkdir e; touch e/new; ln -s d link")
	seen := map[uint64]bool{}
	for _, path := range []string{"", "d", "d/old", "e", "e/new", "link"} {
		number := statFile(t, m.Path(path)).Ino
		if number > math.MaxUint32 || seen[number] {
			t.Errorf("%q has the inode number %d", path, number)
		}
		seen[number] = true
	}
}

func TestASavedFileKeepsItsTimeAtTheNextMount(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv)
		const times = "stat -c '%n %y' d/*"
		want := m.Sh("mkdir d; echo 1 > d/f; echo 2 > d/temporary; mv d/temporary d/g; echo 3 > d/h; chmod 600 d/h; " + times)
		m.Unmount()
		m.Remount()
		wantEqual(t, "times", m.Sh(times), want)
	})
}
