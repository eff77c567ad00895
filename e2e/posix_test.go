package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestGoFusePosixSuite(t *testing.T) {
	skipped := map[string]string{
		"Link":             "WebDAV has no hard links",
		"LinkUnlinkRename": "WebDAV has no hard links",

		"FcntlFlockLocksFile": "it wants a process to conflict with its own fcntl lock, which POSIX rules out",
	}
	// The suite opens files without O_CLOEXEC, so a server that another test starts can inherit one.
	m := testmount.New(t, startEmbedded(t)).Allow("ending while programs still use the mount")
	run := func(name string) {
		t.Run(name, func(t *testing.T) {
			if reason, skip := skipped[name]; skip {
				t.Skip(reason)
			}
			check(t, os.Mkdir(m.Path(name), 0o755))
			posixtest.All[name](t, m.Path(name))
		})
	}
	run("FdLeak") // alone, as it counts the descriptors of this whole process
	t.Parallel()
	for name := range posixtest.All {
		if name != "FdLeak" {
			run(name)
		}
	}
}

func TestDaemonLeaksNoDescriptors(t *testing.T) {
	inBothModes(t, testserver.Embedded, func(t *testing.T, srv *testserver.Server, mode string) {
		m := testmount.New(t, srv, mode)
		openFiles := func() (count int) {
			for _, target := range strings.Fields(m.Sh(`readlink /proc/"$1"/fd/* || true`, fmt.Sprint(m.Daemon().PID()))) {
				if strings.HasPrefix(target, m.CacheDir) && !isCacheRecord(target) {
					count++
				}
			}
			return count
		}
		before := openFiles()

		m.Sh(`for n in $(seq 20); do echo x > $n; echo y >> $n; cat $n; mv $n kept$n; exec 3<kept$n; done
			rm kept1*; exec 3<&-; davfs sync .`)

		testenv.Eventually(t, "the daemon has closed the files", func() bool { return openFiles() <= before })
	})
}

// isCacheRecord reports whether a file is one of the two that a daemon opens once and keeps open.
func isCacheRecord(file string) bool {
	return strings.HasSuffix(file, "/cache/listings-1.db") || strings.HasSuffix(file, "/cache/files/index-2")
}

// inBothModes runs test in parallel on a default mount and on a write-back one.
// Such a test unmounts before it judges the server.
func inBothModes(t *testing.T, kind testserver.Kind, test func(t *testing.T, srv *testserver.Server, mode string)) {
	t.Helper()
	t.Parallel()
	for _, mode := range []string{"writeback=0", "writeback=1"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			test(t, testserver.Start(t, kind, testserver.Options{}), mode)
		})
	}
}

func TestOpenFileOutlivesItsNameAndNeverComesBack(t *testing.T) {
	inBothModes(t, testserver.Embedded, func(t *testing.T, srv *testserver.Server, mode string) {
		content := noise(3*mib, 1)
		for _, name := range []string{"unlinked", "replaced", "only-read"} {
			srv.Put(t, name, content)
		}
		srv.Put(t, "replacement", "the replacement")
		m := testmount.New(t, srv, mode)
		// Nothing has been read, so nothing has been downloaded.
		unlinked, replaced := openFile(t, m.Path("unlinked"), os.O_RDWR), openFile(t, m.Path("replaced"), os.O_RDWR)
		onlyRead, created := openFile(t, m.Path("only-read"), os.O_RDONLY), openFile(t, m.Path("created"), os.O_RDWR|os.O_CREATE)
		writeAt(t, created, 0, content)

		m.Sh(`rm unlinked only-read created; mv replacement replaced; printf reused > unlinked; davfs sync .`)

		for _, f := range []*os.File{unlinked, replaced, created} {
			writeAt(t, f, mib, "written")
			check(t, f.Sync())
			wantBytes(t, f.Name(), readAt(t, f, 0, 4*mib), content[:mib]+"written"+content[mib+7:])
			var stat unix.Stat_t
			check(t, unix.Fstat(int(f.Fd()), &stat))
			wantEqual(t, "links to "+f.Name(), stat.Nlink, 0)
			check(t, f.Close())
		}
		wantBytes(t, onlyRead.Name(), readAt(t, onlyRead, 0, 4*mib), content)
		check(t, onlyRead.Close())
		m.Unmount()
		wantTree(t, srv.Tree(t), testserver.Tree{"replaced": "the replacement", "unlinked": "reused"})
		wantEqual(t, "locks left", len(srv.Embedded.Locks()), 0)
	})
}

func TestReaderKeepsReadingAcrossRenames(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		content := noise(2*mib, 1)
		srv.Put(t, "dir/f", content)
		m := testmount.New(t, srv)
		f := openFile(t, m.Path("dir/f"), os.O_RDONLY)
		m.Sh(`mv dir/f dir/g; mv dir moved`)
		wantBytes(t, "content", readAt(t, f, 0, 3*mib), content)
	})
}

func TestInodeNumbersSurviveRename(t *testing.T) {
	inBothModes(t, testserver.Embedded, func(t *testing.T, srv *testserver.Server, mode string) {
		srv.Put(t, "dir/f", "x")
		srv.Put(t, "dir/member", "x")
		m := testmount.New(t, srv, mode, quickRefresh)
		before := m.Sh(`stat -c %i dir dir/f dir/member`)

		m.Sh(`mv dir/f dir/g; mv dir moved; mkdir dir; echo y > dir/f; davfs sync .`)
		outlastQuickRefresh()

		wantEqual(t, "inode numbers", m.Sh(`ls -l moved > /dev/null; stat -c %i moved moved/g moved/member`), before)
		for _, reused := range strings.Fields(m.Sh(`stat -c %i dir dir/f`)) {
			wantEqual(t, "a new file has a moved one's number", slices.Contains(strings.Fields(before), reused), false)
		}
	})
}

