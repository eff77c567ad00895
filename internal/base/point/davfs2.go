package point

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
)

// Davfs2Source returns the URL of the topmost mount at dir if davfs2 made that, and otherwise "".
func Davfs2Source(dir string) string {
	top, _ := Top(dir)
	if top == nil || top.FSType != "fuse" {
		return ""
	}
	// The URL is as it was typed, and may lack a scheme.
	if strings.HasPrefix(top.Source, "http://") || strings.HasPrefix(top.Source, "https://") || Davfs2Process(dir) != 0 {
		return top.Source
	}
	return ""
}

// Davfs2Process returns the id of davfs2's daemon for dir, or 0 if none is running. After an
// unmount it goes on for as long as it has files to upload.
func Davfs2Process(dir string) int {
	text, _ := os.ReadFile("/run/mount.davfs/" + strings.ReplaceAll(strings.TrimPrefix(dir, "/"), "/", "-") + ".pid")
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	process := fmt.Sprintf("/proc/%d", pid)
	// The file outlasts a daemon that is killed.
	if name, _ := os.ReadFile(process + "/comm"); string(name) != "mount.davfs\n" || pid == os.Getpid() || readTask(process).state == "Z" {
		return 0
	}
	return pid
}

// UnmountDavfs2 is [Unmount] for a mount of davfs2. That is root's in the kernel's eyes even
// if a user made it, so for a user it takes umount(8), which goes by fstab.
func UnmountDavfs2(dir string, lazy bool) error {
	return unmount(dir, lazy, func() error {
		args := []string{"--internal-only"}
		if lazy {
			args = append(args, "--lazy")
		}
		return runUnmounter(exec.Command("/bin/umount", append(args, "--", dir)...))
	})
}
