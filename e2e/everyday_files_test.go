package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// sampleTree returns a small source tree on the local disk, and what is in it.
func sampleTree(t *testing.T) (string, testserver.Tree) {
	t.Helper()
	dir := t.TempDir()
	check(t, os.MkdirAll(filepath.Join(dir, "src/deep/er"), 0o755))
	check(t, os.Mkdir(filepath.Join(dir, "empty folder"), 0o755))
	for name, size := range map[string]int{
		"empty": 0, "one": 1, ".hidden": 30, "src/page": 4096, "src/odd.c": 4097, "src/deep/er/large.bin": mib + 17,
	} {
		writeFile(t, filepath.Join(dir, name), noise(size, byte(size)))
	}
	return dir, testserver.ReadTree(t, dir)
}

func copiedTreeIsOnTheServer(t *testing.T, a area) {
	a.seed(t, nil)
	source, tree := sampleTree(t)
	a.sh(t, `cp -r "$1"/. .`, source)
	a.want(t, tree)
	a.sh(t, `rm -r src empty* one .hidden`)
	a.want(t, nil)
}

func serverFilesAreListedAndRead(t *testing.T, a area) {
	large := noise(mib+5, 1)
	tree := testserver.Tree{"large": large, "small": "hello", "empty": "", "sub/": "", "sub/inner": "inside"}
	a.seed(t, tree)
	wantEqual(t, "listing", listNames(t, a.path("")), "empty large small sub")
	wantEqual(t, "size", statFile(t, a.path("large")).Size, int64(len(large)))
	wantEqual(t, "type of a folder", statFile(t, a.path("sub")).Mode&syscall.S_IFMT, syscall.S_IFDIR)
	_, err := os.Stat(a.path("missing"))
	wantErrno(t, err, syscall.ENOENT)

	f := openFile(t, a.path("large"), os.O_RDONLY)
	for _, offset := range []int{700_001, 3, mib - 2, len(large)} {
		wantBytes(t, fmt.Sprint("bytes at ", offset), readAt(t, f, int64(offset), 100), large[offset:min(offset+100, len(large))])
	}
	a.want(t, tree)
}

func openFlagsMeanWhatTheyDoLocally(t *testing.T, a area) {
	cases := []struct {
		name   string
		flags  int
		exists bool
		errno  syscall.Errno
		want   string // after writing "new"
	}{
		{"write", os.O_WRONLY, true, 0, "new content"},
		{"read-write", os.O_RDWR, true, 0, "new content"},
		{"append", os.O_WRONLY | os.O_APPEND, true, 0, "old contentnew"},
		{"read-append", os.O_RDWR | os.O_APPEND, true, 0, "old contentnew"},
		{"truncate", os.O_WRONLY | os.O_TRUNC, true, 0, "new"},
		{"truncate-append", os.O_RDWR | os.O_TRUNC | os.O_APPEND, true, 0, "new"},
		{"create-existing", os.O_WRONLY | os.O_CREATE, true, 0, "new content"},
		{"create", os.O_RDWR | os.O_CREATE, false, 0, "new"},
		{"create-append", os.O_WRONLY | os.O_CREATE | os.O_APPEND, false, 0, "new"},
		{"exclusive", os.O_WRONLY | os.O_CREATE | os.O_EXCL, false, 0, "new"},
		{"exclusive-existing", os.O_WRONLY | os.O_CREATE | os.O_EXCL, true, syscall.EEXIST, ""},
		{"missing", os.O_RDWR | os.O_TRUNC, false, syscall.ENOENT, ""},
		{"no-folder/create", os.O_WRONLY | os.O_CREATE, false, syscall.ENOENT, ""},
	}
	tree := testserver.Tree{}
	for _, c := range cases {
		if c.exists {
			tree[c.name] = "old content"
		}
	}
	a.seed(t, tree)
	for _, c := range cases {
		if c.errno != 0 {
			wantErrno(t, tryOpen(a.path(c.name), c.flags), c.errno)
			continue
		}
		f := openFile(t, a.path(c.name), c.flags)
		_, err := f.WriteString("new")
		check(t, err)
		if c.flags&os.O_RDWR != 0 {
			wantBytes(t, c.name+" read back", readAt(t, f, 0, 100), c.want)
		}
		check(t, f.Close())
		tree[c.name] = c.want
	}
	a.want(t, tree)
}

func writesLandAtAnyOffset(t *testing.T, a area) {
	old := noise(300*kib, 2)
	a.seed(t, testserver.Tree{"f": old})
	f := openFile(t, a.path("f"), os.O_RDWR)
	writeAt(t, f, 200_000, "middle")
	writeAt(t, f, 0, "start")
	writeAt(t, f, int64(len(old))+5000, "past the end")
	want := "start" + old[5:200_000] + "middle" + old[200_006:] + strings.Repeat("\x00", 5000) + "past the end"
	wantBytes(t, "around a write", readAt(t, f, 199_990, 30), want[199_990:200_020])
	check(t, f.Close())
	a.want(t, testserver.Tree{"f": want})
}

func truncateShrinksAndGrows(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"shrunk": "0123456789", "grown": "01", "emptied": "gone", "both": "0123456789"})
	check(t, os.Truncate(a.path("shrunk"), 4))
	check(t, os.Truncate(a.path("grown"), 5))
	check(t, os.Truncate(a.path("emptied"), 0))
	f := openFile(t, a.path("both"), os.O_RDWR)
	check(t, f.Truncate(2))
	check(t, f.Truncate(4))
	check(t, f.Sync())
	check(t, f.Close())
	a.want(t, testserver.Tree{"shrunk": "0123", "grown": "01\x00\x00\x00", "emptied": "", "both": "01\x00\x00"})
}

func fsyncPublishesAnOpenFile(t *testing.T, a area) {
	a.seed(t, nil)
	f := openFile(t, a.path("log"), os.O_WRONLY|os.O_CREATE)
	content := ""
	for _, line := range []string{"first\n", "second\n"} {
		writeAt(t, f, int64(len(content)), line)
		content += line
		check(t, f.Sync())
		wantStored(t, a.srv, a.remote("log"), content)
	}
	check(t, f.Close())
	check(t, openFile(t, a.path(""), os.O_RDONLY).Sync())
}

func quickSavesAllArrive(t *testing.T, a area) {
	a.seed(t, nil)
	for i := range 4 {
		content := fmt.Sprint("version ", i)
		writeFile(t, a.path("f"), content)
		a.want(t, testserver.Tree{"f": content})
	}
}

func fileOpenForWritingIsLocked(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"f": "old"})
	f := openFile(t, a.path("f"), os.O_WRONLY)
	if a.srv.Traits.Locks {
		wantEqual(t, "a second client's PUT", a.srv.Do(t, http.MethodPut, a.remote("f"), "intruder").Status, http.StatusLocked)
	}
	writeAt(t, f, 0, "new")
	check(t, f.Close())
	a.want(t, testserver.Tree{"f": "new"})
	testenv.Eventually(t, "a second client can write", func() bool {
		return a.srv.Do(t, http.MethodPut, a.remote("f"), "theirs now").OK()
	})
}
