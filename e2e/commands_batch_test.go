package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func batchOf(t *testing.T, m *testmount.Mount, script string) *exec.Cmd {
	t.Helper()
	return m.Command(testmount.Binary(t), "batch", m.Dir, "--", "sh", "-ec", `cd "$0"; `+script, m.Dir)
}

// runningBatch is a batch whose script has run, and whose command stays until finish.
type runningBatch struct {
	*testenv.Process
	output *testenv.Output
	finish func()
}

func startBatch(t *testing.T, m *testmount.Mount, script string) runningBatch {
	t.Helper()
	input, keyboard, err := os.Pipe()
	check(t, err)
	defer input.Close()
	t.Cleanup(func() { keyboard.Close() })
	cmd := batchOf(t, m, script+"; echo ran; read line")
	cmd.Stdin = input
	process, output := runInBackground(t, cmd)
	awaitText(t, output, "ran\n")
	return runningBatch{process, output, func() { _, _ = io.WriteString(keyboard, "\n") }}
}

func refusePuts(m *testmount.Mount, faulty *proxy.Faulty, paths ...string) {
	m.Allow("refused")
	faulty.Always(proxy.Is("PUT", paths...), proxy.Refuse(http.StatusRequestEntityTooLarge, 0))
}

func TestBatchDefersItsDescendantsAndThenWaits(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		srv := startEmbedded(t)
		srv.Put(t, "old", "content")
		m, faulty := faultyMount(t, srv, mode, "timeout=600")
		gate := holdAt(t, faulty, func(r proxy.Request) bool { return r.Method == http.MethodPut || r.Method == "MKCOL" }, proxy.HoldRequest)
		// The orphan writes once its parent is gone, and the pipe ends when it has.
		process, screen := runOnPseudoTerminal(t, batchOf(t, m, `mkdir d; echo own > d/own; sh -c 'echo child > d/t'; mv d/t d/child; chmod 600 d/child
			sh -c 'setsid sh -c "while kill -0 $$ 2>/dev/null; do sleep 0.01; done; exec 3>&1; echo orphan > d/orphan" &' | cat
			: > old; echo ran; exit 7`))
		awaitText(t, screen, "ran")
		awaitText(t, screen, " changes, ")
		wantEqual(t, "ended early", process.Exited(0), false)
		gate.Open()
		awaitExitCode(t, process, 7)
		wantTree(t, srv.Tree(t), testserver.Tree{"d/": "", "d/own": "own\n", "d/child": "child\n", "d/orphan": "orphan\n", "old": ""})
	})
}

func TestBatchLeavesOtherProgramsTheirPromise(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv)
	batch := startBatch(t, m, "mkdir d; echo batch > d/shared")
	wantContent(t, m.Path("d/shared"), "batch\n")

	f := openFile(t, m.Path("d/shared"), os.O_WRONLY|os.O_APPEND)
	theirs, err := srv.Client.Do(http.MethodPut, "d/shared", "theirs")
	check(t, err)
	wantEqual(t, "another client's save", theirs.Status, http.StatusLocked)
	_, err = f.WriteString("other\n")
	check(t, err)
	check(t, f.Close())
	wantStored(t, srv, "d/shared", "batch\nother\n")

	refusePuts(m, faulty, "refused")
	wantErrno(t, os.WriteFile(m.Path("refused"), []byte("x"), 0o644), syscall.EFBIG)
	batch.finish()
	awaitExitCode(t, batch.Process, 0)
	wantEqual(t, "output without a terminal", batch.output.String(), "ran\n")
}

func TestBatchLeavesOutTheJobsOfTheShellThatItReplaced(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t))
	refusePuts(m, faulty, "job")
	result := m.Try(`mkfifo ~/begun ~/over
		(read line < ~/begun; echo x | cp /dev/stdin job || true; echo > ~/over) &
		exec davfs batch . -- sh -c 'echo > ~/begun; read line < ~/over'`)
	wantOutput(t, result, 0, "File too large")
}

func TestBatchNamesEachRefusalAndConflict(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "timeout=600")
	m.Allow("conflict")
	refusePuts(m, faulty, "big1", "big2")
	gate := holdAt(t, faulty, proxy.Is("MKCOL", "d"), proxy.HoldReply)
	batch := startBatch(t, m, "mkdir d; echo ours > d/both; echo 1 > t; chmod 600 t; mv t fine; echo 2 > big1; echo 3 > big2")
	awaitGate(t, gate)
	srv.Put(t, "d/both", "theirs")
	gate.Open()
	batch.finish()
	awaitExitCode(t, batch.Process, 1)
	result := testenv.Result{Stderr: batch.output.String()}
	wantOutput(t, result, 0, m.Path("big1")+": ", m.Path("big2")+": ", m.Path("d/both")+": conflict", m.Path("d/both (conflict "), "davfs recover")
	wantEqual(t, "a saved file is named", strings.Contains(result.Stderr, "fine"), false)
	wantTree(t, keptByPath(t, m), testserver.Tree{"big1": "2\n", "big2": "3\n"})
	m.Sh("davfs sync .") // the user has been told
}

