package point

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// abandoned tells, for a mount that does not answer, a killed daemon from a suspended one. A process
// that is exiting no longer shows its files, so the evidence is that some process cannot finish
// exiting, and that none that lives may be the daemon.
func abandoned(mount *mountinfo.Info) bool {
	processes, _ := filepath.Glob("/proc/[0-9]*")
	someoneIsStuck := false
	for _, process := range processes {
		threads, _ := filepath.Glob(process + "/task/*")
		if slices.ContainsFunc(threads, exiting) && readTask(process).ending {
			someoneIsStuck = true
		} else if mayServe(process, mount) {
			return false
		}
	}
	return someoneIsStuck
}

// task is what proc_pid_stat(5) says of a thread, or of a process's first one.
type task struct {
	state  string
	ending bool
}

func readTask(dir string) task {
	const (
		// Counted from the field after the command's name.
		flagsField, pendingField = 6, 28
		exitingFlag              = 0x4 // PF_EXITING
	)
	stat, _ := os.ReadFile(dir + "/stat")
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= pendingField {
		return task{}
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	pending, _ := strconv.ParseUint(fields[pendingField], 10, 64)
	return task{state: fields[0], ending: flags&exitingFlag != 0 || pending&(1<<(unix.SIGKILL-1)) != 0}
}

// exiting reports whether the thread waits for something on its way out.
func exiting(thread string) bool {
	t := readTask(thread)
	return t.ending && (t.state == "D" || t.state == "S")
}

// mayServe goes by the connection's number where the kernel shows it. Elsewhere any suspended FUSE daemon counts.
func mayServe(process string, mount *mountinfo.Info) bool {
	return slices.ContainsFunc(DeviceDescriptors(process), func(fd int) bool {
		info, _ := os.ReadFile(fmt.Sprintf("%s/fdinfo/%d", process, fd))
		if _, number, shown := strings.Cut(string(info), "fuse_connection:\t"); shown {
			return strings.HasPrefix(number, fmt.Sprintln(connectionOf(mount)))
		}
		return strings.EqualFold(readTask(process).state, "T")
	})
}

// DeviceDescriptors lists the descriptors for /dev/fuse of a process, given as its folder in /proc.
func DeviceDescriptors(process string) (descriptors []int) {
	entries, _ := os.ReadDir(process + "/fd")
	for _, entry := range entries {
		if target, _ := os.Readlink(process + "/fd/" + entry.Name()); target == "/dev/fuse" {
			fd, _ := strconv.Atoi(entry.Name())
			descriptors = append(descriptors, fd)
		}
	}
	return descriptors
}