func TestSharedMappingIsSavedByMsyncAndAfterTheLastClose(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	content := noise(64*kib, 1)
	srv.Put(t, "f", content)
	f := openFile(t, testmount.New(t, srv).Path("f"), os.O_RDWR)
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(content), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, err)
	unmap := sync.OnceValue(func() error { return unix.Munmap(mapped) })
	defer func() { check(t, unmap()) }()

	seen := make([]byte, len(content))
	copyThroughKernel(t, seen, mapped)
	wantBytes(t, "mapped content", string(seen), content)

	copyThroughKernel(t, mapped, []byte("synced"))
	check(t, unix.Msync(mapped, unix.MS_SYNC))
	wantStored(t, srv, "f", "synced"+content[6:])

	check(t, f.Close())
	copyThroughKernel(t, mapped[10_000:], []byte("late"))
	check(t, unmap())
	srv.WaitUnlocked(t)
	wantStored(t, srv, "f", "synced"+content[6:10_000]+"late"+content[10_004:])
}

func TestProgramsRunFromTheMount(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	testmount.New(t, srv).Sh(`cp /bin/sh sh; printf '#!/bin/sh\necho script' > script; chmod +x script; ./sh -c ./script`)
	wantEqual(t, "output with an empty cache", testmount.New(t, srv).Sh(`./sh -c 'echo binary'; ./script`), "binary\nscript\n")
}

func TestFallocateAndSparseWritesReadAsZeros(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "allocated", "head")
	srv.Put(t, "reserved", "head")
	m := testmount.New(t, srv)

	for name, flags := range map[string]uint32{"allocated": 0, "reserved": unix.FALLOC_FL_KEEP_SIZE} {
		f := openFile(t, m.Path(name), os.O_RDWR)
		check(t, unix.Fallocate(int(f.Fd()), flags, 0, 10_000))
		check(t, f.Close())
	}
	f := openFile(t, m.Path("sparse"), os.O_RDWR|os.O_CREATE)
	writeAt(t, f, 2*mib, "tail")
	wantEqual(t, "the hole", readAt(t, f, mib, 3), "\x00\x00\x00")
	check(t, f.Close())

	wantTree(t, srv.Tree(t), testserver.Tree{
		"allocated": "head" + strings.Repeat("\x00", 9996),
		"reserved":  "head",
		"sparse":    strings.Repeat("\x00", 2*mib) + "tail",
	})
}

// crowdedFolder makes a folder that takes several getdents calls to read.
func crowdedFolder(t *testing.T, srv *testserver.Server) (names []string) {
	t.Helper()
	check(t, os.Mkdir(srv.Local("dir"), 0o755))
	for i := range 150 {
		names = append(names, fmt.Sprintf("%03d-%s", i, strings.Repeat("x", 100)))
		writeFile(t, srv.Local("dir/"+names[i]), "")
	}
	return names
}

func TestSeekdirReturnsToTheSamePlace(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	all := crowdedFolder(t, srv)
	m := testmount.New(t, srv)
	fd := int(openFile(t, m.Path("dir"), os.O_RDONLY).Fd())
	next := func() []string {
		t.Helper()
		buffer := make([]byte, 2*kib)
		n, err := unix.Getdents(fd, buffer)
		check(t, err)
		_, _, names := unix.ParseDirent(buffer[:n], -1, nil)
		return names
	}
	rest := func() (names []string) {
		for batch := next(); len(batch) > 0; batch = next() {
			names = append(names, batch...)
		}
		return names
	}
	seek := func(offset int64, whence int) int64 {
		t.Helper()
		position, err := unix.Seek(fd, offset, whence)
		check(t, err)
		return position
	}

	head := next()
	mark := seek(0, io.SeekCurrent)
	tail := rest()
	wantEqual(t, "entries", len(head)+len(tail), len(all))
	seek(mark, io.SeekStart)
	wantEqual(t, "the same entries after seekdir", slices.Equal(rest(), tail), true)

	writeFile(t, m.Path("dir/added"), "x")
	seek(0, io.SeekStart)
	wantEqual(t, "entries after rewinddir", len(rest()), len(all)+1)
}

func TestRemovingEntriesDuringReaddirMissesNone(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	crowdedFolder(t, srv)
	m := testmount.New(t, srv, quickRefresh)
	dir := openFile(t, m.Path("dir"), os.O_RDONLY)
	for {
		names, err := dir.Readdirnames(1)
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		check(t, os.Remove(m.Path("dir/"+names[0])))
	}
	wantTree(t, srv.Tree(t), testserver.Tree{"dir/": ""})
}

func TestHardLinksAndSpecialFilesGiveEPERM(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m := testmount.New(t, srv)
	writeFile(t, m.Path("f"), "x")
	wantErrno(t, os.Link(m.Path("f"), m.Path("link")), syscall.EPERM)
	wantErrno(t, unix.Mkfifo(m.Path("fifo"), 0o644), syscall.EPERM)
	wantTree(t, srv.Tree(t), testserver.Tree{"f": "x"})
}
