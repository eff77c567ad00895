package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// treeFiles is well below the mount's connections, since each file may leave a request held.
const treeFiles = 6

// treeToCopy makes the folder ~/d with files f0 and so on, each with a mode and a time to be stored.
func treeToCopy(t *testing.T, m *testmount.Mount) {
	t.Helper()
	check(t, os.Mkdir(filepath.Join(m.Home, "d"), 0o755))
	for i := range treeFiles {
		writeFile(t, filepath.Join(m.Home, fmt.Sprint("d/f", i)), noise(100, byte(i)))
	}
	m.Sh("cd ~; chmod 640 d/*; touch -d 2001-02-03 d/* d")
}

// aboutFile matches the requests for file i, or for rsync's temporary name for it.
func aboutFile(i int) proxy.Match {
	return func(r proxy.Request) bool {
		return strings.HasPrefix(strings.TrimPrefix(path.Base(r.Path), "."), fmt.Sprint("f", i))
	}
}

// wantWaits checks the file with the fewest requests that the program waited for, since the first
// teaches the mount something, and on a starved machine a pause may run out or a guess at a date fail.
func wantWaits(t *testing.T, faulty *proxy.Faulty, most int, unwaited proxy.Match) {
	t.Helper()
	var counts []int
	for i := range treeFiles {
		counts = append(counts, len(slices.DeleteFunc(faulty.Requests(aboutFile(i)), unwaited)))
	}
	if least := slices.Min(counts); least == 0 || least > most {
		t.Fatalf("waited requests by file: %v, want %d: %v", counts, most, faulty.Requests(belowTop))
	}
}

// holdReplies is holdAt for a test that holds the same requests again after it has released them.
func holdReplies(t *testing.T, faulty *proxy.Faulty, match proxy.Match) (gate *proxy.Gate, release func()) {
	gate = proxy.NewGate()
	rule := faulty.Always(match, proxy.HoldReply(gate))
	t.Cleanup(gate.Open)
	return gate, func() {
		rule.Remove()
		gate.Open()
	}
}

// copyWithOverlap starts a script, and sees that the check of one save and the storing of its
// properties are one round trip: the check gets no answer until those have been sent.
func copyWithOverlap(t *testing.T, m *testmount.Mount, faulty *proxy.Faulty, script string) *testenv.Process {
	t.Helper()
	const file = 3
	var saved atomic.Bool
	look, release := holdReplies(t, faulty, func(r proxy.Request) bool {
		if aboutFile(file)(r) && r.Method == http.MethodPut {
			saved.Store(true)
		}
		return aboutFile(file)(r) && r.Method == "PROPFIND" && saved.Load()
	})
	process := startScript(t, m, script)
	awaitGate(t, look)
	awaitRequest(t, faulty, file, "PROPPATCH")
	release()
	return process
}

func awaitRequest(t *testing.T, faulty *proxy.Faulty, file int, method string) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint("a ", method, " for file ", file), func() bool {
		return slices.ContainsFunc(faulty.Requests(aboutFile(file)), proxy.Is(method))
	})
}

func wantTreeCopied(t *testing.T, m *testmount.Mount, srv *testserver.Server) {
	t.Helper()
	const list = `cd "$1"; stat -c '%n %a %Y' d/*; cksum d/*`
	wantEqual(t, "the copy", m.Sh(list, testmount.New(t, srv).Dir), m.Sh(list, m.Home))
}

// Apache's lock only reserves a name. The embedded server's makes a file, which has to be looked at.
func TestCpAndTarWaitFourRoundTripsAFile(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Apache, testserver.Embedded}, func(t *testing.T, srv *testserver.Server) {
		m, faulty := acquaintedMount(t, srv, noRefresh, "timeout=600")
		treeToCopy(t, m)
		for _, script := range []string{"cp -a ~/d .", "tar c --sort=name -C ~ d | tar xp"} {
			m.Sh("rm -rf d; echo x > warm; chmod 600 warm")
			faulty.Reset()
			_, release := holdReplies(t, faulty, func(r proxy.Request) bool { return r.Method == "UNLOCK" && r.Path != "warm" })
			if srv.Kind == testserver.Apache {
				m.Sh(script)
				wantWaits(t, faulty, 4, proxy.Is("UNLOCK"))
			} else {
				awaitSuccess(t, copyWithOverlap(t, m, faulty, script))
				wantWaits(t, faulty, 4+1, proxy.Is("UNLOCK"))
			}
			release()
			wantTreeCopied(t, m, srv)
		}
	})
}

func TestRsyncWaitsSevenRoundTripsAFile(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
	m, faulty := acquaintedMount(t, srv, noRefresh, "timeout=600")
	treeToCopy(t, m)
	for replacing := range 2 { // new files, then over those, whose properties a rename may leave
		faulty.Reset()
		awaitSuccess(t, copyWithOverlap(t, m, faulty, "rsync -a ~/d ."))
		wantEqual(t, "changes queued at rsync's end", mountReport(t, m).Backlog.Changes, 0)
		wantWaits(t, faulty, 7+1+replacing, func(proxy.Request) bool { return false })
		wantTreeCopied(t, m, srv)
		m.Sh("touch -d 2002-03-04 ~/d/*")
	}
}

func TestLongWaitOnSmallSavesGivesOneHint(t *testing.T) {
	t.Parallel()
	var quick atomic.Bool
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && !quick.Load() {
				time.Sleep(100 * time.Millisecond) // a long link
			}
			next.ServeHTTP(w, r)
		})
	})
	m := testmount.New(t, srv)
	save := func(i int) { writeFile(t, m.Path(fmt.Sprint("f", i)), "content") }
	save(0)
	wantEqual(t, "hint after one save", mountReport(t, m).Hint, "")
	for i := 1; !strings.Contains(m.Log(), "davfs batch"); i++ {
		if save(i); i == 300 {
			t.Fatal("no hint")
		}
	}
	quick.Store(true)
	save(0)
	wantEqual(t, "hints in the log", strings.Count(m.Log(), "davfs batch"), 1)
	wantOutput(t, m.Davfs("status", m.Dir), 0, "davfs batch", "writeback")
	wantOutput(t, testenv.Result{Stdout: mountReport(t, m).Hint}, 0, "davfs batch", "writeback")
}
