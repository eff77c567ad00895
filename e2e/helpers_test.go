package e2e

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testserver"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// quickRefresh shortens both refresh times, for tests that must outlast them.
const quickRefresh = "file_refresh=0.2,dir_refresh=0.2"

// outlastQuickRefresh sleeps until all that a quickRefresh mount knows is due
// to be checked again. The promise is about time, so no condition can stand in.
func outlastQuickRefresh() { time.Sleep(250 * time.Millisecond) }

func startEmbedded(t *testing.T) *testserver.Server {
	t.Helper()
	return testserver.Start(t, testserver.Embedded, testserver.Options{})
}

// onServers runs test in parallel on a new server of each kind, or on the one given by -server.
func onServers(t *testing.T, kinds []testserver.Kind, test func(*testing.T, *testserver.Server)) {
	t.Helper()
	t.Parallel()
	if *givenURL != "" {
		onGivenServer(t, kinds, test)
		return
	}
	for _, kind := range kinds {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, testserver.Start(t, kind, testserver.Options{}))
		})
	}
}

// kindsWhere returns the general-purpose servers whose traits pass a test.
func kindsWhere(wanted func(testserver.Traits) bool) []testserver.Kind {
	var kinds []testserver.Kind
	for _, kind := range testserver.Kinds() {
		if wanted(kind.Traits()) {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

func hasLocks(traits testserver.Traits) bool        { return traits.Locks }
func hasProperties(traits testserver.Traits) bool   { return traits.Properties }
func lacksProperties(traits testserver.Traits) bool { return !traits.Properties }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErrno(t testing.TB, err error, want syscall.Errno) {
	t.Helper()
	// Not errors.Is, to which EEXIST and ENOTEMPTY are both fs.ErrExist.
	if got, _ := errors.AsType[syscall.Errno](err); got != want {
		t.Fatalf("got error %v, want %s", err, unix.ErrnoName(want))
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// wantBytes is wantEqual for content that is too long to print.
func wantBytes(t testing.TB, what, got, want string) {
	t.Helper()
	wantTree(t, testserver.Tree{what: got}, testserver.Tree{what: want})
}

func wantTree(t testing.TB, got, want testserver.Tree) {
	t.Helper()
	if diff := got.Diff(want); diff != "" {
		t.Fatal(diff)
	}
}

// wantStored checks a file on the server, as a second client.
func wantStored(t testing.TB, srv *testserver.Server, path, content string) {
	t.Helper()
	wantBytes(t, path+" on the server", srv.Get(t, path), content)
}

// wantContent checks a file in a mount or on the local disk.
func wantContent(t testing.TB, file, content string) {
	t.Helper()
	wantBytes(t, file, readFile(t, file), content)
}

func writeFile(t testing.TB, file, content string) {
	t.Helper()
	check(t, os.WriteFile(file, []byte(content), 0o644))
}

func readFile(t testing.TB, file string) string {
	t.Helper()
	content, err := os.ReadFile(file)
	check(t, err)
	return string(content)
}

// openFile opens a file, and closes it when the test ends if the test has not.
func openFile(t testing.TB, file string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(file, flags, 0o644)
	check(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

// tryOpen returns the error of opening a file, and leaves nothing open.
func tryOpen(file string, flags int) error {
	f, err := os.OpenFile(file, flags, 0o644)
	if err != nil {
		return err
	}
	return f.Close()
}

func writeAt(t testing.TB, f *os.File, offset int64, content string) {
	t.Helper()
	_, err := f.WriteAt([]byte(content), offset)
	check(t, err)
}

// readAt returns up to size bytes; fewer only at the end of the file.
func readAt(t testing.TB, f *os.File, offset, size int64) string {
	t.Helper()
	content, err := io.ReadAll(io.NewSectionReader(f, offset, size))
	check(t, err)
	return string(content)
}

func statFile(t testing.TB, file string) unix.Stat_t {
	t.Helper()
	var stat unix.Stat_t
	if err := unix.Lstat(file, &stat); err != nil {
		t.Fatalf("lstat %s: %v", file, err)
	}
	return stat
}

// listNames returns a folder's names, sorted and joined by spaces.
func listNames(t testing.TB, dir string) string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return strings.Join(names, " ")
}

// noise returns bytes that depend only on the seed, and in which a misplaced
// range shows.
func noise(size int, seed byte) string {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(content) // it never fails
	return string(content)
}

// copyThroughKernel is copy for memory mapped from a mount. The page faults
// happen inside system calls, where they cannot stall the garbage collector
// and with it a server in this process.
func copyThroughKernel(t testing.TB, dst, src []byte) {
	t.Helper()
	fd, err := unix.MemfdCreate("copy", unix.MFD_CLOEXEC)
	check(t, err)
	defer unix.Close(fd)
	size := min(len(dst), len(src))
	written, err := unix.Pwrite(fd, src[:size], 0)
	check(t, err)
	read, err := unix.Pread(fd, dst[:size], 0)
	check(t, err)
	wantEqual(t, "mapped bytes copied", min(written, read), size)
}
