package e2e

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testserver"
)

func TestRaceSecondSharedLockAlsoBringsTheFileUpToDate(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m, _ := faultyMount(t, srv, quickRefresh)
	early := openFile(t, m.Path("f"), os.O_RDONLY)
	srv.Put(t, "f", "newer")
	outlastQuickRefresh()
	late := openFile(t, m.Path("f"), os.O_RDONLY)
	check(t, unix.Flock(int(late.Fd()), unix.LOCK_SH|unix.LOCK_NB))
	check(t, unix.Flock(int(early.Fd()), unix.LOCK_SH|unix.LOCK_NB))
	wantEqual(t, "read under the lock", readAt(t, early, 0, 10), "newer")
}

// Without ETags, a file that was saved this second may have changed unseen. That must not part it from its writer.
func TestRaceLookupKeepsTheWritersFileOnAServerWithoutETags(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Nginx, testserver.Options{})
	m, _ := faultyMount(t, srv, "writeback", "use_locks=0", "file_refresh=0,dir_refresh=0")
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "one")
	check(t, f.Sync())
	wantContent(t, m.Path("f"), "one")
	writeAt(t, f, 3, " two")
	wantContent(t, m.Path("f"), "one two")
	check(t, f.Close())
	m.Sh("printf new > tmp; mv tmp f")
	wantCleanFinish(t, m, testserver.Tree{"f": "new"})
}
