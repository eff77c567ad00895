package model_test

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// step is one operation. Its text is the Go call that makes it, so a failing run can be pasted into a named test.
type step struct {
	text string
	do   func(*side) (result string, err error)
}

// action is a step whose only result is its error.
func action(text string, do func(*side) error) step {
	return step{text, func(s *side) (string, error) { return "", do(s) }}
}

func mkdir(name string, mode uint32) step {
	return action(fmt.Sprintf("mkdir(%q, %O)", name, mode), func(s *side) error { return unix.Mkdir(s.path(name), mode) })
}

func rmdir(name string) step {
	return action(fmt.Sprintf("rmdir(%q)", name), func(s *side) error { return unix.Rmdir(s.path(name)) })
}

func unlink(name string) step {
	return action(fmt.Sprintf("unlink(%q)", name), func(s *side) error { return unix.Unlink(s.path(name)) })
}

func rename(from, to string) step {
	return action(fmt.Sprintf("rename(%q, %q)", from, to), func(s *side) error { return unix.Rename(s.path(from), s.path(to)) })
}

func renameNoReplace(from, to string) step {
	return action(fmt.Sprintf("renameNoReplace(%q, %q)", from, to), func(s *side) error {
		return unix.Renameat2(unix.AT_FDCWD, s.path(from), unix.AT_FDCWD, s.path(to), unix.RENAME_NOREPLACE)
	})
}

func symlink(target, name string) step {
	return action(fmt.Sprintf("symlink(%q, %q)", target, name), func(s *side) error { return unix.Symlink(target, s.path(name)) })
}

func readlink(name string) step {
	return step{fmt.Sprintf("readlink(%q)", name), func(s *side) (string, error) { return os.Readlink(s.path(name)) }}
}

func lstat(name string) step {
	return step{fmt.Sprintf("lstat(%q)", name), func(s *side) (string, error) {
		var st unix.Stat_t
		err := unix.Lstat(s.path(name), &st)
		return describe(&st), err
	}}
}

func readdir(name string) step {
	return step{fmt.Sprintf("readdir(%q)", name), func(s *side) (string, error) {
		entries, err := os.ReadDir(s.path(name))
		var names []string
		for _, e := range entries {
			names = append(names, e.Type().String()[:1]+e.Name())
		}
		return strings.Join(names, " "), err
	}}
}

func readFile(name string) step {
	return step{fmt.Sprintf("readFile(%q)", name), func(s *side) (string, error) {
		data, err := os.ReadFile(s.path(name))
		return digest(data), err
	}}
}

func writeFile(name string, size int) step {
	return action(fmt.Sprintf("writeFile(%q, %d)", name, size), func(s *side) error {
		return os.WriteFile(s.path(name), s.bytes(size), 0o644)
	})
}

// copyFile uses copy_file_range, as cp does.
func copyFile(from, to string) step {
	return action(fmt.Sprintf("copyFile(%q, %q)", from, to), func(s *side) error {
		in, err := os.Open(s.path(from))
		if err != nil {
			return err
		}
		defer in.Close()
		out, err := os.Create(s.path(to))
		if err != nil {
			return err
		}
		_, err = out.ReadFrom(in)
		return errors.Join(err, out.Close())
	})
}

// truncate sets the time itself if the size stays, because POSIX leaves open whether it changes then.
func truncate(name string, size int64) step {
	return action(fmt.Sprintf("truncate(%q, %d)", name, size), func(s *side) error {
		before, statErr := os.Stat(s.path(name))
		err := unix.Truncate(s.path(name), size)
		if err == nil && statErr == nil && before.Size() == size {
			err = unix.Utimes(s.path(name), nil)
		}
		return err
	})
}

// chmod keeps folders usable by their owner, so that the test needs no root.
func chmod(name string, mode uint32) step {
	return action(fmt.Sprintf("chmod(%q, %O)", name, mode), func(s *side) error {
		if info, err := os.Stat(s.path(name)); err == nil && info.IsDir() {
			return unix.Chmod(s.path(name), mode|0o700)
		}
		return unix.Chmod(s.path(name), mode)
	})
}

func utimes(name string, nanoseconds int64) step {
	return step{fmt.Sprintf("utimes(%q, %d)", name, nanoseconds), func(s *side) (string, error) {
		when := unix.NsecToTimespec(nanoseconds)
		if err := unix.UtimesNano(s.path(name), []unix.Timespec{when, when}); err != nil {
			return "", err
		}
		var st unix.Stat_t
		err := unix.Stat(s.path(name), &st)
		return describeTime(st.Mtim), err
	}}
}

func xattrNames() []string { return []string{"user.k", "user.<é &:"} }

func setxattr(name, attribute string, size, flags int) step {
	return action(fmt.Sprintf("setxattr(%q, %q, %d, %d)", name, attribute, size, flags), func(s *side) error {
		return unix.Setxattr(s.path(name), attribute, s.bytes(size), flags)
	})
}

func removexattr(name, attribute string) step {
	return action(fmt.Sprintf("removexattr(%q, %q)", name, attribute), func(s *side) error {
		return unix.Removexattr(s.path(name), attribute)
	})
}

func xattrs(name string) step {
	return step{fmt.Sprintf("xattrs(%q)", name), func(s *side) (string, error) { return storedXattrs(s.path(name)) }}
}

func wholeTree() step {
	return step{"wholeTree()", func(s *side) (string, error) { return snapshot(s.root) }}
}
