package testmount

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Mounted reports whether anything, live or dead, is mounted on dir.
func Mounted(dir string) bool {
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir))
	return err == nil && len(mounts) > 0
}

// Detach removes whatever is mounted on dir, even if busy or dead. For root it
// also fails the calls that are waiting on it.
func Detach(dir string) error {
	for Mounted(dir) {
		if unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH) == nil {
			continue
		}
		if output, err := exec.Command("fusermount3", "-uz", dir).CombinedOutput(); err != nil && Mounted(dir) {
			return fmt.Errorf("unmounting %s: %w: %s", dir, err, output)
		}
	}
	return nil
}

// abort ends a stuck daemon, which frees the calls that wait for it and leaves
// its goroutines in the log.
func (m *Mount) abort() {
	if daemon := m.Daemon(); daemon != nil {
		daemon.Signal(syscall.SIGQUIT)
		if !daemon.Exited(3 * time.Second) {
			_ = Detach(m.Dir) // cleanUp tries again, and reports
			daemon.Kill()
		}
	}
}

// watchExit frees a daemon that has died but cannot exit. That happens if one
// of its threads is waiting in the kernel for a call that only it could answer.
func (m *Mount) watchExit(daemon *testenv.Process) {
	const tooLong = 10 // seconds
	for dead := 0; dead < tooLong; {
		if daemon.Exited(time.Second) {
			return
		}
		if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID())); err == nil && bytes.Contains(status, []byte("(zombie)")) {
			dead++
		}
	}
	m.t.Errorf("the daemon of %s is dead but cannot exit; detaching the mount: %v", m.Dir, Detach(m.Dir))
}

// watchDeadline aborts the daemon shortly before "go test" would give up, so
// that a hung test still cleans up and shows why.
func (m *Mount) watchDeadline() {
	if t, ok := m.t.(*testing.T); ok {
		if deadline, limited := t.Deadline(); limited {
			timer := time.AfterFunc(time.Until(deadline)-10*time.Second, m.abort)
			t.Cleanup(func() { timer.Stop() })
		}
	}
}

func (m *Mount) cleanUp() {
	if daemon := m.Daemon(); daemon != nil {
		daemon.Signal(syscall.SIGTERM)
		if !daemon.Exited(testenv.Patience / 2) {
			m.t.Error("the daemon did not stop on SIGTERM; a test that leaves work undeliverable should Kill it")
			m.abort()
		}
	}
	if err := Detach(m.Dir); err != nil {
		m.t.Error(err)
	}
	m.watchers.Wait()
	m.judgeLog()
	if err := testenv.Poll(m.detachedHaveEnded); err != nil {
		m.t.Error(err)
	}
	JudgeDetached(m.t, 0, m.detachedLogs)
	m.log.Close()
}
