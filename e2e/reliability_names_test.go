package e2e

import (
	"os"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// slowRefresh keeps the mount from noticing another client's save by itself.
var slowRefresh = []string{"file_refresh=600", "dir_refresh=600"}

func TestRemovingAFileThatChangedUnseenIsRefusedOnce(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "notes.txt", "base")
		m := testmount.New(t, srv, slowRefresh...)
		wantContent(t, m.Path("notes.txt"), "base")
		srv.Put(t, "notes.txt", "their version")
		wantErrno(t, syscall.Unlink(m.Path("notes.txt")), syscall.ESTALE)
		wantStored(t, srv, "notes.txt", "their version")
		check(t, syscall.Unlink(m.Path("notes.txt")))
		wantTree(t, srv.Tree(t), testserver.Tree{})
	})
}

func TestRenamingOverAFileThatChangedUnseenKeepsBothVersions(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "notes.txt", "base")
		m := testmount.New(t, srv, slowRefresh...).Allow("conflict", "no working locks")
		wantContent(t, m.Path("notes.txt"), "base")
		writeFile(t, m.Path("temp"), "ours")
		srv.Put(t, "notes.txt", "their version")
		wantErrno(t, os.Rename(m.Path("temp"), m.Path("notes.txt")), syscall.ESTALE)
		check(t, os.Remove(m.Path("temp"))) // as an editor does
		wantBothVersions(t, m, "their version", "ours")
	})
}

func TestFileRemovedUnderAnEditIsMadeAgain(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "notes.txt", "base")
		m := testmount.New(t, srv, "use_locks=0")
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY)
		writeAt(t, f, 4, " and more")
		srv.Delete(t, "notes.txt")
		check(t, f.Close())
		wantTree(t, srv.Tree(t), testserver.Tree{"notes.txt": "base and more"})
	})
}
