package point

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Flags are what the kernel enforces of a mount's settings.
type Flags struct{ ReadOnly, NoExec, NoSymFollow bool }

// FlagsAt returns those of the topmost mount at dir.
func FlagsAt(dir string) (Flags, error) {
	mount, err := Top(dir)
	if mount == nil {
		return Flags{}, cmp.Or(err, fmt.Errorf("%s is not mounted", dir))
	}
	options := strings.Split(mount.Options+","+mount.VFSOptions, ",")
	return Flags{slices.Contains(options, "ro"), slices.Contains(options, "noexec"), slices.Contains(options, "nosymfollow")}, nil
}

// SetFlags changes the mount at dir. For anyone but root the error is fs.ErrPermission.
func SetFlags(dir string, to Flags) error {
	flags := uintptr(unix.MS_REMOUNT | unix.MS_NOSUID | unix.MS_NODEV)
	if to.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	if to.NoExec {
		flags |= unix.MS_NOEXEC
	}
	if to.NoSymFollow {
		flags |= unix.MS_NOSYMFOLLOW
	}
	err := unix.Mount("", dir, "", flags, "")
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("it is %w: files are open for writing, or removed and still open; close them (fuser -vm lists the programs)", ErrBusy)
	}
	return err
}
