package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// outOfSpace matches what the daemon logs when a server is full.
const outOfSpace = `(?i)quota|507|space|refused`

// diskFree is the figures that df prints, in KiB.
type diskFree struct{ size, used, available int64 }

func df(t *testing.T, m *testmount.Mount, path string) diskFree {
	t.Helper()
	var d diskFree
	_, err := fmt.Sscan(m.Sh(`df -k --output=size,used,avail "$1" | tail -n 1`, path), &d.size, &d.used, &d.available)
	check(t, err)
	return d
}

// onQuotaServers runs test on each server that has a quota, set to 1 MiB.
func onQuotaServers(t *testing.T, test func(*testing.T, *testserver.Server)) {
	t.Helper()
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Sabre, testserver.Cyrus} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, testserver.Start(t, kind, testserver.Options{Quota: mib}))
		})
	}
}

func localFile(t *testing.T, content string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "local")
	writeFile(t, file, content)
	return file
}

func TestDfShowsTheQuotaAndFollowsWritesAndDeletes(t *testing.T) {
	onQuotaServers(t, func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600")
		wantUsed := func(used int64) {
			t.Helper()
			got, slack := df(t, m, "."), int64(0)
			if srv.Kind == testserver.Cyrus { // it also counts the mail headers that it wraps a file in
				slack = 8
			}
			if got.size > 1024 || got.size < 1024-slack || got.used < used || got.used > used+slack || got.used+got.available != got.size {
				t.Fatalf("df shows %+v, want %d KiB used of 1024", got, used)
			}
		}

		wantUsed(0)
		writeFile(t, m.Path("f"), strings.Repeat("x", 256*kib))
		wantUsed(256)
		check(t, os.Remove(m.Path("f")))
		wantUsed(0)
	})
}

func TestDfAnswersForTheFolderAskedAbout(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 8 * mib})
	srv.Put(t, "small/deeper/f", noise(64*kib, 1))
	srv.Put(t, "other/f", noise(128*kib, 1))
	srv.Embedded.SetQuota("small", mib)
	m := testmount.New(t, srv)

	for _, path := range []string{"small", "small/deeper", "small/deeper/f"} {
		wantEqual(t, "df "+path, df(t, m, path), diskFree{1024, 64, 960})
	}
	for _, path := range []string{".", "other", "other/f"} {
		wantEqual(t, "df "+path, df(t, m, path), diskFree{8192, 192, 8000})
	}
}

func TestDfWithoutAQuotaShowsPlentyOfRoom(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		const tebibyte = 1 << 30 // in KiB
		if got := df(t, testmount.New(t, srv), "."); got.available < tebibyte || got.size != got.used+got.available {
			t.Fatalf("df shows %+v", got)
		}
	})
}

func TestCpOverQuotaFailsAndTheOldContentStays(t *testing.T) {
	onQuotaServers(t, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "old", "old content")
		big := localFile(t, noise(mib+100*kib, 1))
		m := testmount.New(t, srv).Allow(outOfSpace)

		for _, target := range []string{"old", "new"} {
			if result := m.Try(`cp "$1" "$2"`, big, target); result.Code != 1 || !strings.Contains(result.Stderr, "Disk quota exceeded") {
				t.Fatalf("cp to %s: %s", target, result)
			}
		}

		wantStored(t, srv, "old", "old content")
		wantContent(t, m.Path("old"), "old content")
		writeFile(t, m.Path("small"), "this fits")
		wantStored(t, srv, "small", "this fits")
	})
}

func TestEveryKindOfChangeGivesEDQUOTOverQuota(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "full/f", noise(64*kib, 1))
	srv.Put(t, "outside", "some bytes")
	srv.Embedded.SetQuota("full", 64*kib)
	m := testmount.New(t, srv).Allow(outOfSpace)

	wantErrno(t, os.Mkdir(m.Path("full/mkcol"), 0o755), syscall.EDQUOT)
	wantErrno(t, os.Rename(m.Path("outside"), m.Path("full/move")), syscall.EDQUOT)
	wantErrno(t, tryOpen(m.Path("full/lock"), os.O_WRONLY|os.O_CREATE), syscall.EDQUOT)
	wantErrno(t, unix.Setxattr(m.Path("full/f"), "user.proppatch", []byte("value"), 0), syscall.EDQUOT)
	if result := m.Try(`davfs cp outside full/copy`); result.Code != 1 || !strings.Contains(strings.ToLower(result.Stderr), "quota") {
		t.Fatalf("davfs cp: %s", result)
	}
	wantEqual(t, "listing", listNames(t, m.Path("full")), "f")
	wantStored(t, srv, "outside", "some bytes")
}

