package e2e

import (
	"flag"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

var eachQuirk = flag.Bool("quirks.each", false, "run the everyday suite under each quirk alone, not under combinations")

func TestEverydayWorkUnderQuirks(t *testing.T) {
	t.Parallel()
	chosen := quirks.Combined()
	if *eachQuirk {
		chosen = quirks.Each()
	}
	for _, quirk := range chosen {
		t.Run(quirk.Name, func(t *testing.T) {
			t.Parallel()
			m := testmount.New(t, quirk.Start(t))
			if quirk.NoLocks {
				m.Allow(`locks`)
			}
			if strings.Contains(quirk.Name, "BadAndDeeperEntries") {
				m.Allow("entries that cannot be shown")
			}
			everydayOn(t, m)
		})
	}
}

func TestCaseInsensitiveServerLosesNoFile(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"use_locks=1", "use_locks=0"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "README", "precious")
			srv.Put(t, "other", "other")
			m := testmount.New(t, srv.Behind(t, quirks.CaseInsensitive(srv.DataDir)), options).Allow(`(?i)readme`)

			if os.WriteFile(m.Path("readme"), []byte("new"), 0o644) == nil {
				t.Error("a name that differs only in case was created")
			}
			wantStored(t, srv, "README", "precious")
			if os.Rename(m.Path("other"), m.Path("ReadMe")) == nil {
				t.Error("a file was renamed to a name that differs only in case from another's")
			}
			wantStored(t, srv, "README", "precious")
			wantStored(t, srv, "other", "other")

			check(t, os.Rename(m.Path("README"), m.Path("Readme")))
			wantStored(t, srv, "Readme", "precious")
			wantContent(t, m.Path("Readme"), "precious")
			wantEqual(t, "the old name exists", srv.Exists(t, "README"), false)
		})
	}
}

// Here the calls return before the server is asked, so only the outcome can be checked.
func TestCaseInsensitiveServerLosesNoFileWithWriteback(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "README", "precious")
	srv.Put(t, "Docs/inner", "precious too")
	m := testmount.New(t, srv.Behind(t, quirks.CaseInsensitive(srv.DataDir)), "writeback").Allow(`(?i)readme|docs`)
	m.Sh(`set +e
		echo new > readme; davfs sync .; rm -f readme
		echo other > other; mv other ReadMe; davfs sync .; rm -f ReadMe
		mkdir docs; rmdir docs; davfs sync .; true`)
	wantStored(t, srv, "README", "precious")
	wantStored(t, srv, "Docs/inner", "precious too")
}

func TestForbiddenNameFailsAtCreate(t *testing.T) {
	t.Parallel()
	for status, errno := range map[int]syscall.Errno{http.StatusBadRequest: syscall.EINVAL, http.StatusForbidden: syscall.EACCES} {
		for _, options := range []string{"use_locks=1", "use_locks=0"} {
			t.Run(http.StatusText(status)+","+options, func(t *testing.T) {
				t.Parallel()
				srv := startEmbedded(t)
				m := testmount.New(t, srv.Behind(t, quirks.ForbidsNames(":*", status)), options).Allow(`a[:*]b`)
				fd, err := unix.Open(m.Path("a:b"), unix.O_WRONLY|unix.O_CREAT|unix.O_CLOEXEC, 0o644)
				if err == nil {
					unix.Close(fd)
				}
				wantErrno(t, err, errno)
				wantErrno(t, unix.Mkdir(m.Path("a*b"), 0o755), errno)
				writeFile(t, m.Path("allowed"), "x")
				wantErrno(t, unix.Rename(m.Path("allowed"), m.Path("a:b")), errno)
				wantTree(t, srv.Tree(t), testserver.Tree{"allowed": "x"})
			})
		}
	}
}

func TestRewritingServerGetsEachSaveOnce(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"use_locks=1", "use_locks=0", "writeback"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			front, recorder := startEmbedded(t).Behind(t, quirks.Rewrites(" (stamped)")).Record(t)
			m := testmount.New(t, front, options, quickRefresh)
			for _, content := range []string{"first", "second"} {
				writeFile(t, m.Path("doc"), content)
				m.Sh(`davfs sync .`)
				outlastQuickRefresh()
				wantContent(t, m.Path("doc"), content+" (stamped)")
			}
			m.Unmount()
			refused := func(r testserver.Request) bool { return r.Status == http.StatusPreconditionFailed }
			wantEqual(t, "PUTs that were stored", len(slices.DeleteFunc(recorder.Requests().Method(http.MethodPut), refused)), 2)
			wantTree(t, front.Tree(t), testserver.Tree{"doc": "second (stamped)"})
		})
	}
}

func TestSaveOutlivesALockThatCannotBeRefreshed(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusOK, http.StatusBadRequest, http.StatusNotImplemented} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			t.Parallel()
			front, recorder := startEmbedded(t).Behind(t, quirks.Refreshes(status)).Record(t)
			front.Put(t, "f", "old")
			m := testmount.New(t, front, "lock_timeout=2").Allow(`lock`)
			f := openFile(t, m.Path("f"), os.O_WRONLY)
			first := front.Embedded.Locks()[0].Token
			testenv.Eventually(t, "the first lock has run out despite a refresh", func() bool {
				locks := front.Embedded.Locks()
				return len(recorder.Requests().Method("LOCK")) > 1 && (len(locks) == 0 || locks[0].Token != first)
			})
			writeAt(t, f, 0, "new")
			check(t, f.Close())
			wantTree(t, front.Tree(t), testserver.Tree{"f": "new"})
		})
	}
}

func TestHostileListingsHurtOnlyTheirFolders(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "mixed/good", "content")
	for _, folder := range quirks.BrokenFolders() {
		srv.Mkdir(t, folder)
	}
	m := testmount.New(t, srv.Behind(t, quirks.Hostile), "timeout=2").Allow(`PROPFIND`)
	for _, folder := range quirks.BrokenFolders() {
		_, err := os.ReadDir(m.Path(folder))
		wantErrno(t, err, syscall.EIO)
	}
	wantTree(t, testserver.ReadTree(t, m.Path("mixed")), testserver.Tree{"good": "content"})
	writeFile(t, m.Path("after"), "still works")
	wantStored(t, srv, "after", "still works")
}
