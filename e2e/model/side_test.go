package model_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// slots is how many files may be open, and how many mapped, at once.
const slots = 3

// side is one of the two folders that get the same steps: the mount's, or the local one that is its model.
type side struct {
	root  string
	files [slots]*openFile
	maps  [slots][]byte
	// random gives the bytes to write. Both sides draw the same ones.
	random *rand.ChaCha8
}

type openFile struct {
	fd    int
	inode uint64
}

func newSide(root string) *side { return &side{root: root, random: rand.NewChaCha8([32]byte{})} }

func (s *side) path(name string) string { return filepath.Join(s.root, name) }

// fd is -1 for an empty slot, which gives EBADF on both sides.
func (s *side) fd(slot int) int {
	if s.files[slot] == nil {
		return -1
	}
	return s.files[slot].fd
}

func (s *side) bytes(size int) []byte {
	data := make([]byte, size)
	_, _ = s.random.Read(data)
	return data
}

func (s *side) close(slot int) error {
	if s.files[slot] == nil {
		return nil
	}
	defer func() { s.files[slot] = nil }()
	return unix.Close(s.fd(slot))
}

func (s *side) unmap(slot int) error {
	if s.maps[slot] == nil {
		return nil
	}
	defer func() { s.maps[slot] = nil }()
	return unix.Munmap(s.maps[slot])
}

func (s *side) closeAll() (err error) {
	for slot := range slots {
		err = errors.Join(err, s.close(slot), s.unmap(slot))
	}
	return err
}

// digest stands for content in results and messages.
func digest(data []byte) string {
	return fmt.Sprintf("%d bytes, CRC %08x", len(data), crc32.ChecksumIEEE(data))
}

// describeTime tells apart the times that a step has set, which are long ago, from the clock's, which differ.
func describeTime(t unix.Timespec) string {
	if when := time.Unix(t.Unix()); time.Since(when).Abs() > 24*time.Hour {
		return when.UTC().Format(time.RFC3339Nano)
	}
	return "recent"
}

// describe leaves out what filesystems differ in: a folder's size, links and time, and a symlink's time.
func describe(st *unix.Stat_t) string {
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		return fmt.Sprintf("folder %o", st.Mode&0o7777)
	case unix.S_IFLNK:
		return fmt.Sprintf("symlink of %d bytes", st.Size)
	default:
		return fmt.Sprintf("file %o, %d bytes, %d links, time %s", st.Mode, st.Size, st.Nlink, describeTime(st.Mtim))
	}
}

// storedXattrs leaves out the live properties that a mount shows as attributes.
func storedXattrs(path string) (string, error) {
	buffer := make([]byte, 4096)
	n, err := unix.Listxattr(path, buffer)
	if err != nil {
		return "", err
	}
	listed := strings.Split(string(buffer[:n]), "\x00")
	var found []string
	for _, name := range xattrNames() {
		if slices.Contains(listed, name) {
			if n, err = unix.Getxattr(path, name, buffer); err != nil {
				return "", err
			}
			found = append(found, fmt.Sprintf("%s=%x", name, buffer[:n]))
		}
	}
	return strings.Join(found, " "), nil
}

// entry is one name in a tree.
type entry struct {
	name string
	mode os.FileMode
}

// walk lists everything below root, parents first, by name.
func walk(root string) ([]entry, error) {
	var entries []entry
	err := filepath.WalkDir(root, func(path string, d os.DirEntry, err error) error {
		if err == nil && path != root {
			entries = append(entries, entry{path[len(root)+1:], d.Type()})
		}
		return err
	})
	return entries, err
}

// snapshot is everything that a program can learn about a tree, one name a line.
func snapshot(root string) (string, error) {
	entries, err := walk(root)
	var text strings.Builder
	for _, e := range entries {
		path := filepath.Join(root, e.name)
		var st unix.Stat_t
		statErr := unix.Lstat(path, &st)
		content, contentErr := contentOf(path, e.mode)
		var xattrs string
		var xattrErr error
		if e.mode&os.ModeSymlink == 0 {
			xattrs, xattrErr = storedXattrs(path)
		}
		fmt.Fprintf(&text, "%s: %s; %s; %s\n", e.name, describe(&st), content, xattrs)
		err = errors.Join(err, statErr, contentErr, xattrErr)
	}
	return text.String(), err
}

func contentOf(path string, mode os.FileMode) (string, error) {
	switch {
	case mode.IsDir():
		return "folder", nil
	case mode&os.ModeSymlink != 0:
		return os.Readlink(path)
	}
	data, err := os.ReadFile(path)
	return digest(data), err
}

// storedTree is the names and content below root as a plain server holds them. What the model has
// as a symlink is a small file there, whose content is not compared.
func storedTree(root, model string) (string, error) {
	entries, err := walk(root)
	var text strings.Builder
	for _, e := range entries {
		content, contentErr := contentOf(filepath.Join(root, e.name), e.mode)
		if _, err := os.Readlink(filepath.Join(model, e.name)); err == nil && !e.mode.IsDir() {
			content = "symlink"
		}
		fmt.Fprintf(&text, "%s: %s\n", e.name, content)
		err = errors.Join(err, contentErr)
	}
	return text.String(), err
}
