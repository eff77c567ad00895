package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// faultyMount mounts srv through a fault proxy.
func faultyMount(t *testing.T, srv *testserver.Server, options ...string) (*testmount.Mount, *proxy.Faulty) {
	t.Helper()
	front, faulty := frontWithFaults(t, srv)
	return testmount.New(t, front, options...).AllowServerTrouble().Allow("still use the mount"), faulty
}

// acquaintedMount is faultyMount on a server that has proved what it can, for a test that counts requests.
func acquaintedMount(t *testing.T, srv *testserver.Server, options ...string) (*testmount.Mount, *proxy.Faulty) {
	t.Helper()
	front, faulty := frontWithFaults(t, srv)
	m := testmount.Acquainted(t, front, options...).AllowServerTrouble().Allow("still use the mount")
	faulty.Reset()
	return m, faulty
}

// inEachSaveMode runs test in parallel with the option for each mode.
func inEachSaveMode(t *testing.T, test func(t *testing.T, mode string)) {
	t.Helper()
	t.Parallel()
	for name, mode := range map[string]string{"default": "writeback=0", "writeback": "writeback"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

// holdAt stops the matching requests at a gate, which opens at the latest when the test ends.
func holdAt(t *testing.T, faulty *proxy.Faulty, match proxy.Match, hold func(*proxy.Gate) proxy.Fault) *proxy.Gate {
	gate := proxy.NewGate()
	faulty.Always(match, hold(gate))
	t.Cleanup(gate.Open)
	return gate
}

func awaitGate(t *testing.T, gate *proxy.Gate) {
	t.Helper()
	testenv.Eventually(t, "the request reaches the gate", gate.Reached)
}

// startScript runs a script in the mount without waiting for it.
func startScript(t *testing.T, m *testmount.Mount, script string) *testenv.Process {
	t.Helper()
	process, err := testenv.Spawn(m.Script(script))
	check(t, err)
	t.Cleanup(process.Kill)
	return process
}

func awaitSuccess(t *testing.T, process *testenv.Process) {
	t.Helper()
	if !process.Exited(testenv.Patience) {
		t.Fatal("the program is still waiting")
	}
	wantEqual(t, "exit status", process.ExitCode(), 0)
}

func awaitStored(t *testing.T, srv *testserver.Server, want testserver.Tree) {
	t.Helper()
	testenv.Check(t, testenv.Poll(func() error {
		for path, content := range want {
			if stored, err := os.ReadFile(srv.Local(path)); !strings.HasSuffix(path, "/") && (err != nil || string(stored) != content) {
				return &os.PathError{Op: "wait for the server to hold", Path: path, Err: os.ErrDeadlineExceeded}
			}
		}
		return nil
	}))
}

func mountReport(t testing.TB, m *testmount.Mount) report.Status {
	t.Helper()
	var status report.Status
	result := m.Davfs("status", "--json", "--cached", m.Dir)
	if err := json.Unmarshal([]byte(result.Stdout), &status); err != nil {
		t.Fatalf("davfs status: %v: %s", err, result)
	}
	return status
}

// keptByPath exports all that the mount has set aside for "davfs recover".
func keptByPath(t *testing.T, m *testmount.Mount) testserver.Tree {
	t.Helper()
	tree := testserver.Tree{}
	for _, kept := range mountReport(t, m).Kept {
		tree[kept.Path] = exportKept(t, m, kept)
	}
	return tree
}

func exportKept(t *testing.T, m *testmount.Mount, kept report.Kept) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "export")
	m.Sh(`davfs recover export "$1" "$2" "$3"`, m.Dir, strconv.FormatUint(kept.ID, 10), file)
	return readFile(t, file)
}

// wantCleanFinish checks that a mount has delivered everything, with no false alarm and nothing left over.
func wantCleanFinish(t *testing.T, m *testmount.Mount, want testserver.Tree) {
	t.Helper()
	m.Sh("davfs sync .")
	if status := mountReport(t, m); len(status.Conflicts)+len(status.Failures)+len(status.Kept) > 0 {
		t.Errorf("conflicts %+v, failures %+v, kept %+v", status.Conflicts, status.Failures, status.Kept)
	}
	m.Server.WaitUnlocked(t)
	wantTree(t, m.Server.Tree(t), want)
	wantTree(t, testserver.ReadTree(t, m.Dir), want)
}

// ownFolder returns the mount's "state" or "cache" folder.
func ownFolder(t *testing.T, m *testmount.Mount, which string) string {
	t.Helper()
	dirs, err := filepath.Glob(filepath.Join(m.CacheDir, "*", which))
	if err != nil || len(dirs) != 1 {
		t.Fatalf("%s folders: %q, %v", which, dirs, err)
	}
	return dirs[0]
}
