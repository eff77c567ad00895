package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// holdNext stops only the next matching request.
func holdNext(t *testing.T, faulty *proxy.Faulty, match proxy.Match, hold func(*proxy.Gate) proxy.Fault) *proxy.Gate {
	gate := proxy.NewGate()
	faulty.Inject(match, 1, hold(gate))
	t.Cleanup(gate.Open)
	return gate
}

// closeCopy closes a duplicate of the descriptor, which saves the file and leaves it open.
func closeCopy(f *os.File) error {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func TestRaceRenameOutlivesItsKilledCaller(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "a", "precious")
	m, faulty := faultyMount(t, srv, "dir_refresh=600")
	gate := holdNext(t, faulty, proxy.Is("MOVE"), proxy.HoldRequest)
	mover := startScript(t, m, "exec mv a b")
	awaitGate(t, gate)
	mover.Kill()
	_, _ = os.Stat(m.Path("a")) // either answer is right, and the kernel remembers it
	gate.Open()
	m.Sh("davfs sync .; echo new > a")
	wantCleanFinish(t, m, testserver.Tree{"a": "new\n", "b": "precious"})
}

func TestRaceSaveRightAfterOursIsNotTakenForOurs(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "writeback", quickRefresh)
	gate := holdNext(t, faulty, proxy.Is("PUT"), proxy.HoldReply)
	writeFile(t, m.Path("f"), "ours  ")
	awaitGate(t, gate)
	srv.Put(t, "f", "theirs")
	gate.Open()
	// Nothing shows that ours was ever stored, so it is kept too.
	m.Allow("conflict")
	wantOutput(t, m.Try("davfs sync ."), 1, "ours is stored as")
	outlastQuickRefresh()
	m.Sh("printf + >> f; davfs sync .")
	wantStored(t, srv, "f", "theirs+")
	wantSurvivors(t, srv, "ours  ")
}

func TestRaceRefusedRenameStopsTheNextOfTheSameFile(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	want := testserver.Tree{"a": "A", "b": "B", "c": "C"}
	for name, content := range want {
		srv.Put(t, name, content)
	}
	m, faulty := faultyMount(t, srv, "writeback")
	defer srv.Lock(t, "a")()
	gate := holdNext(t, faulty, proxy.Is("MOVE"), proxy.HoldRequest)
	m.Sh("mv a b; mv b c")
	gate.Open()
	wantEqual(t, "exit status of sync", m.Try("davfs sync .").Code, 1)
	wantTree(t, srv.Tree(t), want)
}

func TestRaceFlockWhileARenameIsQueued(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "a", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdNext(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	f := openFile(t, m.Path("a"), os.O_RDWR)
	writeAt(t, f, 0, "new")
	check(t, closeCopy(f))
	check(t, os.Rename(m.Path("a"), m.Path("b")))
	locked := make(chan error, 1)
	go func() { locked <- lockExclusively(f) }()
	awaitGate(t, gate)
	awaitSilence(t, faulty)
	gate.Open()
	check(t, <-locked)
	check(t, f.Close())
	wantCleanFinish(t, m, testserver.Tree{"b": "new"})
}

func TestRaceOpenDoesNotBringBackARemovedFile(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "a", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdNext(t, faulty, proxy.Is("MOVE"), proxy.HoldRequest)
	check(t, os.Rename(m.Path("a"), m.Path("b")))
	opened := make(chan error, 1)
	go func() { opened <- tryOpen(m.Path("b"), os.O_WRONLY) }()
	awaitGate(t, gate)
	awaitSilence(t, faulty)
	check(t, os.Remove(m.Path("b")))
	gate.Open()
	if err := <-opened; err != nil {
		wantErrno(t, err, syscall.ENOENT)
	}
	wantCleanFinish(t, m, testserver.Tree{})
}

func TestRaceListingOfAFolderThatIsRenamedMeanwhile(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/f", "content")
	m, faulty := faultyMount(t, srv, "dir_refresh=600")
	statFile(t, m.Path("d"))
	gate := holdNext(t, faulty, proxy.Is("PROPFIND", "d"), proxy.HoldRequest)
	lister := startScript(t, m, "ls d")
	awaitGate(t, gate)
	m.Sh("mv d e; mkdir d")
	gate.Open()
	awaitSuccess(t, lister)
	wantEqual(t, "the renamed folder", listNames(t, m.Path("e")), "f")
}

func TestRaceWriteDuringAnotherThreadsCloseIsSavedByItsOwn(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv)
	gate := holdNext(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "one")
	closed := make(chan error, 1)
	go func() { closed <- closeCopy(f) }()
	awaitGate(t, gate)
	writeAt(t, f, 3, "two")
	gate.Open()
	check(t, <-closed)
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	wantErrno(t, f.Close(), syscall.EACCES)
}

