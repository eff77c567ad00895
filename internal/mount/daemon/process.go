package daemon

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// Process is a daemon, which need not be a child of this process.
type Process struct {
	pid int
	// fd is a pidfd, or -1 on kernels without them.
	fd int
}

// FindProcess must be called while the daemon is known to run, since its id may be reused.
// With a pid of 0, as for another PID namespace, there is nothing to wait for or to signal.
func FindProcess(pid int) Process {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		fd = -1
	}
	return Process{pid, fd}
}

// Wait returns nil once the daemon has exited.
func (p Process) Wait(ctx context.Context) error {
	for !p.exitsWithin(50 * time.Millisecond) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

func (p Process) exitsWithin(d time.Duration) bool {
	if p.pid == 0 {
		return true
	}
	if p.fd < 0 {
		time.Sleep(d)
		return errors.Is(unix.Kill(p.pid, 0), unix.ESRCH)
	}
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, int(d.Milliseconds()))
	return n > 0
}

// GiveUp makes the daemon stop waiting for the server. What is undelivered stays on disk.
func (p Process) GiveUp() {
	if !p.exitsWithin(0) {
		_ = unix.Kill(p.pid, giveUpSignal)
	}
}
