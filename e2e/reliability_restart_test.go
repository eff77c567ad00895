package e2e

import (
	"os"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestShutdownDeliversWhileAProgramStillReads(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	film := noise(8*mib, 1)
	srv.Put(t, "film", film)
	m, faulty := faultyMount(t, srv, "writeback")
	playing := openFile(t, m.Path("film"), os.O_RDONLY)
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	writeFile(t, m.Path("notes"), "text")
	m.Daemon().Signal(syscall.SIGTERM)
	m.ExpectLog("ending while programs still use the mount")
	for off := int64(0); off < 8*mib; off += mib {
		wantBytes(t, "the film", readAt(t, playing, off, kib), film[off:off+kib])
	}
	gate.Open()
	wantEqual(t, "the daemon's exit status", m.Wait(), 0)
	wantStored(t, srv, "notes", "text")
}

func TestQueuedChangesShowAtOnceAfterACrash(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	for _, name := range []string{"d/edited", "moved", "removed"} {
		srv.Put(t, name, "old\n")
	}
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdAt(t, faulty, changesServer, proxy.HoldRequest)
	m.Sh("echo edit > d/edited; mkdir made; echo new > made/new; chmod 600 made/new; mv moved made; rm removed")
	m.Kill()
	m.Remount()
	const shown = "edit\nnew\n600\nd\nmade\nmoved\nnew\n"
	wantEqual(t, "what the mount shows", m.Sh("cat d/edited made/new; stat -c %a made/new; ls; ls made"), shown)
	m.Sh("echo more >> made/new")
	testenv.Eventually(t, "the changes are on their way", gate.Reached)
	gate.Open()
	wantCleanFinish(t, m, testserver.Tree{"d/": "", "d/edited": "edit\n", "made/": "", "made/new": "new\nmore\n", "made/moved": "old\n"})
}
