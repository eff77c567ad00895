package point

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// answerLimit is far more than a running daemon needs for a question that it answers by itself.
const answerLimit = 2 * time.Second

type health int

const (
	alive health = iota
	// disconnected is the usual state after a daemon has died.
	disconnected
	// stuck means that the daemon was killed while it used its own mount. The kernel keeps it, with
	// its hold on the state folder, until it answers itself.
	stuck
)

func healthOf(dir string) health {
	answer := make(chan error, 1)
	go func() {
		// The kernel always passes this on, and asks for no attributes first.
		_, err := unix.Lgetxattr(dir, "security.davfs", nil)
		answer <- err
	}()
	select {
	case err := <-answer:
		if errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED) {
			return disconnected
		}
	case <-time.After(answerLimit):
		if mount, _ := Top(dir); mount != nil && abandoned(mount) {
			return stuck
		}
	}
	return alive
}

// Dead reports whether the daemon of the mount at dir has gone, or was killed and cannot exit.
func Dead(dir string) bool { return healthOf(dir) != alive }

// Clear removes a mount that is [Dead], and lets its daemon exit.
func Clear(dir string) error { return remove(dir, healthOf(dir)) }

func remove(dir string, state health) error {
	if state == stuck {
		if err := Disconnect(dir); err != nil {
			return fmt.Errorf("the daemon of %s was killed but cannot exit (%w); have root run umount -ifl on that folder", dir, err)
		}
		if mounted, err := Mounted(dir); err != nil || !mounted {
			return err
		}
	}
	return Unmount(dir, true)
}

func clearDeadMount(dir string) error {
	for {
		if mounted, err := Mounted(dir); err != nil || !mounted {
			return err
		}
		state := healthOf(dir)
		if state == alive {
			return fmt.Errorf("%s is already mounted; run davfs umount on it first, or choose another folder", dir)
		}
		if err := remove(dir, state); err != nil {
			return err
		}
	}
}

// Disconnect fails every call on the mount at dir, also those that are waiting. For root it
// unmounts too. Other users can do it only where the FUSE control file system is mounted.
func Disconnect(dir string) error {
	mount, err := Top(dir)
	if err != nil || mount == nil {
		return err
	}
	if unix.Unmount(dir, unix.UMOUNT_NOFOLLOW|unix.MNT_FORCE|unix.MNT_DETACH) == nil {
		ForgetHelper(dir)
		return nil
	}
	abort, err := os.OpenFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", connectionOf(mount)), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer abort.Close()
	_, err = abort.WriteString("1")
	return err
}

// connectionOf is the number that the kernel gives the mount's connection: its own form of the device number.
func connectionOf(mount *mountinfo.Info) int { return mount.Major<<20 | mount.Minor }
