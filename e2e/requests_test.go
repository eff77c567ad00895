package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// awaitSilence returns once no request has arrived for a while. That nothing more is coming can
// only be seen by waiting; on a slow machine this sees too few requests, never too many.
func awaitSilence(t *testing.T, faulty *proxy.Faulty) {
	t.Helper()
	testenv.Eventually(t, "the requests stop", func() bool {
		before := len(faulty.Requests(proxy.Any))
		time.Sleep(400 * time.Millisecond)
		return len(faulty.Requests(proxy.Any)) == before
	})
}

func wantAtMost(t *testing.T, most int, requests []proxy.Request) {
	t.Helper()
	if len(requests) > most {
		t.Fatalf("%d requests, want at most %d: %v", len(requests), most, requests[:min(len(requests), 40)])
	}
}

func replyBytes(requests []proxy.Request) (bytes int64) {
	for _, r := range requests {
		bytes += r.ReplyBytes
	}
	return bytes
}

func wantFetchedAtMost(t *testing.T, most int64, faulty *proxy.Faulty) {
	t.Helper()
	if fetched := replyBytes(faulty.Requests(proxy.Is("GET"))); fetched > most {
		t.Fatalf("%d bytes were fetched, want at most %d", fetched, most)
	}
}

// belowTop leaves out requests for the mount's root, whose number depends on how long a test takes.
func belowTop(r proxy.Request) bool { return r.Path != "" }

// startWithFolders serves top/d0 and so on, each with f0 and so on.
func startWithFolders(t *testing.T, folders, files, size int) *testserver.Server {
	t.Helper()
	srv := startEmbedded(t)
	for i := range folders {
		dir := srv.Local(fmt.Sprint("top/d", i))
		check(t, os.MkdirAll(dir, 0o755))
		for j := range files {
			writeFile(t, filepath.Join(dir, fmt.Sprint("f", j)), noise(size, byte(j)))
		}
	}
	return srv
}

// headOfFile bounds what opening a file and reading its start may fetch.
const headOfFile = 256 * kib

// noRefresh keeps revalidation out of a count.
const noRefresh = "file_refresh=600,dir_refresh=600"

func TestOneLsTriggersNoCrawl(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startWithFolders(t, 20, 5, 100), noRefresh)
	m.Sh("ls -l top")
	awaitSilence(t, faulty)
	wantAtMost(t, 1, faulty.Requests(belowTop))
}

func TestOneCatTriggersNoCrawl(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startWithFolders(t, 20, 20, 100), noRefresh)
	m.Sh("cat top/d0/f0")
	awaitSilence(t, faulty)
	wantAtMost(t, 2, faulty.Requests(func(r proxy.Request) bool { return belowTop(r) && r.Method != http.MethodGet }))
	wantAtMost(t, 1, faulty.Requests(proxy.Is("GET")))
}

func TestWalkAsksForEachThingOnce(t *testing.T) {
	t.Parallel()
	m, faulty := acquaintedMount(t, startWithFolders(t, 20, 10, 100), noRefresh)
	m.Sh("find top -size +1k")
	awaitSilence(t, faulty)
	wantAtMost(t, 21, faulty.Requests(belowTop))
	m.Sh("grep -r x top || true")
	awaitSilence(t, faulty)
	wantAtMost(t, 21+200, faulty.Requests(belowTop))
}

func TestSpeculationStopsWithTheProgram(t *testing.T) {
	t.Parallel()
	t.Run("listings", func(t *testing.T) {
		t.Parallel()
		m, faulty := faultyMount(t, startWithFolders(t, 1000, 0, 0), noRefresh)
		m.Sh("ls top top/d0 top/d1 top/d10 top/d100")
		awaitSilence(t, faulty)
		wantAtMost(t, 300, faulty.Requests(belowTop))
	})
	t.Run("small files", func(t *testing.T) {
		t.Parallel()
		m, faulty := acquaintedMount(t, startWithFolders(t, 1, 1000, 100), noRefresh)
		m.Sh("cd top/d0; cat f0 f1 f10 f100")
		awaitSilence(t, faulty)
		wantAtMost(t, 300, faulty.Requests(belowTop))
	})
	t.Run("read-ahead", func(t *testing.T) {
		t.Parallel()
		srv := startEmbedded(t)
		writeFile(t, srv.Local("f"), "")
		check(t, os.Truncate(srv.Local("f"), 10<<30))
		m, faulty := faultyMount(t, srv)
		for _, c := range []struct{ read, most int64 }{{1, headOfFile}, {mib, 32 * mib}} {
			m.Sh("head -c $1 f > /dev/null", fmt.Sprint(c.read))
			awaitSilence(t, faulty)
			wantFetchedAtMost(t, c.most, faulty)
		}
	})
}

