package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// large is enough for several parts, and ends within one.
const large = 35*mib + 123

func isPart(r proxy.Request) bool {
	return (r.Method == http.MethodPut || r.Method == http.MethodPatch) && strings.Contains(r.Path, "davfs-upload-") && r.Length > mib
}

func storedPart(r proxy.Request) bool { return isPart(r) && r.Status/100 == 2 }

func bytesSent(faulty *proxy.Faulty) (sent int64) {
	for _, r := range faulty.Requests(proxy.Any) {
		sent += max(0, r.Length)
	}
	return sent
}

func awaitParts(t *testing.T, faulty *proxy.Faulty) {
	t.Helper()
	testenv.Eventually(t, "parts are stored before the close", func() bool { return len(faulty.Requests(storedPart)) >= 3 })
}

func startReal(kind testserver.Kind) func(*testing.T) *testserver.Server {
	return func(t *testing.T) *testserver.Server { return testserver.Start(t, kind, testserver.Options{}) }
}

// onEach runs a test on the servers named, of those that matter to large files.
func onEach(t *testing.T, names string, test func(*testing.T, *testserver.Server)) {
	t.Parallel()
	starts := map[string]func(*testing.T) *testserver.Server{
		"apache": startReal(testserver.Apache), "sabre": startReal(testserver.Sabre), "nginx": startReal(testserver.Nginx),
		"nextcloud": func(t *testing.T) *testserver.Server {
			return quirks.StartNextcloud(t, quirks.NextcloudOptions{}).Server
		},
	}
	if *givenURL != "" && strings.Contains(names, "nextcloud") {
		names, starts["given"] = "given", func(t *testing.T) *testserver.Server { return givenAccount().Scratch(t) }
	}
	for name := range strings.FieldsSeq(names) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if testing.Short() {
				t.Skip("it moves large files")
			}
			test(t, starts[name](t))
		})
	}
}

func TestLargeFileGoesWhileItIsWrittenAndArrivesInOneStep(t *testing.T) {
	onEach(t, "apache sabre nextcloud", func(t *testing.T, srv *testserver.Server) {
		m, faulty := faultyMount(t, srv)
		m.Sh("echo old > f; chmod 600 f")
		content := noise(large, 1)
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, content)
		awaitParts(t, faulty)
		wantStored(t, srv, "f", "old\n")
		writeAt(t, f, 10, "a header that comes last")
		check(t, f.Close())
		wantTree(t, srv.Tree(t), testserver.Tree{"f": content[:10] + "a header that comes last" + content[34:]})
		if sent := bytesSent(faulty); sent > large+11*mib {
			t.Errorf("sent %d bytes, more than the file and one part", sent)
		}
		wantEqual(t, "mode", statFile(t, testmount.New(t, srv).Path("f")).Mode&0o777, 0o600)
	})
}

func TestLargeFileArrivesWhateverItsWriterDoesMeanwhile(t *testing.T) {
	content := noise(large, 2)
	for name, c := range map[string]struct {
		then func(*testmount.Mount, *os.File) error
		want testserver.Tree
	}{
		"cuts it short": {func(_ *testmount.Mount, f *os.File) error { return f.Truncate(17 * mib) }, testserver.Tree{"d/": "", "d/f": content[:17*mib]}},
		"removes it":    {func(m *testmount.Mount, _ *os.File) error { m.Sh("rm -r d"); return nil }, testserver.Tree{}},
		"renames its folder": {
			func(m *testmount.Mount, _ *os.File) error { return os.Rename(m.Path("d"), m.Path("e")) }, testserver.Tree{"e/": "", "e/f": content},
		},
		"moves it out": {func(m *testmount.Mount, _ *os.File) error { m.Sh("mv d/f g; rmdir d"); return nil }, testserver.Tree{"g": content}},
	} {
		t.Run(name, func(t *testing.T) {
			onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
				m, faulty := faultyMount(t, srv, "dir_refresh=0")
				m.Sh("mkdir d; echo old > d/f")
				f := openFile(t, m.Path("d/f"), os.O_WRONLY|os.O_TRUNC)
				writeAt(t, f, 0, content)
				awaitParts(t, faulty)
				wantEqual(t, "the folder", listNames(t, m.Path("d")), "f")
				check(t, cmp.Or(c.then(m, f), f.Close()))
				wantCleanFinish(t, m, c.want)
			})
		})
	}
}

