package config

import (
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// Host is the part of the machine that configuration depends on.
type Host struct {
	UID, GID  uint32
	Home      string
	SystemDir string
	Getenv    func(string) string
}

// ThisHost describes the calling user on this machine.
func ThisHost() Host {
	home := os.Getenv("HOME")
	if home == "" {
		// mount(8) and systemd start helpers without HOME.
		if u, err := user.Current(); err == nil {
			home = u.HomeDir
		}
	}
	return Host{
		UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Home: home, SystemDir: "/etc/davfs2", Getenv: os.Getenv,
	}
}

// userFile is a path under ~/.davfs2, or empty for root, who uses only the system's files.
func (h Host) userFile(name string) string {
	if h.UID == 0 || h.Home == "" {
		return ""
	}
	return filepath.Join(h.Home, ".davfs2", name)
}

// absolute expands ~ and anchors the path, since the daemon does not keep the working directory.
func (h Host) absolute(path string) string {
	if path == "" {
		return ""
	}
	if rest, ok := strings.CutPrefix(path, "~"); ok {
		name, below, _ := strings.Cut(rest, "/")
		if name == "" {
			path = filepath.Join(h.Home, below)
		} else if u, err := user.Lookup(name); err == nil {
			path = filepath.Join(u.HomeDir, below)
		}
	}
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

// certificate finds a bare file name in the user's and then the system's certificate folder.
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
	return h.absolute(name)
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
