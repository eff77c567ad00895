package e2e

import (
	"bytes"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// These are failures that must not be taken for more, or for less, than they say.

func TestShorterVersionSavedDuringAnOutageIsNotTakenForOurBrokenUpload(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "notes.txt", "one two")
		m, faulty := faultyMount(t, srv, "use_locks=0", "timeout=2")
		f := openFile(t, m.Path("notes.txt"), os.O_WRONLY|os.O_APPEND)
		_, err := f.WriteString(" three")
		check(t, err)
		faulty.SetDown(true)
		wantErrno(t, f.Close(), syscall.EIO)
		srv.Put(t, "notes.txt", "one")
		faulty.SetDown(false)
		awaitEmptyBacklog(t, m)
		wantOutput(t, m.Davfs("sync", m.Dir), 1, "conflict")
		wantBothVersions(t, m, "one", "one two three")
	})
}

func awaitEmptyBacklog(t *testing.T, m *testmount.Mount) {
	t.Helper()
	testenv.Eventually(t, "the backlog is delivered", func() bool { return mountReport(t, m).Backlog.Changes == 0 })
}

func TestThrottledMkdirStaysExclusive(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, slowRefresh...)
	m.Sh("ls")
	srv.Mkdir(t, "lock")
	faulty.Inject(proxy.Is("MKCOL"), 1, proxy.Refuse(http.StatusTooManyRequests, 0))
	wantErrno(t, os.Mkdir(m.Path("lock"), 0o755), syscall.EEXIST)
}

func TestCaptivePortalLeavesTheQueueAlone(t *testing.T) {
	t.Parallel()
	for name, portal := range map[string]http.HandlerFunc{
		"form":    loginForm,
		"refusal": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "old", "content")
			front, captive := behindPortal(t, srv, portal)
			m := testmount.New(t, front, append([]string{"writeback", "timeout=2"}, slowRefresh...)...).Allow("cannot deliver", "away|unreachable")
			m.Sh("ls")
			captive.Store(true)
			m.Sh("mkdir d; echo new > d/f; rm old")
			wantOutput(t, m.Davfs("sync", m.Dir), 1, "unreachable")
			captive.Store(false)
			awaitEmptyBacklog(t, m)
			wantCleanFinish(t, m, testserver.Tree{"d/": "", "d/f": "new\n"})
		})
	}
}

func TestFolderWhoseMembersCannotBeShownIsNotRemoved(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/unshowable", "precious")
	m := testmount.New(t, srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			reply := httptest.NewRecorder()
			next.ServeHTTP(reply, r)
			maps.Copy(w.Header(), reply.Header())
			w.WriteHeader(reply.Code)
			_, _ = w.Write(bytes.ReplaceAll(reply.Body.Bytes(), []byte("unshowable"), []byte("un%2Fwable")))
		})
	}))
	wantEqual(t, "what the folder shows", m.Sh("ls d"), "")
	m.ExpectLog("entries that cannot be shown")
	wantErrno(t, syscall.Rmdir(m.Path("d")), syscall.ENOTEMPTY)
	wantStored(t, srv, "d/unshowable", "precious")
}

func TestRetryingAllLeavesUnclosedContentOut(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "whole")
	m, _ := faultyMount(t, srv)
	writeAt(t, openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC), 0, "half")
	m.Kill()
	m.Remount()
	wantOutput(t, m.Davfs("recover", "retry", m.Dir, "--all"), 1, "unfinished")
	wantStored(t, srv, "f", "whole")
}