func TestUnexplained507IsEDQUOTIfTheQuotaExplainsIt(t *testing.T) {
	t.Parallel()
	direct := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 64 * kib})
	srv := interceptPuts(t, direct, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusInsufficientStorage)
	})
	m := testmount.New(t, srv).Allow(outOfSpace)

	wantErrno(t, os.WriteFile(m.Path("fits"), []byte("tiny"), 0o644), syscall.ENOSPC)
	wantErrno(t, os.WriteFile(m.Path("too-big"), []byte(noise(100*kib, 1)), 0o644), syscall.EDQUOT)
}

// A shell ignores what close returns, so only a failing write reaches it.
func TestAfterARefusalWriteFailsUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 64 * kib})
	srv.Put(t, "filler", noise(64*kib-2, 1))
	srv.Put(t, "log", "")
	m := testmount.New(t, srv).Allow(outOfSpace)
	wantErrno(t, os.WriteFile(m.Path("log"), []byte("too much"), 0o644), syscall.EDQUOT)

	f := openFile(t, m.Path("log"), os.O_WRONLY|os.O_APPEND)
	_, err := f.WriteString("still too much")
	wantErrno(t, err, syscall.EDQUOT)
	f.Close()
	if result := m.Try(`echo still too much >> log`); result.Code == 0 {
		t.Fatalf("the shell saw no error: %s", result)
	}

	srv.Embedded.SetQuota("", davserver.NoQuota)
	testenv.Eventually(t, "writing works again", func() bool { return os.WriteFile(m.Path("log"), []byte("room at last"), 0o644) == nil })
	wantStored(t, srv, "log", "room at last")
}

func TestWriteFailsLongBeforeAHugeFileIsStaged(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: mib})
	srv.Put(t, "f", "old content")
	m := testmount.New(t, srv).Allow(outOfSpace)

	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
	var err error
	for chunk, written := make([]byte, mib), 0; err == nil && written < 256; written++ {
		_, err = f.Write(chunk)
	}
	wantErrno(t, err, syscall.EDQUOT)
	f.Close()

	srv.WaitUnlocked(t)
	wantStored(t, srv, "f", "old content")
}

func TestOverwritingAndDeletingWorkWithNothingAvailable(t *testing.T) {
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Sabre} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{Quota: mib})
			srv.Put(t, "f", noise(mib-4, 1))
			srv.Put(t, "g", "four")
			m := testmount.New(t, srv).Allow(outOfSpace)
			wantEqual(t, "available", df(t, m, ".").available, 0)
			wantErrno(t, os.WriteFile(m.Path("g"), []byte("more than four"), 0o644), syscall.EDQUOT)

			writeFile(t, m.Path("f"), noise(mib-4, 2))
			wantStored(t, srv, "f", noise(mib-4, 2))
			check(t, os.Remove(m.Path("f")))
			writeFile(t, m.Path("g"), "more than four")
			wantTree(t, srv.Tree(t), testserver.Tree{"g": "more than four"})
		})
	}
}

func TestFullServerDiskGivesENOSPC(t *testing.T) {
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Apache} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{DataDir: testenv.SmallDisk(t, mib)})
			srv.Put(t, "f", "old content")
			m := testmount.New(t, srv).Allow(outOfSpace)

			result := m.Try(`cp "$1" f`, localFile(t, noise(2*mib, 1)))
			if result.Code != 1 || !strings.Contains(result.Stderr, "No space left on device") {
				t.Fatalf("cp: %s", result)
			}
			wantStored(t, srv, "f", "old content")
			writeFile(t, m.Path("f"), "this fits")
			wantStored(t, srv, "f", "this fits")
		})
	}
}

// These servers do not say that their disk is full: sabre/dav even answers 2xx.
func TestFullServerDiskIsNeverTakenForSuccess(t *testing.T) {
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Sabre, testserver.Rclone, testserver.Nginx, testserver.Lighttpd} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{DataDir: testenv.SmallDisk(t, mib)})
			m := testmount.New(t, srv, "timeout=2").AllowServerTrouble()
			defer m.Kill() // a 5xx leaves the save queued

			err := os.WriteFile(m.Path("f"), []byte(noise(2*mib, 1)), 0o644)
			if _, isErrno := errors.AsType[syscall.Errno](err); !isErrno {
				t.Fatalf("saving 2 MiB on a disk of 1 MiB gave %v", err)
			}
		})
	}
}