func TestPartThatIsAcknowledgedButNotStoredLeavesNoHole(t *testing.T) {
	onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
		m, faulty := faultyMount(t, srv)
		lie := faulty.Inject(isPart, 1, proxy.Refuse(http.StatusNoContent, 0))
		content := noise(large, 3)
		writeFile(t, m.Path("f"), content)
		wantEqual(t, "false answers", lie.Fired(), 1)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": content})
	})
}

func TestLargeFileGoesWholeIfOnlyItsPartsAlwaysFail(t *testing.T) {
	for name, fails := range map[string]proxy.Match{
		"at the start": func(r proxy.Request) bool {
			return r.Method == http.MethodGet && strings.Contains(r.Path, "davfs-upload-")
		},
		"later": isPart,
	} {
		t.Run(name, func(t *testing.T) {
			onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
				m, faulty := faultyMount(t, srv, "timeout=5")
				m.AllowServerTrouble()
				faulty.Always(fails, proxy.Refuse(http.StatusInternalServerError, 0))
				content := noise(17*mib, 13)
				writeFile(t, m.Path("f"), content)
				wantTree(t, srv.Tree(t), testserver.Tree{"f": content})
			})
		})
	}
}

func TestLargeSaveKeepsTheFilesOtherProperties(t *testing.T) {
	onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
		m, faulty := faultyMount(t, srv)
		m.Sh("echo old > f; setfattr -n user.a -v b f")
		writeFile(t, m.Path("f"), noise(large, 4))
		wantEqual(t, "renames over it", len(faulty.Requests(proxy.Is("MOVE"))), 0)
		wantEqual(t, "the attribute", testmount.New(t, srv).Sh("getfattr --only-values -n user.a f"), "b")
	})
}

func TestLargeSaveOverAnothersChangeKeepsBoth(t *testing.T) {
	onEach(t, "apache nextcloud", func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		m, faulty := faultyMount(t, srv, "use_locks=0")
		m.AllowServerTrouble()
		content := noise(large, 5)
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, content)
		awaitParts(t, faulty)
		srv.Put(t, "f", "theirs")
		wantErrno(t, f.Close(), syscall.ESTALE)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": "theirs", mountReport(t, m).Conflicts[0].Copy: content})
	})
}

func TestInterruptedUploadResumesAfterAKill(t *testing.T) {
	onEach(t, "apache nextcloud", func(t *testing.T, srv *testserver.Server) {
		m, faulty := faultyMount(t, srv, "writeback")
		m.AllowServerTrouble()
		var parts atomic.Int32
		held := faulty.Always(func(r proxy.Request) bool { return isPart(r) && parts.Add(1) > 3 }, proxy.Stall())
		content := noise(large, 6)
		writeFile(t, m.Path("f"), content)
		var recorded int64
		testenv.Eventually(t, "parts are on record", func() bool {
			for name, record := range testserver.ReadTree(t, ownFolder(t, m, "state")+"/uploads") {
				var r struct{ Stored ranges.Set }
				if !strings.HasPrefix(name, ".") && json.Unmarshal([]byte(record), &r) == nil {
					recorded = r.Stored.Len()
				}
			}
			return recorded >= 10*mib
		})
		m.Kill()
		held.Remove()
		faulty.Reset()
		m.Remount()
		wantCleanFinish(t, m, testserver.Tree{"f": content})
		if sent := bytesSent(faulty); sent > large-recorded+mib {
			t.Errorf("sent %d bytes after the kill", sent)
		}
	})
}

func TestUploadOfAFileThatWasNeverClosedLeavesNothing(t *testing.T) {
	onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		m, faulty := faultyMount(t, srv)
		m.AllowServerTrouble().Allow("is kept")
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, noise(large, 7))
		awaitParts(t, faulty)
		m.Kill()
		_ = f.Close() // its mount is gone
		m.Remount()
		testenv.Eventually(t, "the parts are removed", func() bool {
			names, _ := os.ReadDir(srv.DataDir)
			return !slices.ContainsFunc(names, func(e os.DirEntry) bool { return strings.HasPrefix(e.Name(), "davfs-") })
		})
		wantTree(t, srv.Tree(t), testserver.Tree{"f": "old"})
	})
}

func onSmallDisk(t *testing.T, srv *testserver.Server, size int64, options ...string) *testmount.Mount {
	t.Helper()
	disk := testenv.SmallDisk(t, size)
	m := testmount.Prepare(t, srv, options...)
	m.CacheDir = disk + "/davfs"
	m.Remount()
	return m
}

