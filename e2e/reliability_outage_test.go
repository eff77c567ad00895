package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// firstOfEach matches the first request of each method and path.
func firstOfEach(methods ...string) proxy.Match {
	seen := map[string]bool{}
	return func(r proxy.Request) bool {
		key := r.Method + " " + r.Path
		defer func() { seen[key] = true }()
		return !seen[key] && (len(methods) == 0 || slices.Contains(methods, r.Method))
	}
}

// everyKindOfChange needs the files of seedForEveryChange, and leaves afterEveryChange.
const everyKindOfChange = `
	mkdir made; echo new > made/new; echo edit >> edited; (set -C; echo only > exclusive)
	mv moved made/moved; mv replacer replaced; mv folder renamed; cp copied copy; chmod 600 copied
	rm removed; rmdir empty`

func seedForEveryChange(t *testing.T, srv *testserver.Server) {
	t.Helper()
	for _, name := range []string{"edited", "moved", "replacer", "replaced", "copied", "removed", "folder/inside"} {
		srv.Put(t, name, name)
	}
	srv.Mkdir(t, "empty")
}

func afterEveryChange() testserver.Tree {
	return testserver.Tree{
		"made/": "", "made/new": "new\n", "made/moved": "moved", "edited": "editededit\n", "exclusive": "only\n", "replaced": "replacer",
		"renamed/": "", "renamed/inside": "folder/inside", "copied": "copied", "copy": "copied",
	}
}

func TestPassingFaultsAreRetried(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]proxy.Fault{
		"dropped connection": proxy.CutRequest(2),
		"cut reply":          proxy.CutReply(2),
		"429":                proxy.Refuse(http.StatusTooManyRequests, 0),
		"500":                proxy.Refuse(http.StatusInternalServerError, 0),
		"503":                proxy.Refuse(http.StatusServiceUnavailable, 0),
		"504 after the work": proxy.ReplaceReply(http.StatusGatewayTimeout),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			seedForEveryChange(t, srv)
			m, faulty := faultyMount(t, srv)
			faulty.Always(firstOfEach(), fault)
			m.Sh(everyKindOfChange)
			wantCleanFinish(t, m, afterEveryChange())
		})
	}
}

func TestLostRepliesCauseNoFalseErrorOrConflict(t *testing.T) {
	methods := []string{"PUT", "MOVE", "DELETE", "MKCOL", "LOCK", "UNLOCK"}
	inEachSaveMode(t, func(t *testing.T, mode string) {
		for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Apache} {
			t.Run(string(kind), func(t *testing.T) {
				t.Parallel()
				srv := testserver.Start(t, kind, testserver.Options{})
				seedForEveryChange(t, srv)
				m, faulty := faultyMount(t, srv, mode)
				rules := map[string]*proxy.Rule{}
				for _, method := range methods {
					rules[method] = faulty.Always(firstOfEach(method), proxy.LoseReply())
				}
				faulty.Always(firstOfEach("COPY", "PROPPATCH"), proxy.LoseReply())
				m.Sh(everyKindOfChange)
				wantCleanFinish(t, m, afterEveryChange())
				for method, rule := range rules {
					if rule.Fired() == 0 {
						t.Errorf("no reply to %s was lost", method)
					}
				}
			})
		}
	})
}

func TestRetryAfterIsObeyed(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv)
	// The server is busy for a second, and says so. A client that listens is refused once.
	var busyUntil time.Time
	refusals := faulty.Always(func(r proxy.Request) bool {
		if r.Method == http.MethodPut && busyUntil.IsZero() {
			busyUntil = time.Now().Add(time.Second)
		}
		return r.Method == http.MethodPut && time.Now().Before(busyUntil)
	}, proxy.Refuse(http.StatusTooManyRequests, 1))
	writeFile(t, m.Path("f"), "patient")
	wantStored(t, srv, "f", "patient")
	wantEqual(t, "refusals", refusals.Fired(), 1)
}

func TestBrokenDownloadResumes(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	content := noise(2*mib, 1)
	srv.Put(t, "f", content)
	m, faulty := faultyMount(t, srv)
	// No reply is longer than this, so a download that began again each time would never end.
	const most = 100 * kib
	cuts := faulty.Always(func(r proxy.Request) bool {
		first, last := 0, len(content)-1
		_, _ = fmt.Sscanf(r.Range, "bytes=%d-%d", &first, &last) // what it lacks means the whole file
		return r.Method == http.MethodGet && last-first >= most
	}, proxy.CutReply(most))
	wantContent(t, m.Path("f"), content)
	wantEqual(t, "a download was cut", cuts.Fired() > 0, true)
}