func TestBatchesReportOnlyTheirOwn(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t), "timeout=600")
	refusePuts(m, faulty, "first", "inner")
	stuck := holdAt(t, faulty, proxy.Is("PUT", "stuck"), proxy.HoldRequest)
	first := startBatch(t, m, "echo x > first; echo x > stuck")
	testenv.Eventually(t, "the refusal", func() bool { return len(mountReport(t, m).Failures) == 1 })

	outer := testmount.Run(t, batchOf(t, m, `echo x > outer; davfs batch . -- sh -c 'echo x > inner' || echo "inner: $?"`))
	wantOutput(t, outer, 0, "inner: 1")
	wantEqual(t, "files named in "+outer.Stderr, strings.Count(outer.Stderr, m.Dir), 1)
	wantStored(t, m.Server, "outer", "x\n")

	stuck.Open()
	first.finish()
	awaitExitCode(t, first.Process, 1)
	wantEqual(t, "files named in "+first.output.String(), strings.Count(first.output.String(), m.Dir), 1)
}

func TestBatchAnswersForAKilledBatchWithinIt(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t))
	refusePuts(m, faulty, "f")
	result := testmount.Run(t, batchOf(t, m, `davfs batch . -- sh -c 'echo x > f; kill -9 $PPID' || true`))
	wantOutput(t, result, 1, m.Path("f")+": ")
}

func TestBatchThatIsEndedLeavesItsChangesQueued(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		end    func(*testmount.Mount, runningBatch)
		status int
	}{
		"killed":     {func(_ *testmount.Mount, b runningBatch) { b.Signal(syscall.SIGKILL) }, -1},
		"terminated": {func(_ *testmount.Mount, b runningBatch) { b.Signal(syscall.SIGTERM) }, 128 + 15},
		"daemon killed": {func(m *testmount.Mount, b runningBatch) {
			m.Kill()
			b.finish()
			b.Exited(testenv.Patience)
			m.Remount()
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, faulty := faultyMount(t, startEmbedded(t), "timeout=600")
			gate := holdAt(t, faulty, proxy.Is("MKCOL"), proxy.HoldReply)
			batch := startBatch(t, m, "mkdir d; echo x > d/f; cd /")
			awaitGate(t, gate)
			c.end(m, batch)
			awaitExitCode(t, batch.Process, c.status)
			gate.Open()
			wantCleanFinish(t, m, testserver.Tree{"d/": "", "d/f": "x\n"})
		})
	}
}

func TestBatchWaitCanBeInterrupted(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t), "timeout=600")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	process, screen := runOnPseudoTerminal(t, batchOf(t, m, "echo x > f"))
	awaitText(t, screen, "1 change, ")
	process.Signal(syscall.SIGTERM)
	awaitExitCode(t, process, 128+15)
	awaitText(t, screen, "stays queued")
	gate.Open()
	wantCleanFinish(t, m, testserver.Tree{"f": "x\n"})
}

func TestBatchFailsIfTheServerStaysAway(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t), "timeout=3")
	away := faulty.Always(proxy.Is("PUT"), proxy.Refuse(http.StatusServiceUnavailable, 0))
	wantOutput(t, testmount.Run(t, batchOf(t, m, "echo x > f")), 1, "stays queued")
	away.Remove()
	awaitStored(t, m.Server, testserver.Tree{"f": "x\n"})
}

func TestBatchSurvivorsWaitAgain(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t))
	refusePuts(m, faulty, "late")
	result := m.Try(`mkfifo ~/over
		{ davfs batch . -- sh -c '(read line < ~/over; echo x | cp /dev/stdin late) &'; echo > ~/over; } 2>&1 | cat`)
	wantOutput(t, result, 0, "File too large")
}

func TestBatchRunsItsCommandAsAShellWould(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "sub/f", "content")
	m := testmount.New(t, srv, "ro")
	plain := filepath.Join(m.Home, "plain")
	writeFile(t, plain, "")
	wantEqual(t, "output", m.Sh("echo input | davfs batch sub -- cat sub/f -"), "contentinput\n")
	wantOutput(t, m.Try("davfs batch . -- touch new"), 1, "Read-only")
	wantOutput(t, m.Try("davfs batch . -- sh -c 'kill -9 $$'"), 128+9)
	wantOutput(t, m.Davfs("batch", m.Dir, "--", plain), 126, plain)
	wantOutput(t, m.Davfs("batch", m.Dir, "--", "no-such-program"), 127, "no-such-program")
	wantOutput(t, m.Davfs("batch", m.Dir, "true"), 1, "after --")
	wantOutput(t, m.Davfs("batch", m.Home, "--", "true"), 1, "not in a davfs mount")
	wantOutput(t, m.Try(`trap '' HUP; davfs batch . -- sh -c 'kill -HUP $$; echo alive'`), 0, "alive")
	for _, signal := range []string{"USR1", "TERM"} {
		script := fmt.Sprintf(`trap 'exit 9' %[1]s; kill -%[1]s $PPID; while sleep 0.01; do :; done`, signal)
		wantOutput(t, m.Davfs("batch", m.Dir, "--", "sh", "-c", script), 9)
	}
}
