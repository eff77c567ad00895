package e2e

import (
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestRenameByContentThatHurtsItsTargetKeepsTheContent(t *testing.T) {
	t.Parallel()
	srv := quirks.Named("MoveOverFileIsBad").Start(t)
	srv.Put(t, "doc", "old text")
	var full atomic.Bool
	full.Store(true)
	// As a server that writes in place, and whose disk fills.
	m := testmount.New(t, interceptPuts(t, srv, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !strings.HasSuffix(r.URL.Path, "/doc") || !full.Load() {
			next.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		srv.Put(t, "doc", "")
		w.WriteHeader(http.StatusInsufficientStorage)
	})).AllowServerTrouble()
	m.Sh(`! sed -i s/old/new/ doc`)
	wantTree(t, keptByPath(t, m), testserver.Tree{"doc": "new text"})
	full.Store(false)
	m.Sh(`davfs recover retry . --all`)
	wantTree(t, srv.Tree(t), testserver.Tree{"doc": "new text"})
}

func TestFolderRenameByContentIsFinishedAfterACrash(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	for _, name := range []string{"d/1", "d/2", "d/z/3"} {
		srv.Put(t, name, "was "+name)
	}
	m, faulty := faultyMount(t, srv, "writeback")
	faulty.Always(proxy.Is("MOVE"), proxy.Refuse(http.StatusNotImplemented, 0))
	gate := proxy.NewGate()
	held := faulty.Always(proxy.Is("DELETE", "d/z/3"), proxy.HoldRequest(gate))
	m.Sh(`mv d e`)
	awaitGate(t, gate)
	m.Kill()
	held.Remove()
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"e/": "", "e/1": "was d/1", "e/2": "was d/2", "e/z/": "", "e/z/3": "was d/z/3"})
}

// The first rename is made of a save, which the server alters, so what the mount knew of the file is void.
func TestRenameOverAFileThatTheServerAlteredIsNoConflict(t *testing.T) {
	t.Parallel()
	srv := quirks.Named("MoveOverFileIsBad", "StampsContent").Start(t)
	m := mountOdd(t, srv, "use_locks=0", "file_refresh=600", "dir_refresh=600")
	m.Sh(`printf old >doc; printf a >a; printf b >b; cat doc a b; mv a doc; mv b doc`)
	wantCleanFinish(t, m, testserver.Tree{"doc": "b (stamped) (stamped)"})
}
