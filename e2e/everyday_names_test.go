package e2e

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testserver"
)

func foldersAreMadeAndRemoved(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"file": "x"})
	check(t, os.MkdirAll(a.path("outer/inner"), 0o755))
	a.want(t, testserver.Tree{"file": "x", "outer/": "", "outer/inner/": ""})

	wantErrno(t, unix.Mkdir(a.path("outer"), 0o755), syscall.EEXIST)
	wantErrno(t, unix.Mkdir(a.path("file"), 0o755), syscall.EEXIST)
	wantErrno(t, unix.Mkdir(a.path("no/parent"), 0o755), syscall.ENOENT)
	wantErrno(t, unix.Rmdir(a.path("outer")), syscall.ENOTEMPTY)
	wantErrno(t, unix.Rmdir(a.path("file")), syscall.ENOTDIR)
	wantErrno(t, unix.Unlink(a.path("outer")), syscall.EISDIR)
	wantErrno(t, unix.Unlink(a.path("missing")), syscall.ENOENT)

	check(t, unix.Rmdir(a.path("outer/inner")))
	check(t, unix.Rmdir(a.path("outer")))
	check(t, unix.Unlink(a.path("file")))
	// A name may come back as the other type.
	check(t, unix.Mkdir(a.path("file"), 0o755))
	writeFile(t, a.path("outer"), "a file now")
	a.want(t, testserver.Tree{"file/": "", "outer": "a file now"})
}

func renameMovesAndReplaces(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"a": "A", "b": "BB", "c": "CCC", "dir/member": "M", "vacant/": ""})
	check(t, unix.Rename(a.path("a"), a.path("dir/a")))
	check(t, unix.Rename(a.path("b"), a.path("c")))
	check(t, renameNoReplace(a.path("c"), a.path("d")))
	check(t, unix.Rename(a.path("dir"), a.path("moved")))
	a.want(t, testserver.Tree{"d": "BB", "moved/": "", "moved/a": "A", "moved/member": "M", "vacant/": ""})
	check(t, unix.Rename(a.path("moved"), a.path("vacant")))
	a.want(t, testserver.Tree{"d": "BB", "vacant/": "", "vacant/a": "A", "vacant/member": "M"})
}

func renameNoReplace(from, to string) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
}

func renameRefusesWhatPOSIXRefuses(t *testing.T, a area) {
	tree := testserver.Tree{"a": "A", "b": "B", "empty/": "", "full/": "", "full/member": "M"}
	a.seed(t, tree)
	wantErrno(t, renameNoReplace(a.path("a"), a.path("b")), syscall.EEXIST)
	wantErrno(t, unix.Rename(a.path("empty"), a.path("full")), syscall.ENOTEMPTY)
	wantErrno(t, unix.Rename(a.path("a"), a.path("empty")), syscall.EISDIR)
	wantErrno(t, unix.Rename(a.path("empty"), a.path("a")), syscall.ENOTDIR)
	wantErrno(t, unix.Rename(a.path("missing"), a.path("a")), syscall.ENOENT)
	wantErrno(t, unix.Renameat2(unix.AT_FDCWD, a.path("a"), unix.AT_FDCWD, a.path("b"), unix.RENAME_EXCHANGE), syscall.EINVAL)
	a.want(t, tree)
}

// DELETE and MOVE would take the new member with them, and the mount's listing
// still says that there is none.
func folderFilledByAnotherIsNotRemoved(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"removed/": "", "replaced/": "", "source/": ""})
	for _, folder := range []string{"removed", "replaced"} {
		wantEqual(t, "listing", listNames(t, a.path(folder)), "")
		a.srv.Put(t, a.remote(folder+"/theirs"), "precious")
	}
	removeErr, replaceErr := unix.Rmdir(a.path("removed")), unix.Rename(a.path("source"), a.path("replaced"))
	if a.writeback() && (removeErr == nil || replaceErr == nil) {
		// A call that returned before the server was asked leaves the failure to sync.
		a.m.Allow(`removed|replaced`)
		a.sh(t, `! davfs sync .`)
	} else {
		wantErrno(t, removeErr, syscall.ENOTEMPTY)
		wantErrno(t, replaceErr, syscall.ENOTEMPTY)
	}
	wantStored(t, a.srv, a.remote("removed/theirs"), "precious")
	wantStored(t, a.srv, a.remote("replaced/theirs"), "precious")
}

func tempFileIsRenamedIntoPlace(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"doc": "draft 0"})
	for _, content := range []string{"draft 1", "draft 2", "the last draft"} {
		f := openFile(t, a.path("doc.tmp"), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
		writeAt(t, f, 0, content)
		check(t, f.Sync())
		check(t, f.Close())
		check(t, os.Rename(a.path("doc.tmp"), a.path("doc")))
		a.want(t, testserver.Tree{"doc": content})
	}
}

func openFileFollowsRenames(t *testing.T, a area) {
	a.seed(t, testserver.Tree{"dir/first": "0000"})
	f := openFile(t, a.path("dir/first"), os.O_RDWR)
	writeAt(t, f, 0, "1")
	check(t, os.Rename(a.path("dir/first"), a.path("dir/second")))
	writeAt(t, f, 1, "2")
	check(t, os.Rename(a.path("dir"), a.path("elsewhere")))
	writeAt(t, f, 2, "3")
	check(t, f.Close())
	a.want(t, testserver.Tree{"elsewhere/": "", "elsewhere/second": "1230"})
}

func namesArriveAsTyped(t *testing.T, a area) {
	names := []string{
		"with space", " lead", "100%", "%25", "a%2Fb", "#?+&;:=@", `<"'>`, "[x] (y) {z}", "tilde~,$!*",
		"日本語", "עברית", "🙂", "caf\u00e9", "cafe\u0301", strings.Repeat("n", 200),
	}
	if a.srv.Traits.ComposesNames {
		names = slices.DeleteFunc(names, func(name string) bool { return name == "cafe\u0301" })
	}
	// badNamesAreRefused has the characters that are replaced here.
	holdable := func(name string) string {
		for _, character := range a.srv.Traits.BadInNames {
			name = strings.ReplaceAll(name, string(character), "_")
		}
		return name
	}
	ours := holdable("our #%?/")
	tree := testserver.Tree{}
	for i := range names {
		names[i] = holdable(names[i])
	}
	for _, name := range names {
		tree["theirs/"+name] = name
	}
	a.seed(t, tree)
	tree["theirs/"], tree[ours] = "", ""
	check(t, os.Mkdir(a.path(ours), 0o755))
	for _, name := range names {
		// Through a rename, so that the name travels in Destination too.
		writeFile(t, a.path(name), name)
		check(t, os.Rename(a.path(name), a.path(ours+name)))
		tree[ours+name] = name
	}
	a.want(t, tree)
}
