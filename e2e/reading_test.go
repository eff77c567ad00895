package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestOneByteOfAHugeFileDoesNotFetchIt(t *testing.T) {
	// sabre/dav would take minutes to list the file, as its ETag is a hash.
	kinds := slices.DeleteFunc(testserver.Kinds(), func(kind testserver.Kind) bool { return kind == testserver.Sabre })
	onServers(t, kinds, func(t *testing.T, direct *testserver.Server) {
		const size, offset = 10_000_000_000, 7_000_000_001
		sparse := openFile(t, direct.Local("huge"), os.O_WRONLY|os.O_CREATE)
		writeAt(t, sparse, offset, "!")
		check(t, sparse.Truncate(size))
		srv, recorder := direct.Record(t)
		m := testmount.New(t, srv)

		wantEqual(t, "size", statFile(t, m.Path("huge")).Size, size)
		wantEqual(t, "the byte", readAt(t, openFile(t, m.Path("huge"), os.O_RDONLY), offset, 1), "!")
		if _, out := recorder.Requests().Bytes(); out > mib {
			t.Fatalf("%d bytes were fetched:%s", out, recorder.Requests())
		}
	})
}

func TestOnePropfindAnswersAFolder(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	for i := range 30 {
		srv.Put(t, fmt.Sprint("dir/file", i), "content")
	}
	m := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600")
	statFile(t, m.Path("dir"))
	recorder.Reset()

	m.Sh(`ls -l dir; stat dir/file*; test ! -e dir/missing; test ! -e dir/absent; ls -l dir`)

	wantEqual(t, "requests"+recorder.Requests().String(), len(recorder.Requests()), 1)
}

func TestOpenSeesSavesOlderThanFileRefresh(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		for _, name := range []string{"same-size", "grown", "shrunk", "deleted"} {
			srv.Put(t, name, "version 1")
		}
		m := testmount.New(t, srv)
		before := testserver.ReadTree(t, m.Dir)
		wantErrno(t, tryOpen(m.Path("created"), os.O_RDONLY), syscall.ENOENT)
		if srv.Kind == testserver.Nginx { // its ETags are the size and the second
			time.Sleep(time.Second)
			wantTree(t, testserver.ReadTree(t, m.Dir), before)
		}

		changed := testserver.Tree{"same-size": "version 2", "grown": "version 2 is longer", "shrunk": "v2", "created": "new"}
		for name, content := range changed {
			srv.Put(t, name, content)
		}
		srv.Delete(t, "deleted")
		time.Sleep(time.Second + 50*time.Millisecond) // the default file_refresh; dir_refresh is still running

		for name, content := range changed {
			wantContent(t, m.Path(name), content)
		}
		wantErrno(t, tryOpen(m.Path("deleted"), os.O_RDONLY), syscall.ENOENT)
	})
}

func TestListingIsAtMostDirRefreshOld(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "dir/gone", "x")
		srv.Put(t, "dir/grows", "x")
		srv.Put(t, "dir/turns", "x")
		m := testmount.New(t, srv, quickRefresh)
		m.Sh(`ls -l dir`)

		srv.Delete(t, "dir/gone")
		srv.Put(t, "dir/grows", "xxx")
		srv.Put(t, "dir/new", "x")
		srv.Delete(t, "dir/turns")
		srv.Put(t, "dir/turns/into-a-folder", "x")
		outlastQuickRefresh()

		wantEqual(t, "listing", listNames(t, m.Path("dir")), "grows new turns")
		wantEqual(t, "size", statFile(t, m.Path("dir/grows")).Size, 3)
		wantEqual(t, "listing", listNames(t, m.Path("dir/turns")), "into-a-folder")
	})
}

func TestOwnChangesShowAtOnce(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "removed", "x")
	srv.Put(t, "renamed", "x")
	srv.Put(t, "rewritten", "x")
	m := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600")
	m.Sh(`cat *; test ! -e new; test ! -e dir`)

	m.Sh(`rm removed; mkdir dir; mv renamed dir; printf longer > rewritten; printf y > new`)

	wantTree(t, testserver.ReadTree(t, m.Dir), testserver.Tree{"dir/": "", "dir/renamed": "x", "rewritten": "longer", "new": "y"})
}

func TestDescriptorNeverMixesVersions(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		const size = 12 * mib
		first, second := strings.Repeat("1", size), strings.Repeat("2", size)
		srv.Put(t, "f", first)
		if srv.Kind == testserver.Nginx { // its ETags are the size and the second
			second += "2"
		}
		m := testmount.New(t, srv, quickRefresh).Allow(`path=f\b`)
		reader := openFile(t, m.Path("f"), os.O_RDONLY)
		wantEqual(t, "first byte", readAt(t, reader, 0, 1), "1")

		srv.Put(t, "f", second)
		wantOwnVersion := func(offset int64) {
			t.Helper()
			got := make([]byte, 64*kib)
			n, err := reader.ReadAt(got, offset)
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				t.Fatalf("reading at %d: %v", offset, err)
			}
			wantBytes(t, fmt.Sprint("bytes at ", offset), string(got[:n]), first[:n])
		}
		wantOwnVersion(size / 2)

		// A newer reader fills the kernel's cache with the second version.
		outlastQuickRefresh()
		wantContent(t, m.Path("f"), second)
		wantOwnVersion(0)
		wantOwnVersion(size - mib)
	})
}

func TestReadersGetWholeVersionsWhileAnotherClientSaves(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		version := func(n int) string { return strings.Repeat(string(rune('a'+n)), mib+n*1000) }
		srv.Put(t, "f", version(0))
		m := testmount.New(t, srv, "file_refresh=0").Allow(`path=f\b`)

		for n := 1; n <= 12; n++ {
			reader := openFile(t, m.Path("f"), os.O_RDONLY)
			saved := make(chan error, 1)
			go func() {
				_, err := srv.Client.Do("PUT", "f", version(n))
				saved <- err
			}()
			got, err := io.ReadAll(reader)
			check(t, <-saved)
			check(t, reader.Close())
			want := version(n - 1)
			if errors.Is(err, syscall.ESTALE) {
				want = want[:min(len(got), len(want))]
			} else {
				check(t, err)
			}
			wantBytes(t, fmt.Sprint("read ", n), string(got), want)
		}
	})
}
