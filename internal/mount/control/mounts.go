package control

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	fsType      = "fuse.davfs"
	maxSymlinks = 40
)

// mountTable is the kernel's list.
type mountTable []*mountinfo.Info

func readMounts() (mountTable, error) { return mountinfo.GetMounts(nil) }

// holding returns the mount that an absolute path without symbolic links is on, if it is one of ours.
func (t mountTable) holding(path string) *mountinfo.Info {
	covering := map[int]*mountinfo.Info{}
	for _, mount := range t {
		if mount.Mountpoint == "/" || strings.HasPrefix(path+"/", mount.Mountpoint+"/") {
			covering[mount.ID] = mount
		}
	}
	// As the kernel does, go down from the top, into the first mount on the way: it hides any further on.
	var best *mountinfo.Info
	for {
		var next *mountinfo.Info
		for _, mount := range covering {
			top := covering[mount.Parent] == nil || mount.Parent == mount.ID
			onBest := best == nil && top || best != nil && !top && mount.Parent == best.ID
			if onBest && (next == nil || len(mount.Mountpoint) < len(next.Mountpoint)) {
				next = mount
			}
		}
		if next == nil {
			break
		}
		best = next
	}
	if best == nil || best.FSType != fsType {
		return nil
	}
	return best
}

// resolve makes a path absolute and follows its symbolic links. Inside our mounts it does so only
// if enter is set, since looking there waits for the server. The last element need not exist.
func (t mountTable) resolve(path string, enter bool) (string, error) {
	if path == "" {
		return "", unix.ENOENT
	}
	at := "/"
	if !filepath.IsAbs(path) {
		// os.Getwd would stat the folder.
		var err error
		if at, err = unix.Getwd(); err != nil {
			return "", fmt.Errorf("working directory: %w", err)
		}
	}
	rest, links := elements(path), 0
	for len(rest) > 0 {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		if !enter && t.holding(next) != nil {
			at = next
			continue
		}
		target, err := os.Readlink(next)
		switch {
		case errors.Is(err, unix.EINVAL), errors.Is(err, fs.ErrNotExist) && len(rest) == 0:
			at = next
		case err != nil:
			return "", errors.Unwrap(err)
		case links == maxSymlinks:
			return "", unix.ELOOP
		default:
			if links++; filepath.IsAbs(target) {
				at = "/"
			}
			rest = append(elements(target), rest...)
		}
	}
	return at, nil
}

func elements(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// ownerOf is the user who made a FUSE mount.
func ownerOf(mount *mountinfo.Info) uint32 {
	for option := range strings.SplitSeq(mount.VFSOptions, ",") {
		if value, ok := strings.CutPrefix(option, "user_id="); ok {
			uid, _ := strconv.ParseUint(value, 10, 32)
			return uint32(uid)
		}
	}
	return 0
}

func mayControl(uid, owner uint32) bool { return uid == 0 || uid == owner }

// Find connects to the mount that a path is on, without touching the mount.
func Find(path string) (*Client, error) {
	place, err := locate(path, "", false)
	return place.Client, err
}

// Source returns the URL of the mount that a path is on, even if its daemon is gone.
func Source(path string) (string, error) {
	mount, _, err := mountOf(path, "", false)
	if err != nil {
		return "", err
	}
	return mount.Source, nil
}

// MountPoint returns that of the mount that a path is on, or "" if it is none of ours.
func MountPoint(path string) string {
	if mount, _, err := mountOf(path, "", false); err == nil {
		return mount.Mountpoint
	}
	return ""
}

// Place is a name in a mount.
type Place struct {
	Client *Client
	// Path is relative to the mount's root, which is "".
	Path string
}

// Locate finds what a path leads to. It need not exist, but its folder must.
func Locate(path string) (Place, error) { return locate(path, "", true) }

// LocateAsWritten is Locate without a look inside the mount, so links there are not followed.
func LocateAsWritten(path string) (Place, error) { return locate(path, "", false) }

// LocateLink is Locate, except that a symbolic link at the end stands for itself.
func LocateLink(path string) (Place, error) {
	folder, name := filepath.Split(strings.TrimRight(path, "/"))
	if name == "" {
		return Locate(path)
	}
	return locate(folder+".", name, true)
}

func locate(path, lastName string, enter bool) (Place, error) {
	mount, inside, err := mountOf(path, lastName, enter)
	if err != nil {
		return Place{}, err
	}
	client, err := connect(mount)
	return Place{client, inside}, err
}

// mountOf resolves path, adds lastName, and splits the result into our mount and the path inside it.
func mountOf(path, lastName string, enter bool) (mount *mountinfo.Info, inside string, err error) {
	table, err := readMounts()
	if err != nil {
		return nil, "", err
	}
	resolved, err := table.resolve(path, enter)
	if errors.Is(err, unix.ENOTCONN) {
		err = ErrNoDaemon
	}
	if err != nil {
		return nil, "", err
	}
	resolved = filepath.Join(resolved, lastName)
	if mount = table.holding(resolved); mount == nil {
		return nil, "", ErrNotMounted
	}
	// Root is not "/" in a bind mount of a subfolder.
	return mount, filepath.Join(mount.Root, strings.TrimPrefix(resolved, mount.Mountpoint))[1:], nil
}
