package fusefs

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// deathPoll is how often a slow call checks that its caller is still alive.
const deathPoll = 100 * time.Millisecond

// call runs one kernel call. Its context ends only if the caller is being killed, or is to be stopped
// while the server is silent. The kernel's own interrupt comes for any signal, and programs do not
// expect EINTR from a disk.
func (m *mount) call(kernel context.Context, do func(ctx context.Context) error) syscall.Errno {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	thread := callingThread(kernel)
	if thread != 0 {
		interrupt := kernel.Done()
		defer time.AfterFunc(deathPoll, func() { m.watch(ctx, thread, interrupt, cancel) }).Stop()
	}
	var user *owners.Caller
	if caller, ok := fuse.FromContext(kernel); ok {
		user = &owners.Caller{UID: caller.Uid, GID: caller.Gid}
	}
	err := do(m.fs.CalledBy(ctx, thread, user)) //nolint:contextcheck // the kernel's context is pooled, and ends too readily
	errno := vfs.Errno(err)
	if errno == syscall.EIO {
		m.logger.Warn("a call failed with EIO", "err", err)
	}
	return errno
}

func (m *mount) watch(ctx context.Context, thread uint32, interrupt <-chan struct{}, cancel func()) {
	interrupted := false
	for !dying(thread) && (!m.fs.Client().Silent() || !stopping(thread, interrupted)) {
		select {
		case <-ctx.Done():
			return
		case <-interrupt:
			interrupted, interrupt = true, nil
		case <-time.After(deathPoll):
		}
	}
	cancel()
}

// stopping reports whether the thread would stop, or be frozen for a suspend, if its call returned.
// A freeze, and the stop of another thread, show as an interrupt that no signal explains. But so does a
// signal that another thread has taken, so they must be seen too.
func stopping(thread uint32, interrupted bool) bool {
	const stops = 1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) | 1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	signals := func(field string) uint64 {
		_, rest, _ := strings.Cut(string(status), "\n"+field+":\t")
		digits, _, _ := strings.Cut(rest, "\n")
		set, _ := strconv.ParseUint(digits, 16, 64)
		return set
	}
	pending := (signals("SigPnd") | signals("ShdPnd")) &^ signals("SigBlk")
	return err == nil && (pending&stops&^signals("SigCgt") != 0 || interrupted && pending == 0 && (siblingStopped(thread) || freezing(thread)))
}

func siblingStopped(thread uint32) bool {
	siblings, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", thread))
	return slices.ContainsFunc(siblings, func(name string) bool {
		status, _ := os.ReadFile(name)
		return bytes.Contains(status, []byte("\nState:\tT"))
	})
}

// freezing reports whether the thread's control group, or one above it, has been told to freeze.
func freezing(thread uint32) bool {
	groups, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", thread))
	_, group, _ := strings.Cut("\n"+string(groups), "\n0::")
	for group, _, _ = strings.Cut(group, "\n"); len(group) > 1; group = path.Dir(group) {
		if frozen, _ := os.ReadFile("/sys/fs/cgroup" + group + "/cgroup.freeze"); bytes.HasPrefix(frozen, []byte("1")) {
			return true
		}
	}
	return false
}

// callingThread is 0 if the caller is the kernel, or is outside our view.
func callingThread(kernel context.Context) uint32 {
	if caller, ok := fuse.FromContext(kernel); ok {
		return caller.Pid
	}
	return 0
}

// dying reports whether a fatal signal awaits the thread, or has made it close its files.
func dying(thread uint32) bool {
	const (
		// Fields of proc_pid_stat(5), counted from the one after the command's name.
		flagsField, pendingField = 6, 28
		killedBySignal           = 0x400 // PF_SIGNALED
	)
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))
	if err != nil {
		return false
	}
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= pendingField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	pending, _ := strconv.ParseUint(fields[pendingField], 10, 64)
	return flags&killedBySignal != 0 || pending&(1<<(syscall.SIGKILL-1)) != 0
}

// processOf returns the process that a thread belongs to, or 0 if that cannot be told.
func processOf(thread uint32) uint32 {
	if thread == 0 {
		return 0
	}
	// Signal 0 sends nothing. It finds a process's first thread, the usual case, without a look in /proc.
	if syscall.Tgkill(int(thread), int(thread), 0) == nil {
		return thread
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	_, rest, _ := strings.Cut(string(status), "\nTgid:\t")
	number, _, _ := strings.Cut(rest, "\n")
	process, _ := strconv.ParseUint(number, 10, 32)
	return uint32(process)
}

// holdsNoOther reports whether the thread is known to have no descriptor left for the inode.
func holdsNoOther(thread uint32, ino uint64) bool {
	const maxDescriptors = 256
	dir := fmt.Sprintf("/proc/%d/fdinfo/", thread)
	descriptors, err := os.ReadDir(dir)
	if err != nil || len(descriptors) > maxDescriptors {
		return false
	}
	ours := fmt.Sprintf("\nino:\t%d\n", ino)
	for _, descriptor := range descriptors {
		info, err := os.ReadFile(dir + descriptor.Name())
		if err == nil && (strings.Contains(string(info), ours) || !strings.Contains(string(info), "\nino:")) {
			return false
		}
	}
	return true
}
