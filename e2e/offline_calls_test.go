package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// describeTree prints all that a program can learn about the files in the present folder, but for times.
const describeTree = `find . -mindepth 1 -printf '%p %y %m %U:%G %l\n' | sort
	find . -type f -exec cksum {} + | sort
	find . -mindepth 1 ! -type l -exec getfattr -d -m '^user.note' {} + | sed -n '/^#/h; /=/{G; s/\n/ /p}' | sort`

// fillCaches fills the caches, both those in memory and those that outlast a kill.
func fillCaches(m *testmount.Mount) {
	m.Sh(describeTree)
	m.Unmount()
	m.Remount()
	m.Sh(describeTree)
}

func TestProgramsWorkOfflineAsOnline(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ program, script, proof string }{
		"cp":     {"cp", `cp large copy; cp -a d e; cp d/f large`, `cmp d/f large; cmp d/f e/f; test $(wc -c < copy) = 307200`},
		"links":  {"ln", `ln -s large link; ln -sfn d/f link; ln -s gone d/link; mv d/link moved`, `cmp link d/f; test $(readlink moved) = gone`},
		"xattrs": {"setfattr", `echo x > new; for f in new large d; do setfattr -n user.note -v $f $f; done; setfattr -x user.note large`, `test $(getfattr --only-values -n user.note new d) = newd`},
		"case":   {"mv", `mv large LARGE; mv d D; mv D/f D/F`, `test "$(echo * D/*)" = "D LARGE D/F"`},
		"emacs":  {"emacs", `emacs -Q --batch d/f --eval '(progn (insert "typed ") (or (eq t (file-locked-p buffer-file-name)) (error "No lock")) (save-buffer))'`, `grep -q 'typed text' d/f`},
		"venv":   {"/usr/bin/python3", `/usr/bin/python3 -m venv --without-pip env`, `env/bin/python -B -c 'import sys; assert sys.prefix.endswith("/env")'`},
		"git":    {"git", `git init -q --template= r; cd r; ln -s target link; git add .; git -c user.name=a -c user.email=a@example.com commit -qm link; rm link; git checkout -q link`, `cd r; test -L link; git fsck; git --no-optional-locks diff --quiet`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testenv.Need(t, test.program, "getfattr")
			srv := startEmbedded(t)
			srv.Put(t, "large", noise(300*kib, 1))
			srv.Put(t, "d/f", "text\n")
			m, link := mountOnALink(t, srv, "writeback")
			fillCaches(m)
			// The first call is the one that finds the server gone.
			link.SetDown(true)
			m.Sh(test.script)
			m.Sh(test.proof)
			want := m.Sh("sync .; " + describeTree)

			m.Kill()
			m.Remount()
			wantEqual(t, "the tree after an offline restart", m.Sh(describeTree), want)
			link.SetDown(false)
			awaitEmptyBacklog(t, m)
			if status := mountReport(t, m); len(status.Conflicts)+len(status.Failures)+len(status.Kept) > 0 {
				t.Errorf("conflicts %+v, failures %+v, kept %+v", status.Conflicts, status.Failures, status.Kept)
			}
			other := testmount.New(t, srv)
			wantEqual(t, "the tree on another machine", other.Sh(describeTree), want)
			other.Sh(test.proof)
		})
	}
}

func TestWhatNeedsTheServerFailsAtOnceOfflineAndBlocksNothing(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	want := testserver.Tree{"unread": noise(300*kib, 1), "begun": noise(8*mib, 2), "unlisted/": "", "unlisted/f": "f"}
	for _, path := range []string{"unread", "begun", "unlisted/f"} {
		srv.Put(t, path, want[path])
	}
	m, link := mountOnALink(t, srv, "writeback", "prefetch=0", "partial_updates=0")
	m.Sh("ls")
	begun := openFile(t, m.Path("begun"), os.O_RDWR)
	link.SetDown(true)
	for _, script := range []string{"cat unread", "echo more >> unread", "truncate -s 5 unread", "ls unlisted", "rmdir unlisted", "mv unlisted moved; cat moved/f"} {
		if result := m.Try(script); result.Code == 0 {
			t.Errorf("%s: %s", script, result)
		}
	}
	_, err := begun.WriteAt([]byte("more"), 5)
	wantErrno(t, err, syscall.EIO)
	_ = begun.Close() // it may repeat the error
	m.Sh("mv moved unlisted; echo later > later")

	link.SetDown(false)
	want["later"] = "later\n"
	awaitEmptyBacklog(t, m)
	wantCleanFinish(t, m, want)
}

func TestAWriteThatFailsInAnOutageLeavesTheFileAndTheQueueAlone(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "f", "old")
		srv.Put(t, "unread", noise(8*mib, 1))
		m, link := faultyMount(t, srv, mode, "timeout=1", "prefetch=0")
		source, f := openFile(t, m.Path("unread"), os.O_RDONLY), openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		link.SetDown(true)
		_, err := f.ReadFrom(source)
		wantErrno(t, err, syscall.EIO)
		// With write-back only the source has failed, and the program has stored what it could read, as on a disk.
		if f.Close() == nil {
			writeFile(t, m.Path("f"), "old")
		}
		link.SetDown(false)
		awaitEmptyBacklog(t, m)
		testenv.Eventually(t, "the mount reconnects", func() bool { return mountReport(t, m).Connected })
		wantContent(t, m.Path("f"), "old")
		m.Sh("echo new > f; davfs sync .")
		wantStored(t, srv, "f", "new\n")
	})
}

