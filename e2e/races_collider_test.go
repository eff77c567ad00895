package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	colliderVariable = "DAVFS_TEST_COLLIDER"
	// A collider prints these for the changes that were acknowledged.
	logged, counted = "logged ", "counted\n"
)

// collider is one of the programs that TestCollidingPrograms runs at once, on the same few names.
type collider struct {
	id, step int
	dir      string
	random   *rand.Rand
}

func record(program, step int) string { return fmt.Sprintf("<%02d %010d>\n", program, step) }

func runCollider(t *testing.T, job string) {
	var c collider
	var alone bool
	_, err := fmt.Sscanf(job, "%d %t %q", &c.id, &alone, &c.dir)
	check(t, err)
	c.random = rand.New(rand.NewPCG(uint64(c.id), 0))
	// The kernel repeats a call only once for a name that has changed under it, hence ESTALE.
	ofNames := []syscall.Errno{syscall.ENOENT, syscall.EEXIST, syscall.ENOTEMPTY, syscall.ESTALE}
	steps := []struct {
		name    string
		do      func() error
		mayFail []syscall.Errno
	}{
		{"overwrite", func() error { return c.edit(c.file(), os.O_WRONLY|os.O_TRUNC, c.write) }, ofNames},
		{"append", func() error { return c.edit(c.file(), os.O_WRONLY|os.O_APPEND, c.write) }, ofNames},
		{"fsync", func() error { return c.edit(c.file(), os.O_RDWR, c.write, (*os.File).Sync, c.write) }, ofNames},
		{"flock", func() error { return c.edit(c.file(), os.O_RDWR, lockExclusively, c.write) }, ofNames},
		{"mmap", func() error { return c.edit(c.file(), os.O_RDWR, c.write, c.writeMapped) }, ofNames},
		{"rename while open", func() error { return c.edit(c.file(), os.O_RDWR, c.write, c.renameOpen, c.write) }, ofNames},
		{"read", func() error { _, err := os.ReadFile(c.file()); return err }, ofNames},
		{"list", func() error { _, err := os.ReadDir(c.folder()); return err }, ofNames},
		{"chmod", func() error { return os.Chmod(c.file(), 0o600|os.FileMode(c.step%2)<<6) }, ofNames},
		{"rename", func() error { return unix.Rename(c.file(), c.file()) }, ofNames},
		{"unlink", func() error { return unix.Unlink(c.file()) }, ofNames},
		{"mkdir", func() error { return os.Mkdir(c.folder(), 0o755) }, ofNames},
		{"rmdir", func() error { return unix.Rmdir(c.folder()) }, ofNames},
		{"rename a folder", func() error { return unix.Rename(c.folder(), c.folder()) }, ofNames},
		{"replace", c.replace, nil},
		{"read what is replaced", c.readReplaced, nil},
		{"log", c.log, nil},
		{"count", c.count, nil},
	}
	for c.step = range *collisionSteps {
		step := steps[c.random.IntN(len(steps))]
		err := step.do()
		errno, _ := errors.AsType[syscall.Errno](err)
		if err != nil && !slices.Contains(step.mayFail, errno) && (alone || errno != syscall.EBUSY && errno != syscall.ESTALE) {
			t.Errorf("step %d, %s: %v", c.step, step.name, err)
		}
	}
}

func (c *collider) pick(names ...string) string {
	return filepath.Join(c.dir, names[c.random.IntN(len(names))])
}

func (c *collider) file() string   { return c.pick("a", "b", "c", "d/a", "e/a") }
func (c *collider) folder() string { return c.pick("d", "e") }

func (c *collider) edit(file string, flags int, edits ...func(*os.File) error) error {
	f, err := os.OpenFile(file, flags|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	for _, edit := range edits {
		if err == nil {
			err = edit(f)
		}
	}
	return errors.Join(err, f.Close())
}

func (c *collider) write(f *os.File) error {
	_, err := f.WriteString(record(c.id, c.step))
	return err
}

func (c *collider) renameOpen(f *os.File) error { return unix.Rename(f.Name(), c.file()) }

// writeMapped lets the kernel touch the page, which gives an error and not SIGBUS if the file has been cut short.
func (c *collider) writeMapped(f *os.File) error {
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(record(0, 0)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	zeros, err := os.Open("/dev/zero")
	if err == nil {
		defer zeros.Close()
		if _, err = zeros.Read(mapped); errors.Is(err, syscall.EFAULT) {
			err = nil
		}
	}
	return errors.Join(err, unix.Munmap(mapped))
}

func lockExclusively(f *os.File) error {
	for {
		if err := unix.Flock(int(f.Fd()), unix.LOCK_EX); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

func (c *collider) replace() error {
	temporary := filepath.Join(c.dir, fmt.Sprint("new", c.id))
	if err := c.edit(temporary, os.O_WRONLY|os.O_TRUNC, c.write, c.write); err != nil {
		return err
	}
	return unix.Rename(temporary, filepath.Join(c.dir, "replaced"))
}

func (c *collider) readReplaced() error {
	content, err := os.ReadFile(filepath.Join(c.dir, "replaced"))
	first, second, _ := strings.Cut(string(content), "\n")
	if err == nil && string(content) != record(0, 0) && second != first+"\n" {
		return fmt.Errorf("read %q, which nobody wrote", content)
	}
	return err
}

func (c *collider) log() error {
	err := c.edit(filepath.Join(c.dir, "log"), os.O_WRONLY|os.O_APPEND, c.write)
	if err == nil {
		fmt.Print(logged + record(c.id, c.step))
	}
	return err
}

// count makes a file one byte longer by reading and rewriting it, under a lock on another.
func (c *collider) count() error {
	return c.edit(filepath.Join(c.dir, "lock"), os.O_RDONLY, lockExclusively, func(*os.File) error {
		counter := filepath.Join(c.dir, "counter")
		content, err := os.ReadFile(counter)
		if err == nil {
			err = os.WriteFile(counter, append(content, '+'), 0o644)
		}
		if err == nil {
			fmt.Print(counted)
		}
		return err
	})
}
