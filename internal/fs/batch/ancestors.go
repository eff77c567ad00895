package batch

import (
	"bytes"
	"iter"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// maxRestarts bounds the climbs that are cut short by an ancestor's exit.
const maxRestarts = 8

// ancestors yields a thread's parent process, then that one's, and so on. If one of them exits
// meanwhile, its children have a new parent, and it starts again.
func ancestors(thread uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for at, restarts := thread, 0; restarts <= maxRestarts; {
			parent, alive := parentOf(at)
			switch {
			case !alive && at != thread:
				at, restarts = thread, restarts+1
			case parent == 0 || !yield(parent):
				return
			default:
				at = parent
			}
		}
	}
}

// parentOf returns 0 for the first process of our PID namespace. It reads status and not stat, which
// waits for an exec to end, while the exec may be waiting for us to answer a close.
func parentOf(thread uint32) (parent uint32, alive bool) {
	fd, err := unix.Open("/proc/"+strconv.FormatUint(uint64(thread), 10)+"/status", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(fd)
	var head [512]byte
	n, err := unix.Read(fd, head[:])
	if err != nil {
		return 0, false
	}
	// A process that has just been reaped shows these as 0.
	reaped := bytes.Contains(head[:n], []byte("\nTgid:\t0\n"))
	_, rest, _ := bytes.Cut(head[:n], []byte("\nPPid:\t"))
	digits, _, _ := bytes.Cut(rest, []byte("\n"))
	number, err := strconv.ParseUint(string(digits), 10, 32)
	return uint32(number), err == nil && !reaped
}

// visible reports whether /proc shows the process, under the number that the kernel tells us.
func visible(process uint32) bool {
	self, _ := os.Readlink("/proc/self")
	_, alive := parentOf(process)
	return alive && self == strconv.Itoa(os.Getpid())
}