func TestSpeculationDelaysNoCall(t *testing.T) {
	t.Parallel()
	srv := startWithFolders(t, 1, 100, 100)
	srv.Put(t, "wanted", "content")
	m, faulty := acquaintedMount(t, srv, noRefresh, "max_conns=4", "timeout=600")
	// Every download that the programs below do not ask for hangs.
	asked := proxy.Is("GET", "wanted", "top/d0/f0", "top/d0/f1", "top/d0/f10", "top/d0/f11")
	gate := holdAt(t, faulty, func(r proxy.Request) bool { return r.Method == http.MethodGet && !asked(r) }, proxy.HoldRequest)
	m.Sh("ls top/d0; cd top/d0; cat f0 f1 f10 f11")
	awaitGate(t, gate)
	awaitSilence(t, faulty)
	wantEqual(t, "output", m.Sh("cat wanted; echo saved > new; cat new"), "contentsaved\n")
}

// busyWork is reading, listing and writing from many programs at once.
const busyWork = `for i in $(seq 0 19); do (cat top/d$i/* > top/all$i) & pids="$pids $!"; done; for pid in $pids; do wait $pid; done`

func TestConnectionsAreLimited(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		option            string
		allowed, wantPeak int
	}{
		"by default":        {"rw", 0, 16},
		"by max_conns":      {"max_conns=4", 0, 4},
		"by the server, 10": {"rw", 10, 10},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startWithFolders(t, 20, 5, 4*kib)
			target, err := url.Parse(srv.URL)
			check(t, err)
			link, err := proxy.NewLink(target.Host, proxy.LinkOptions{RTT: proxy.Far().RTT, MaxConns: c.allowed})
			check(t, err)
			t.Cleanup(link.Close)
			m := testmount.New(t, srv.At("http://"+link.Addr()+"/"), c.option)
			m.Sh(busyWork)
			wantEqual(t, "size of a result", len(srv.Get(t, "top/all19")), 20*kib)
			// A client that did not hold back would be refused about as often as it asks, some 200 times.
			if conns := link.Conns(); conns.Peak > c.wantPeak || conns.Refused > 60 {
				t.Errorf("connections: %+v, want at most %d at once", conns, c.wantPeak)
			}
		})
	}
}

func TestThrottlingServerCausesNoError(t *testing.T) {
	t.Parallel()
	var active, refused atomic.Int64
	srv := startWithFolders(t, 20, 5, 4*kib).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer active.Add(-1)
			if active.Add(1) > 4 {
				refused.Add(1)
				w.WriteHeader(http.StatusTooManyRequests)
				return
			}
			time.Sleep(10 * time.Millisecond) // the server's work, during which requests pile up
			next.ServeHTTP(w, r)
		})
	})
	testmount.New(t, srv).Sh(busyWork)
	if refused.Load() > 100 {
		t.Errorf("%d requests were refused, so the mount does not hold back", refused.Load())
	}
}

func TestUnchangedContentIsFetchedOnce(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	content := noise(3*mib, 1)
	srv.Put(t, "read", content)
	m, faulty := acquaintedMount(t, srv, quickRefresh)
	wantContent(t, m.Path("read"), content)
	wantEqual(t, "bytes fetched", replyBytes(faulty.Requests(proxy.Is("GET"))), 3*mib)
	writeFile(t, m.Path("written"), content)

	faulty.Reset()
	for _, between := range []func(){outlastQuickRefresh, func() { m.Unmount(); m.Remount() }} {
		between()
		wantTree(t, testserver.ReadTree(t, m.Dir), testserver.Tree{"read": content, "written": content})
		wantAtMost(t, 0, faulty.Requests(proxy.Is("GET")))
	}

	m.Unmount()
	srv.Put(t, "read", noise(3*mib, 2))
	m.Remount()
	wantContent(t, m.Path("read"), noise(3*mib, 2))
}

func TestKernelKeepsPagesAcrossReopen(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	content := noise(8*mib, 1)
	srv.Put(t, "f", content)
	// The mount's own cache is too small to be what answers.
	m, faulty := acquaintedMount(t, srv, quickRefresh, "cache_size=1M")
	wantContent(t, m.Path("f"), content)
	outlastQuickRefresh()
	faulty.Reset()
	wantContent(t, m.Path("f"), content)
	wantFetchedAtMost(t, headOfFile, faulty)
}

func TestCopyWithinTheMountIsOneCOPY(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		content := noise(8*mib, 1)
		srv.Put(t, "f", content)
		m, faulty := acquaintedMount(t, srv, mode)
		if !regexp.MustCompile(`coreutils\) (9|\d\d)\.`).MatchString(m.Try("cp --version").Stdout) {
			testenv.Check(t, fmt.Errorf("a cp that uses copy_file_range (coreutils 9): %w", testenv.ErrUnavailable))
		}
		m.Sh("cp f copy; davfs sync .")
		wantStored(t, srv, "copy", content)
		wantEqual(t, "COPY requests", len(faulty.Requests(proxy.Is("COPY"))), 1)
		wantAtMost(t, 0, faulty.Requests(proxy.Is("PUT")))
		wantFetchedAtMost(t, headOfFile, faulty)
	})
}

func TestHeldOutputIsNotUploadedForEachCommand(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := acquaintedMount(t, srv)
	m.Sh("exec > log; echo first; i=0; while [ $i -lt 1000 ]; do /bin/true; i=$((i+1)); done; echo last")
	wantStored(t, srv, "log", "first\nlast\n")
	wantAtMost(t, 2, faulty.Requests(proxy.Is("PUT")))
}