func TestModesAreTheSameAfterAnOfflineRestart(t *testing.T) {
	t.Parallel()
	m, link := mountOnALink(t, startEmbedded(t), "writeback")
	m.Sh("mkdir -m 700 private; mkdir -m 750 private/inner; echo 1 > private/inner/f; chmod 640 private/inner/f; davfs sync .")
	fillCaches(m)
	link.SetDown(true)
	m.Sh("echo 2 >> private/inner/f; mv private/inner private/moved; echo 3 > private/moved/g")
	want := m.Sh("sync .; " + describeTree)
	m.Kill()
	m.Remount()
	wantEqual(t, "the tree", m.Sh(describeTree), want)

	m.Kill()
	check(t, os.RemoveAll(ownFolder(t, m, "cache")))
	m.Remount()
	wantEqual(t, "the mode of a folder that nothing is known of", m.Sh("stat -c %a private"), "700\n")
	m.Kill()
}

// outlastAmbiguity sleeps until the server's clock can tell what was just saved from the next version.
func outlastAmbiguity() { time.Sleep(3 * time.Second) }

func TestSavedContentStaysReadableOfflineAfterAGlanceAtIt(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		testenv.Slow(t)
		m, link := mountOnALink(t, srv, quickRefresh)
		want := testserver.Tree{"small": noise(300*kib, 1), "large": noise(20*mib, 2)}
		for name, content := range want {
			writeFile(t, m.Path(name), content)
		}
		outlastAmbiguity()
		m.Unmount()
		m.Remount()
		m.Sh("ls; head -c1 small large")
		link.SetDown(true)
		for name, content := range want {
			wantBytes(t, name, readPastKernel(t, m.Path(name)), content)
		}
	})
}

func TestTheOpenThatFindsTheServerGoneReadsWhatWasSaved(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		m, link := mountOnALink(t, testserver.Start(t, testserver.Apache, testserver.Options{}), mode, "file_refresh=600", "dir_refresh=600", "prefetch=0")
		writeFile(t, m.Path("f"), "saved")
		outlastAmbiguity()
		m.Unmount()
		m.Remount()
		m.Sh("ls -l")
		link.SetDown(true)
		wantEqual(t, "content", m.Sh("timeout 30 cat f"), "saved")
	})
}

func TestAFullBacklogIsNamed(t *testing.T) {
	t.Parallel()
	m, link := mountOnALink(t, startEmbedded(t), "writeback", "max_backlog=1M")
	m.Sh("ls")
	link.SetDown(true)
	writeFile(t, m.Path("fills"), noise(mib, 1))
	wantErrno(t, os.WriteFile(m.Path("more"), []byte("more"), 0o644), syscall.ENOSPC)
	m.ExpectLog("level=ERROR.*max_backlog")
	wantOutput(t, m.Davfs("status", m.Dir), 0, "max_backlog")
	link.SetDown(false)
	awaitEmptyBacklog(t, m)
	writeFile(t, m.Path("more"), "more")
	wantEqual(t, "the limit", mountReport(t, m).Limit, "")
}

func TestAProgramThatWaitsOnADeadLinkCanBeStopped(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		testenv.Slow(t)
		srv := startEmbedded(t)
		srv.Put(t, "f", "content")
		m, link := mountOnALink(t, srv, mode)
		m.Sh("ls")
		gate := holdAt(t, link, proxy.Any, proxy.HoldRequest)
		program := startScript(t, m, `exec perl -e 'open F, "f"; <F>; sleep'`)
		awaitGate(t, gate)
		program.Signal(syscall.SIGSTOP)
		testenv.Eventually(t, "the program stops", func() bool {
			return strings.Contains(readFile(t, fmt.Sprintf("/proc/%d/status", program.PID())), "(stopped)")
		})
	})
}

func TestASignalThatAnotherThreadTakesInterruptsNoCall(t *testing.T) {
	t.Parallel()
	testenv.Slow(t)
	testenv.Need(t, "python3")
	srv := startEmbedded(t)
	m, link := mountOnALink(t, srv, "writeback=0")
	gate := holdAt(t, link, proxy.Is("PUT"), proxy.HoldRequest)
	// The signal wakes the thread that waits. Then the other unblocks it, and takes it.
	program := startScript(t, m, `exec python3 -c '
import os, signal, threading, time
signal.signal(signal.SIGUSR1, lambda *_: None)
def other():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    time.sleep(1); os.kill(os.getpid(), signal.SIGUSR1)
    time.sleep(0.3); signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
    time.sleep(5); open(os.path.expanduser("~/waited"), "w")
f = os.open("f", os.O_WRONLY | os.O_CREAT); os.write(f, b"content")
threading.Thread(target=other).start()
os.close(f)'`)
	testenv.Eventually(t, "the server has been silent for long", func() bool {
		_, err := os.Stat(filepath.Join(m.Home, "waited"))
		return err == nil
	})
	gate.Open()
	awaitSuccess(t, program)
	wantStored(t, srv, "f", "content")
}

func TestAPinWithoutWritebackSaysThatEditsNeedIt(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "f", "content")
		m := testmount.New(t, srv, mode)
		wantEqual(t, "it advises writeback", strings.Contains(m.Davfs("pin", m.Path("f")).Stderr, "-o writeback"), mode != "writeback")
	})
}