func TestFileLargerThanTheLocalDiskArrives(t *testing.T) {
	onEach(t, "apache sabre nextcloud nginx", func(t *testing.T, srv *testserver.Server) {
		content := noise(2*large, 8)
		for _, mode := range []string{"writeback=0", "writeback"} {
			srv.Put(t, "f", "old")
			m := onSmallDisk(t, srv, 24*mib, mode)
			writeFile(t, m.Path("f"), content)
			wantTree(t, srv.Tree(t), testserver.Tree{"f": content})
			wantBytes(t, "read back", readPastKernel(t, m.Path("f")), content)
			m.Unmount()
		}
	})
}

func TestFileLargerThanTheLocalDiskFailsCleanlyIfItsUploadBreaks(t *testing.T) {
	onEach(t, "apache nginx", func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		faulty, err := proxy.NewFaulty(srv.URL)
		check(t, err)
		t.Cleanup(faulty.Close)
		m := onSmallDisk(t, srv.At(faulty.URL()), 24*mib).AllowServerTrouble().Allow("local disk", "failed with EIO")
		faulty.Always(func(r proxy.Request) bool { return r.Method == "MOVE" }, proxy.Refuse(http.StatusForbidden, 0))
		f := openFile(t, m.Path("f"), os.O_RDWR|os.O_TRUNC)
		writeAt(t, f, 0, noise(2*large, 9))
		check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		_, err = f.ReadAt(make([]byte, 1), 9*mib)
		wantErrno(t, err, syscall.EIO)
		wantErrno(t, f.Close(), syscall.EIO)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": "old"})
		wantEqual(t, "kept", len(mountReport(t, m).Kept), 0)
	})
}

func TestFileLargerThanTheLocalDiskBecomesAConflictCopy(t *testing.T) {
	onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		m := onSmallDisk(t, srv, 24*mib, "use_locks=0").AllowServerTrouble()
		ours := noise(large, 12)
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		writeAt(t, f, 0, ours)
		theirs := ours[:9*mib] + "another" + ours[9*mib+7:] // where we no longer have the bytes to compare
		srv.Put(t, "f", theirs)
		wantErrno(t, f.Close(), syscall.ESTALE)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": theirs, mountReport(t, m).Conflicts[0].Copy: ours})
	})
}

func TestFileLargerThanTheLocalDiskSaysWhyItCannotBeSent(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && r.ContentLength < 0 {
				_, _ = io.Copy(io.Discard, r.Body)
				r = r.Clone(r.Context())
				r.Body, r.ContentLength = http.NoBody, 0 // as some PHP set-ups do
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, "f", "old")
	m := onSmallDisk(t, srv, 8*mib).AllowServerTrouble().Allow("local disk")
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
	_, err := f.WriteString(noise(12*mib, 10))
	wantErrno(t, err, syscall.ENOSPC)
	m.ExpectLog("no upload of unknown length")
	wantErrno(t, f.Close(), syscall.ENOSPC)
	wantTree(t, srv.Tree(t), testserver.Tree{"f": "old"})
}

func TestWritebackWaitsForRoomOnASmallDisk(t *testing.T) {
	t.Parallel()
	m := onSmallDisk(t, startEmbedded(t), 8*mib, "writeback")
	want := testserver.Tree{}
	for i := range 24 {
		name := fmt.Sprint("f", i)
		want[name] = noise(mib, byte(i))
		writeFile(t, m.Path(name), want[name])
	}
	wantCleanFinish(t, m, want)
}

func TestAppendToALargeFileMovesLittleOnAFirstMount(t *testing.T) {
	onEach(t, "apache", func(t *testing.T, srv *testserver.Server) {
		content := noise(8*mib, 11)
		srv.Put(t, "f", content)
		m, faulty := faultyMount(t, srv)
		m.Sh("printf more >> f")
		wantTree(t, srv.Tree(t), testserver.Tree{"f": content + "more"})
		if sent, reads := bytesSent(faulty), faulty.Requests(proxy.Is(http.MethodGet, "f")); sent > mib || slices.ContainsFunc(reads, func(r proxy.Request) bool { return !isShortRange(r.Range) }) {
			t.Errorf("sent %d bytes, and read %v", sent, reads)
		}
	})
}

func isShortRange(header string) bool {
	var first, last int
	_, err := fmt.Sscanf(header, "bytes=%d-%d", &first, &last)
	return err == nil && last-first < mib
}
