package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const isolatedVariable = "DAVBENCH_ISOLATED"

var errReported = errors.New("the isolated run has printed its error")

func isolated() bool { return os.Getenv(isolatedVariable) != "" }

// rerunIsolated runs this program again in a private mount namespace. No mount outlives it,
// and davfs2 can be given its files in /etc without being installed.
func rerunIsolated(ctx context.Context) error {
	cmd := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolatedVariable+"=1", "LC_ALL=C", "PATH="+os.Getenv("PATH")+":/usr/sbin")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS, Pdeathsig: unix.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(unix.SIGTERM) }
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("make a mount namespace (a container needs CAP_SYS_ADMIN): %w", err)
	}
	if cmd.Wait() != nil {
		return errReported
	}
	return nil
}

// dropInheritedMounts detaches this namespace's copies of other FUSE mounts, which would keep
// their daemons running after their owners unmount them.
func dropInheritedMounts() error {
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		if m.FSType == "fuse" || strings.HasPrefix(m.FSType, "fuse.") {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH)
		}
	}
	return err
}

// output runs a program in dir and returns what it printed.
func output(ctx context.Context, dir string, argv ...string) (string, error) {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir = dir
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", argv[0], err, firstLine(stderr.String()))
	}
	return string(out), nil
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
	return line
}

// process is the id of a running daemon.
type process int

// startDaemon runs cmd in the background until ready says yes.
func startDaemon(ctx context.Context, cmd *exec.Cmd, logFile string, ready func() bool) (process, error) {
	log, err := os.Create(logFile)
	if err != nil {
		return 0, err
	}
	defer func() { _ = log.Close() }()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: unix.SIGKILL}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	go func() {
		_ = cmd.Wait()
		cancel()
	}()
	if poll(ctx, ready) != nil {
		_ = cmd.Process.Kill()
		text, _ := os.ReadFile(logFile)
		return 0, fmt.Errorf("%s did not start: %s", cmd.Args[0], firstLine(string(text)))
	}
	return process(cmd.Process.Pid), nil
}

// memory reads VmRSS or VmHWM in bytes. It is 0 once the process has ended.
func (p process) memory(field string) int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p))
	_, rest, _ := strings.Cut(string(status), field+":")
	number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
	kib, _ := strconv.ParseInt(number, 10, 64)
	return kib << 10
}

// end waits for the process to leave by itself, and kills it if it will not.
func (p process) end() {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	if poll(ctx, func() bool { return p.memory("VmRSS") == 0 }) != nil {
		_ = unix.Kill(int(p), unix.SIGKILL)
	}
}

// poll looks often, because the wait for the server is part of a write's time.
func poll(ctx context.Context, done func() bool) error {
	for !done() {
		if err := pause(ctx, time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
