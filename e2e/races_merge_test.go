package e2e

import (
	"os"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestRaceNameStaysFreeWhileItsFirstRenameIsQueued(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "a", "old")
	m, faulty := faultyMount(t, srv, "writeback", quickRefresh)
	gate := holdNext(t, faulty, proxy.Is("MOVE"), proxy.HoldRequest)
	m.Sh("mv a x; printf new > a; mv a b")
	awaitGate(t, gate)
	awaitSilence(t, faulty)
	outlastQuickRefresh()
	outlastQuickRefresh() // and with it the pause in which b's save may be merged
	names := listNames(t, m.Dir)
	_, err := os.Stat(m.Path("a"))
	gate.Open()
	wantEqual(t, "names", names, "b x")
	wantEqual(t, "a is missing", os.IsNotExist(err), true)
	wantCleanFinish(t, m, testserver.Tree{"b": "new", "x": "old"})
}

func TestUnclosedContentIsKeptUnderItsLatestName(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/f", "old")
	m, _ := faultyMount(t, srv)
	writeAt(t, openFile(t, m.Path("d/f"), os.O_WRONLY), 0, "new")
	check(t, os.Rename(m.Path("d"), m.Path("e")))
	m.Kill()
	m.Remount()
	wantTree(t, keptByPath(t, m), testserver.Tree{"e/f": "new"})
}
