package control

import (
	"fmt"
	"iter"
	"os"
	"slices"

	"github.com/moby/sys/mountinfo"
)

// controllable lists the mounts that this user may control. One that is bound in several places counts once.
func controllable() (mountTable, error) {
	table, err := readMounts()
	var ours mountTable
	for _, mount := range table {
		if mount.FSType == fsType && table.holding(mount.Mountpoint) == mount &&
			mayControl(uint32(os.Geteuid()), ownerOf(mount)) && !ours.hasDeviceOf(mount) {
			ours = append(ours, mount)
		}
	}
	return ours, err
}

func (t mountTable) hasDeviceOf(mount *mountinfo.Info) bool {
	return slices.ContainsFunc(t, func(other *mountinfo.Info) bool { return other.Major == mount.Major && other.Minor == mount.Minor })
}

// Dirs lists the mount points that this user may control.
func Dirs() ([]string, error) {
	mounts, err := controllable()
	var dirs []string
	for _, mount := range mounts {
		dirs = append(dirs, mount.Mountpoint)
	}
	return dirs, err
}

// All connects to every mount that this user may control. They come in the order in which they
// answer, so one that does not holds up no other.
func All() iter.Seq2[*Client, error] {
	type answer struct {
		client *Client
		err    error
	}
	return func(yield func(*Client, error) bool) {
		mounts, err := controllable()
		if err != nil {
			yield(nil, err)
			return
		}
		answers := make(chan answer, len(mounts))
		for _, mount := range mounts {
			go func() {
				client, err := connect(mount)
				if err != nil && !unmountedSince(mount) {
					answers <- answer{err: fmt.Errorf("%s: %w", mount.Mountpoint, err)}
				} else {
					answers <- answer{client: client}
				}
			}()
		}
		for range mounts {
			if a := <-answers; (a.client != nil || a.err != nil) && !yield(a.client, a.err) {
				return
			}
		}
	}
}

func unmountedSince(mount *mountinfo.Info) bool {
	table, err := readMounts()
	return err == nil && !table.hasDeviceOf(mount)
}
