package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/davfs/davfs/internal/base/account"
)

// Host is the part of the machine that configuration depends on.
type Host struct {
	UID, GID  uint32
	Home      string
	SystemDir string
	Getenv    func(string) string

	// homeErr is why Home is empty.
	homeErr error
}

// ThisHost describes the calling user on this machine.
func ThisHost() Host {
	h := Host{
		UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Home: os.Getenv("HOME"), SystemDir: "/etc/davfs2", Getenv: os.Getenv,
	}
	if h.Home == "" {
		// mount(8) and systemd start helpers without HOME.
		me, err := account.Self()
		h.Home, h.homeErr = me.Home, err
	}
	return h
}

// userFile is a path under ~/.davfs2, or empty for root, who uses only the system's files.
func (h Host) userFile(name string) string {
	if h.UID == 0 || h.Home == "" {
		return ""
	}
	return filepath.Join(h.Home, ".davfs2", name)
}

// absolute expands ~ and anchors the path, since the daemon does not keep the working directory.
func (h Host) absolute(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	if rest, ok := strings.CutPrefix(path, "~"); ok {
		name, below, _ := strings.Cut(rest, "/")
		if name == "" {
			path = filepath.Join(h.Home, below)
		} else if u, err := account.UserNamed(name); err == nil {
			path = filepath.Join(u.Home, below)
		} else if !errors.Is(err, account.ErrUnknown) {
			return "", fmt.Errorf("cannot expand %s: %w; write the full path", path, err)
		}
	}
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return path, nil
}

// leadsTo reports whether a path from a file means dir, which is a real path.
func (h Host) leadsTo(path, dir string) bool {
	path, _ = h.absolute(path)
	return path != "" && RealPath(path) == dir
}

// certificate finds a bare file name in the user's and then the system's certificate folder.
// Any other name stays as it is.
func (h Host) certificate(name, folder string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	for _, dir := range []string{h.userFile(folder), filepath.Join(h.SystemDir, folder)} {
		if dir == "" {
			continue
		}
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return filepath.Join(dir, name)
		}
	}
	return name
}

// RealPath resolves the symbolic links of a path that need not exist. It reads links and asks
// for no attributes, so it also works on a mount whose daemon is dead.
func RealPath(path string) string {
	const maxLinks = 40
	if !filepath.IsAbs(path) {
		wd, _ := os.Getwd()
		path = wd + "/" + path
	}
	resolved, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil || links == maxLinks {
			resolved = next
			continue
		}
		links++
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved
}