func TestRaceStoppingTheDaemonPublishesNoUnfinishedTruncation(t *testing.T) {
	t.Parallel()
	for name, job := range map[string]string{"one program": ":", "after a child has exited": "env true"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "precious")
			m, _ := faultyMount(t, srv)
			startScript(t, m, "exec > f; "+job+`; : > "$HOME/started"; exec sleep 600`)
			testenv.Eventually(t, "the job has started", func() bool {
				return tryOpen(filepath.Join(m.Home, "started"), os.O_RDONLY) == nil
			})
			m.Daemon().Signal(syscall.SIGTERM)
			m.Wait()
			wantStored(t, srv, "f", "precious")
		})
	}
}

func TestRaceRenameThatAlwaysFailsDoesNotBlockForGood(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "a", "old")
	m, faulty := faultyMount(t, srv, "writeback", "timeout=3")
	defer faulty.Always(proxy.Is("MOVE"), proxy.Refuse(500, 0)).Remove()
	m.Sh("mv a b")
	testenv.Eventually(t, "the rename is given up", func() bool { return mountReport(t, m).Backlog.Changes == 0 })
	wantEqual(t, "names", listNames(t, m.Dir), "a")
}

func TestRaceKeptPartialUpdateIsNotCompletedFromAnotherFile(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
	big, other := noise(5*mib, 1), noise(5*mib, 2)
	srv.Put(t, "big", big)
	srv.Put(t, "other", other)
	m, faulty := acquaintedMount(t, srv, "writeback")
	gate := holdNext(t, faulty, proxy.Is("MKCOL"), proxy.HoldRequest)
	refusal := faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	f := openFile(t, m.Path("big"), os.O_WRONLY)
	// Behind the folder's creation, the save cannot be refused before the rename is queued.
	m.Sh("mkdir d; mv big d/big")
	writeAt(t, f, 0, "edit")
	check(t, f.Close())
	m.Sh("mv d/big other")
	gate.Open()
	wantEqual(t, "exit status of sync", m.Try("davfs sync .").Code, 1)
	refusal.Remove()
	kept := mountReport(t, m).Kept
	wantEqual(t, "kept files", len(kept), 1)
	m.Try(`davfs recover retry "$1" "$2"`, m.Dir, strconv.FormatUint(kept[0].ID, 10))
	if stored := srv.Get(t, "other"); stored != other {
		wantBytes(t, "other", stored, "edit"+big[4:])
	}
}

func TestRaceAppendGoesAfterAnotherClientsAppend(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "log", "one ")
		m, _ := faultyMount(t, srv, mode, "dir_refresh=600")
		statFile(t, m.Path("log"))
		srv.Put(t, "log", "one two ")
		f := openFile(t, m.Path("log"), os.O_WRONLY|os.O_APPEND)
		_, err := f.WriteString("three")
		check(t, err)
		check(t, f.Close())
		wantCleanFinish(t, m, testserver.Tree{"log": "one two three"})
	})
}

func TestRaceReplacingAFileWhoseSaveAndFolderRenameAreQueued(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/f", "old")
	srv.Put(t, "other", "other")
	m, faulty := faultyMount(t, srv, "writeback", "dir_refresh=600")
	gate := holdNext(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	m.Sh("echo edited > d/f; mv d e; mv other e/f")
	gate.Open()
	wantCleanFinish(t, m, testserver.Tree{"e/": "", "e/f": "other"})
}

// The kernel repeats an open only once for a name that has changed under it.
func TestRaceOpenOfAFileThatIsReplacedAgainAndAgainSucceeds(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t), "writeback")
	file, temporary := m.Path("f"), m.Path("new")
	writeFile(t, file, "whole")
	var readers errgroup.Group
	var done atomic.Bool
	for range 4 {
		readers.Go(func() error {
			for !done.Load() {
				if content, err := os.ReadFile(file); err != nil || string(content) != "whole" {
					return errors.Join(err, fmt.Errorf("read %q", content))
				}
			}
			return nil
		})
	}
	var err error
	for i := 0; i < 300 && err == nil; i++ {
		err = errors.Join(os.WriteFile(temporary, []byte("whole"), 0o644), os.Rename(temporary, file))
	}
	done.Store(true)
	check(t, errors.Join(err, readers.Wait()))
}
