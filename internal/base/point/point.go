// Package point looks after a mount point: whether it can be used, what is mounted on it, and
// taking that away. Paths are real paths.
package point

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const mountType = "fuse.davfs"

// ErrBusy means that a program is using the mount.
var ErrBusy = errors.New("in use")

// Mounted reports whether the topmost mount at dir, a real path, is a davfs mount.
func Mounted(dir string) (bool, error) {
	top, err := Top(dir)
	return top != nil && top.FSType == mountType, err
}

// Top returns the topmost mount at dir. It is nil if there is none.
func Top(dir string) (top *mountinfo.Info, err error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	if err != nil {
		return nil, fmt.Errorf("cannot read the mount table: %w; mount /proc", err)
	}
	if len(mounts) > 0 {
		top = mounts[len(mounts)-1]
	}
	return top, nil
}

// Within reports whether path is dir or lies below it.
func Within(dir, path string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}

// Prepare clears a mount whose daemon has died, and checks that this user can mount there.
func Prepare(dir string, allowOther bool) error {
	if err := clearDeadMount(dir); err != nil {
		return err
	}
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the mount point %s does not exist; create it with mkdir", dir)
	case errors.Is(err, unix.ENOTCONN):
		return fmt.Errorf("%s is a dead mount of another program; remove it with fusermount3 -u", dir)
	case err != nil:
		return fmt.Errorf("cannot use the mount point: %w; choose a folder of your own", err)
	case !info.IsDir():
		return fmt.Errorf("the mount point %s is not a folder; choose an empty folder", dir)
	}
	if os.Geteuid() != 0 && unix.Access(dir, unix.W_OK) != nil {
		return fmt.Errorf("you may not write to the mount point %s; have it made yours with chown, or choose another", dir)
	}
	return CheckFUSE(allowOther)
}

// CheckFUSE reports what this machine lacks for a mount by this user.
func CheckFUSE(allowOther bool) error {
	if err := checkDevice(); err != nil || os.Geteuid() == 0 {
		return err
	}
	if allowOther && !usersMayAllowOther() {
		return errors.New("allow_other is not open to ordinary users here; add the line user_allow_other to /etc/fuse.conf, or mount as root")
	}
	_, err := fusermount()
	return err
}

func checkDevice() error {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	switch {
	case err == nil:
		return device.Close()
	case errors.Is(err, fs.ErrPermission):
		return errors.New("no permission to open /dev/fuse; have its mode set to 666, or start the container with --device /dev/fuse")
	}
	return errors.New("/dev/fuse is missing; run modprobe fuse, or start the container with --device /dev/fuse --cap-add SYS_ADMIN")
}

func usersMayAllowOther() bool {
	conf, err := os.ReadFile("/etc/fuse.conf")
	if errors.Is(err, fs.ErrPermission) {
		return true // fusermount3 can read it, and will judge.
	}
	return slices.ContainsFunc(strings.Split(string(conf), "\n"), func(line string) bool {
		return strings.HasPrefix(strings.TrimSpace(line), "user_allow_other")
	})
}

func fusermount() (string, error) {
	// mount(8) may leave PATH empty.
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can do without it; install the fuse3 package")
}

// Unmount removes the mount at dir without waiting for its daemon.
// If lazy, programs that are using the mount keep it until they let go.
func Unmount(dir string, lazy bool) error {
	return unmount(dir, lazy, func() error {
		path, err := fusermount()
		if err != nil {
			return err
		}
		args := []string{"-u"}
		if lazy {
			args = append(args, "-z")
		}
		return runUnmounter(exec.Command(path, append(args, "--", dir)...))
	})
}

// unmount falls back on asUser if the kernel wants root.
func unmount(dir string, lazy bool, asUser func() error) error {
	flags := unix.UMOUNT_NOFOLLOW
	if lazy {
		flags |= unix.MNT_DETACH
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EPERM) {
		err = asUser()
	}
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is %w; leave it and close its files (fuser -vm lists the programs), or use --lazy", dir, ErrBusy)
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", dir, err)
	}
	ForgetHelper(dir)
	return nil
}

func runUnmounter(cmd *exec.Cmd) error {
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	out, err := cmd.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case strings.Contains(string(out), unix.EBUSY.Error()[1:]), strings.Contains(string(out), "target is busy"):
		return unix.EBUSY
	}
	// Not wrapped, or its exit status would become ours.
	return fmt.Errorf("%s (%s)", strings.TrimSpace(string(out)), err.Error())
}
