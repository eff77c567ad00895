// Package testenv is what tests need from the machine: programs, scratch
// folders, child processes that cannot outlive them, and waiting on conditions.
package testenv

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// StrictVariable set to 1 makes a test fail where it would skip for want of
// a server, a program or a privilege.
const StrictVariable = "DAVFS_TEST_STRICT"

// Patience bounds every wait. It is far above what a busy machine needs, as
// reaching it means a failure.
const Patience = 45 * time.Second

// ErrUnavailable marks an error that comes from something the machine lacks.
var ErrUnavailable = errors.New("not available on this machine")

// Check ends the test if err is not nil: by skipping it for [ErrUnavailable]
// outside strict mode, else by failing it.
func Check(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, ErrUnavailable) && os.Getenv(StrictVariable) != "1" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// Find returns the path of a program. It also looks in the sbin folders, which
// an ordinary user's PATH leaves out.
func Find(program string) (string, error) {
	for _, candidate := range []string{program, filepath.Join("/usr/sbin", program), filepath.Join("/sbin", program)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s: %w", program, ErrUnavailable)
}

// Need ends the test, as [Check] does, unless all the programs are installed.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		_, err := Find(program)
		Check(t, err)
	}
}

// NeedRoot ends the test, as [Check] does, unless it runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Check(t, fmt.Errorf("root: %w", ErrUnavailable))
	}
}

// Slow skips the test under -short.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is slow, so -short leaves it out")
	}
}

// Main is the body of a TestMain whose tests mostly wait. Under -short, more run at once than there are processors.
func Main(m *testing.M) int {
	if flag.Parse(); testing.Short() {
		if err := flag.Set("test.parallel", "8"); err != nil {
			panic(err)
		}
	}
	return m.Run()
}

// MakeDir makes a scratch folder with a short path that every user can enter.
func MakeDir() (string, error) {
	dir, err := os.MkdirTemp("", "davfs-test-")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

// Dir is [MakeDir] for a test, which removes the folder when it ends.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := MakeDir()
	Check(t, err)
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// SmallDisk mounts a tmpfs of the given size until the test ends. It needs root.
func SmallDisk(t testing.TB, bytes int64) string {
	t.Helper()
	dir := Dir(t)
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", bytes)); err != nil {
		Check(t, fmt.Errorf("mounting a tmpfs (%w): %w", err, ErrUnavailable))
	}
	t.Cleanup(func() {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// Poll calls attempt until it returns nil, and returns its last error once
// [Patience] has run out.
func Poll(attempt func() error) error {
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := attempt()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// Eventually fails the test unless condition comes true within [Patience].
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	Check(t, Poll(func() error {
		if condition() {
			return nil
		}
		return fmt.Errorf("gave up waiting until %s", what)
	}))
}
