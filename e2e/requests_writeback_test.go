package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// saveTogether makes files whose uploads are all answered at once. The proxy then counts from there.
func saveTogether(t *testing.T, m *testmount.Mount, faulty *proxy.Faulty, dir string, count int) testserver.Tree {
	t.Helper()
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldReply)
	saved := testserver.Tree{}
	for i := range count {
		path := fmt.Sprint(dir, "/new", i)
		saved[path] = "content of " + path
		writeFile(t, m.Path(path), saved[path])
	}
	testenv.Eventually(t, "the server has answered them all", func() bool {
		return len(faulty.Requests(func(r proxy.Request) bool { return r.Method == http.MethodPut && r.Status != 0 })) == count
	})
	faulty.Reset()
	gate.Open()
	return saved
}

func TestWritebackChecksNewFilesWithOneListing(t *testing.T) {
	t.Parallel()
	const files = 12
	m, faulty := acquaintedMount(t, startEmbedded(t), "writeback")
	check(t, os.Mkdir(m.Path("d"), 0o755))
	want := saveTogether(t, m, faulty, "d", files)
	m.Sh("davfs sync .")
	wantAtMost(t, files-1, faulty.Requests(belowTop))
	want["d/"] = ""
	wantCleanFinish(t, m, want)
}

func TestWritebackDoesNotListALargeFolderToCheckAFewFiles(t *testing.T) {
	t.Parallel()
	m, faulty := acquaintedMount(t, startWithFolders(t, 1, 100, 1), "writeback")
	saveTogether(t, m, faulty, "top/d0", 3)
	m.Sh("davfs sync .")
	wantAtMost(t, 0, faulty.Requests(proxy.Is("PROPFIND", "top/d0")))
}

func TestWritebackFindsAShortFileAmongThoseCheckedTogether(t *testing.T) {
	t.Parallel()
	srv := interceptPuts(t, startEmbedded(t), func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.HasSuffix(r.URL.Path, "/new5") {
			r.ContentLength = 3
			r.Body = io.NopCloser(io.LimitReader(r.Body, r.ContentLength))
		}
		next.ServeHTTP(w, r)
	})
	m, faulty := acquaintedMount(t, srv, "writeback")
	check(t, os.Mkdir(m.Path("d"), 0o755))
	saved := saveTogether(t, m, faulty, "d", 12)
	wantOutput(t, m.Davfs("sync", m.Dir), 1)
	wantTree(t, keptByPath(t, m), testserver.Tree{"d/new5": saved["d/new5"]})
}

func TestWritebackChecksFilesSinglyIfTheListingFails(t *testing.T) {
	t.Parallel()
	m, faulty := acquaintedMount(t, startEmbedded(t), "writeback")
	check(t, os.Mkdir(m.Path("d"), 0o755))
	broken := faulty.Always(proxy.Is("PROPFIND", "d"), proxy.Refuse(http.StatusInternalServerError, 0))
	want := saveTogether(t, m, faulty, "d", 12)
	m.Sh("davfs sync .")
	broken.Remove()
	if broken.Fired() == 0 {
		t.Error("no listing was tried")
	}
	want["d/"] = ""
	wantCleanFinish(t, m, want)
}