func TestSaveInAnOutageFailsAndIsDeliveredLater(t *testing.T) {
	t.Parallel()
	for name, begin := range map[string]func(*proxy.Faulty) (end func()){
		"down":    func(p *proxy.Faulty) func() { p.SetDown(true); return func() { p.SetDown(false) } },
		"stalled": func(p *proxy.Faulty) func() { return p.Always(proxy.Any, proxy.Stall()).Remove },
		"503":     func(p *proxy.Faulty) func() { return p.Always(proxy.Any, proxy.Refuse(503, 0)).Remove },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "old")
			m, faulty := faultyMount(t, srv, "timeout=2")
			f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
			writeAt(t, f, 0, "new")
			end := begin(faulty)
			wantErrno(t, f.Close(), syscall.EIO)
			testenv.Eventually(t, "the status shows the outage", func() bool {
				status := mountReport(t, m)
				return !status.Connected && status.ConnectionError != "" && status.Backlog.Changes == 1
			})
			end()
			awaitStored(t, srv, testserver.Tree{"f": "new"})
			wantCleanFinish(t, m, testserver.Tree{"f": "new"})
		})
	}
}

func TestCachedFilesStayReadableInAnOutage(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/cached", "content")
	// With this timeout, a single wait for the server would outlast the test.
	m, faulty := faultyMount(t, srv, quickRefresh, "timeout=600")
	cached := testserver.ReadTree(t, m.Dir)
	faulty.SetDown(true)
	for range 3 {
		outlastQuickRefresh()
		wantEqual(t, "what the mount shows", m.Sh("ls -R; cat d/cached"), ".:\nd\n\n./d:\ncached\ncontent")
	}
	wantEqual(t, "connected", mountReport(t, m).Connected, false)

	srv.Put(t, "d/later", "back")
	faulty.SetDown(false)
	testenv.Eventually(t, "the mount reconnects by itself", func() bool { return mountReport(t, m).Connected })
	outlastQuickRefresh()
	cached["d/later"] = "back"
	wantTree(t, testserver.ReadTree(t, m.Dir), cached)
}

func TestUncachedReadInAnOutageGivesEIO(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	m, faulty := faultyMount(t, srv, "timeout=2")
	statFile(t, m.Path("f"))
	faulty.SetDown(true)
	_, err := os.ReadFile(m.Path("f"))
	wantErrno(t, err, syscall.EIO)
}

func TestWaitingProgramCanBeKilled(t *testing.T) {
	t.Parallel()
	for method, script := range map[string]string{
		"GET":      "exec cat f",
		"PROPFIND": "exec ls d",
		"LOCK":     "echo x >> f",
		"PUT":      "exec dd if=/dev/zero of=f count=1",
		"MKCOL":    "exec mkdir new",
		"MOVE":     "exec mv f g",
		"DELETE":   "exec rm f",
	} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			srv.Put(t, "f", "content")
			srv.Mkdir(t, "d")
			m, faulty := faultyMount(t, srv, "timeout=600")
			gate := holdAt(t, faulty, func(r proxy.Request) bool { return r.Method == method && r.Path != "" }, proxy.HoldRequest)
			program := startScript(t, m, script)
			awaitGate(t, gate)
			program.Signal(syscall.SIGTERM)
			if !program.Exited(testenv.Patience) {
				t.Error("the program is still waiting")
			}
			gate.Open()
			m.Sh("davfs sync .")
			srv.WaitUnlocked(t)
		})
	}
}

func TestOneSlowFileHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "slow-read", "a")
	srv.Put(t, "other", "b")
	m, faulty := faultyMount(t, srv, "timeout=600")
	download := holdAt(t, faulty, proxy.Is("GET", "slow-read"), proxy.HoldRequest)
	upload := holdAt(t, faulty, proxy.Is("PUT", "slow-write"), proxy.HoldRequest)
	reader, writer := startScript(t, m, "cat slow-read"), startScript(t, m, "echo c > slow-write")
	awaitGate(t, download)
	awaitGate(t, upload)
	m.Sh("ls -l; cat other; echo d > new; mv new other; mkdir d; df .")
	download.Open()
	upload.Open()
	awaitSuccess(t, reader)
	awaitSuccess(t, writer)
	wantCleanFinish(t, m, testserver.Tree{"slow-read": "a", "slow-write": "c\n", "other": "d\n", "d/": ""})
}

func TestKilledProgramLeavesNoLock(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	m, faulty := faultyMount(t, srv)
	gate := holdAt(t, faulty, proxy.Is("LOCK"), proxy.HoldReply)
	program := startScript(t, m, "echo x >> f")
	awaitGate(t, gate)
	program.Kill()
	gate.Open()
	srv.WaitUnlocked(t)
}
