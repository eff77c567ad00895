package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// These tests show that guesses get from the kernel to the server and back.
// How much the guesses save is tested in internal/fs/prefetch.

func awaitRequests(t *testing.T, faulty *proxy.Faulty, method string, paths ...string) {
	t.Helper()
	for _, path := range paths {
		testenv.Eventually(t, method+" "+path, func() bool { return len(faulty.Requests(proxy.Is(method, path))) > 0 })
	}
}

// startWithOldFiles serves files that are old enough to be told from their next version.
func startWithOldFiles(t *testing.T, size int, paths ...string) *testserver.Server {
	t.Helper()
	srv := startEmbedded(t)
	for _, path := range paths {
		srv.Put(t, path, noise(size, 1))
		check(t, os.Chtimes(srv.Local(path), longAgo, longAgo))
	}
	return srv
}

func numbered(format string, count int) (paths []string) {
	for i := range count {
		paths = append(paths, fmt.Sprintf(format, i))
	}
	return paths
}

func TestFilesOfAMiBAreFetchedAheadWhole(t *testing.T) {
	t.Parallel()
	photos := numbered("photos/%d", 6)
	m, faulty := faultyMount(t, startWithOldFiles(t, mib, photos...), noRefresh)
	m.Sh(`cat "$@" >/dev/null`, photos[:4]...)
	testenv.Eventually(t, "the other files are fetched", func() bool {
		return replyBytes(faulty.Requests(proxy.Is(http.MethodGet, photos[4:]...))) == 2*mib
	})
	faulty.Reset()
	wantContent(t, m.Path(photos[5]), noise(mib, 1))
	wantAtMost(t, 0, faulty.Requests(proxy.Is(http.MethodGet)))
}

func TestFileThatWasFetchedAheadIsNotServedOnceChanged(t *testing.T) {
	t.Parallel()
	files := numbered("dir/%d", 6)
	srv := startWithOldFiles(t, 100, files...)
	m, faulty := faultyMount(t, srv, "file_refresh=0.2")
	m.Sh(`cat "$@" >/dev/null`, files[:4]...)
	testenv.Eventually(t, "the last file is fetched", func() bool { return replyBytes(faulty.Requests(proxy.Is(http.MethodGet, files[5]))) == 100 })
	srv.Put(t, files[5], noise(100, 2))
	outlastQuickRefresh()
	wantContent(t, m.Path(files[5]), noise(100, 2))
}

func TestStaleAncestorsAreAskedTogether(t *testing.T) {
	t.Parallel()
	const path = "a/b/c/d/file"
	m, faulty := faultyMount(t, startWithOldFiles(t, 100, path), quickRefresh)
	m.Sh("cat " + path)
	awaitSilence(t, faulty)
	outlastQuickRefresh()
	faulty.Reset()
	gate := holdAt(t, faulty, proxy.Is("PROPFIND", ""), proxy.HoldRequest)
	startScript(t, m, "cat "+path)
	awaitRequests(t, faulty, "PROPFIND", "a", "a/b", "a/b/c", "a/b/c/d")
	gate.Open()
}

func TestThreeFilesOrStatsFetchNothingMore(t *testing.T) {
	t.Parallel()
	files := numbered("dir/%02d", 20)
	m, faulty := faultyMount(t, startWithOldFiles(t, 100, files...), noRefresh)
	m.Sh(`stat dir/*; find . -size +1; cat "$@"`, files[:3]...)
	awaitSilence(t, faulty)
	wantAtMost(t, 3, faulty.Requests(proxy.Is(http.MethodGet)))
}

func TestPrefetchCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	files := slices.Concat(numbered("top/a/%d", 8), numbered("top/%d/file", 8))
	srv := startWithOldFiles(t, 100, files...)
	writeFile(t, srv.Local("large"), "")
	check(t, os.Truncate(srv.Local("large"), 1<<30))
	check(t, os.Chtimes(srv.Local("large"), longAgo, longAgo))
	m, faulty := faultyMount(t, srv, noRefresh, "prefetch=0")
	m.Sh(`ls top top/0 top/1 top/2 top/a; cat "$@"`, files[:5]...)
	awaitSilence(t, faulty)
	wantAtMost(t, 5+5, faulty.Requests(func(r proxy.Request) bool { return strings.HasPrefix(r.Path, "top") }))

	// Without the page cache, the kernel adds no reads of its own.
	faulty.Reset()
	m.Sh("dd if=large of=/dev/null iflag=direct bs=128k count=8")
	awaitSilence(t, faulty)
	wantFetchedAtMost(t, mib, faulty)
}
