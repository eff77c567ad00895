package e2e

import (
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// diskUsage counts blocks, since cached files are sparse.
func diskUsage(t *testing.T, dir string) (bytes int64) {
	t.Helper()
	check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var stat unix.Stat_t
		if unix.Lstat(path, &stat) == nil { // it may have been evicted since it was listed
			bytes += stat.Blocks * 512
		}
		return nil
	}))
	return bytes
}

// readPastKernel makes the daemon serve a read that the kernel's own cache could.
func readPastKernel(t *testing.T, file string) string {
	t.Helper()
	f := openFile(t, file, os.O_RDONLY)
	defer f.Close()
	check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	content, err := io.ReadAll(f)
	check(t, err)
	return string(content)
}

func TestFileLargerThanTheCacheIsReadThrough(t *testing.T) {
	t.Parallel()
	const limit, step = 8 * mib, 2 * mib
	srv := startEmbedded(t)
	content := noise(5*limit, 1)
	writeFile(t, srv.Local("f"), content)
	m := testmount.New(t, srv, "cache_size=8M")
	f := openFile(t, m.Path("f"), os.O_RDONLY)
	for offset := 0; offset < len(content); offset += step {
		wantBytes(t, fmt.Sprint("at ", offset), readAt(t, f, int64(offset), step), content[offset:offset+step])
		testenv.Eventually(t, "the cache is within cache_size", func() bool { return diskUsage(t, ownFolder(t, m, "cache")) <= limit+64*kib })
	}
}

func TestLeastRecentlyUsedContentGoesFirst(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	names := []string{"favourite/f", "idle/f", "c/f", "d/f", "e/f"}
	for i, name := range names {
		srv.Put(t, name, noise(2*mib, byte(i)))
	}
	m, faulty := acquaintedMount(t, srv, "cache_size=7M")
	for _, name := range names[1:] {
		readPastKernel(t, m.Path(names[0]))
		readPastKernel(t, m.Path(name))
	}
	for i, fetched := range []bool{false, true} {
		faulty.Reset()
		wantBytes(t, names[i], readPastKernel(t, m.Path(names[i])), noise(2*mib, byte(i)))
		wantEqual(t, names[i]+" was fetched again", len(faulty.Requests(proxy.Is("GET"))) > 0, fetched)
	}
}

func TestUndeliveredDataIsNeverEvicted(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	want := testserver.Tree{"read": noise(6*mib, 1), "edited": noise(4*mib, 2)}
	for name, content := range want {
		srv.Put(t, name, content)
	}
	m, faulty := faultyMount(t, srv, "writeback", "cache_size=1M")
	gate := holdAt(t, faulty, changesServer, proxy.HoldRequest)
	want["new"], want["edited"] = noise(4*mib, 3), want["edited"]+"more"
	writeFile(t, m.Path("new"), want["new"])
	m.Sh("printf more >> edited")
	for _, name := range []string{"read", "new", "edited"} {
		wantBytes(t, name, readPastKernel(t, m.Path(name)), want[name])
	}
	gate.Open()
	wantCleanFinish(t, m, want)
}

func TestFullLocalDiskGivesENOSPC(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "f", "old")
		disk := testenv.SmallDisk(t, 4*mib)
		m := testmount.Prepare(t, srv, mode).AllowServerTrouble()
		m.CacheDir = disk + "/davfs"
		m.Remount()
		f := openFile(t, m.Path("big"), os.O_WRONLY|os.O_CREATE)
		_, err := f.WriteAt([]byte(noise(8*mib, 1)), 1) // written from its start, it would be streamed
		wantErrno(t, cmp.Or(err, f.Close()), syscall.ENOSPC)
		m.ExpectLog(`level=(WARN|ERROR).*local disk`)
		_ = f.Close() // it may repeat the error

		m.Sh(`rm -f big; davfs recover discard "$PWD" --all || true`)
		testenv.Check(t, testenv.Poll(func() error { return os.WriteFile(m.Path("f"), []byte("new"), 0o644) }))
		awaitStored(t, srv, testserver.Tree{"f": "new"})
		m.ExpectLog(`a change failed, since the local disk is full`)
		wantEqual(t, "the log blames the server", strings.Contains(m.Log(), "refused"), false)
	})
}

func TestCacheMakesWayOnAFullLocalDisk(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	content := noise(24*mib, 1)
	writeFile(t, srv.Local("large"), content)
	disk := testenv.SmallDisk(t, 12*mib)
	m := testmount.Prepare(t, srv).Allow("local disk")
	m.CacheDir = disk + "/davfs"
	m.Remount()
	wantContent(t, m.Path("large"), content)
	writeFile(t, m.Path("saved"), content[:6*mib])
	wantStored(t, srv, "saved", content[:6*mib])
}
