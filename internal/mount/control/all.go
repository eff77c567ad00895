package control

import (
	"iter"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// distinctMounts lists our mounts that pass a test. One that is bound in several places counts once.
func distinctMounts(wanted func(*mountinfo.Info) bool) (mountTable, error) {
	table, err := readMounts()
	var ours mountTable
	for _, mount := range table {
		if mount.FSType == fsType && table.holding(mount.Mountpoint) == mount && wanted(mount) && !ours.hasDeviceOf(mount) {
			ours = append(ours, mount)
		}
	}
	return ours, err
}

func controllable(mount *mountinfo.Info) bool {
	return mayControl(uint32(os.Geteuid()), ownerOf(mount))
}

// usable reports whether this user may have saved files in a mount. Only its daemon knows whom it is for.
func usable(mount *mountinfo.Info) bool {
	return controllable(mount) || slices.Contains(strings.Split(mount.VFSOptions, ","), "allow_other")
}

func (t mountTable) hasDeviceOf(mount *mountinfo.Info) bool {
	return slices.ContainsFunc(t, func(other *mountinfo.Info) bool { return other.Major == mount.Major && other.Minor == mount.Minor })
}

// Dirs lists the mount points that this user may control.
func Dirs() ([]string, error) {
	mounts, err := distinctMounts(controllable)
	var dirs []string
	for _, mount := range mounts {
		dirs = append(dirs, mount.Mountpoint)
	}
	return dirs, err
}

// UnaskedError is a mount that All could not ask.
type UnaskedError struct {
	Dir string
	// Foreign means that another user has mounted it.
	Foreign bool
	Cause   error
}

func (e *UnaskedError) Error() string { return e.Dir + ": " + e.Cause.Error() }

func (e *UnaskedError) Unwrap() error { return e.Cause }

// All connects to every mount that this user may have used. They come in the order in which they
// answer, so one that does not holds up no other.
func All() iter.Seq2[*Client, error] {
	type answer struct {
		client *Client
		err    error
	}
	return func(yield func(*Client, error) bool) {
		mounts, err := distinctMounts(usable)
		if err != nil {
			yield(nil, err)
			return
		}
		answers := make(chan answer, len(mounts))
		for _, mount := range mounts {
			go func() {
				client, err := connect(mount)
				if err != nil && !unmountedSince(mount) {
					answers <- answer{err: &UnaskedError{mount.Mountpoint, !controllable(mount), err}}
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
