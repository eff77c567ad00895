package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// wantOutput checks a command's exit status, and that it printed each of the texts on either stream.
func wantOutput(t *testing.T, result testenv.Result, code int, texts ...string) {
	t.Helper()
	if result.Code != code {
		t.Fatalf("want status %d: %s", code, result)
	}
	for _, text := range texts {
		if !strings.Contains(result.Stdout+result.Stderr, text) {
			t.Fatalf("want %q: %s", text, result)
		}
	}
}

// jsonLines decodes the output of --json.
func jsonLines[T any](t *testing.T, output string) []T {
	t.Helper()
	var records []T
	for line := range strings.Lines(output) {
		var record T
		check(t, json.Unmarshal([]byte(line), &record))
		records = append(records, record)
	}
	return records
}

func reportedStatus(t *testing.T, m *testmount.Mount) control.Status {
	t.Helper()
	result := m.Davfs("status", "--json", m.Dir)
	wantOutput(t, result, 0)
	return jsonLines[control.Status](t, result.Stdout)[0]
}

func frontWithFaults(t *testing.T, srv *testserver.Server) (*testserver.Server, *proxy.Faulty) {
	t.Helper()
	faulty, err := proxy.NewFaulty(srv.URL)
	check(t, err)
	t.Cleanup(faulty.Close)
	return srv.At(faulty.URL()), faulty
}

// runInBackground starts a command and collects what it prints.
func runInBackground(t *testing.T, cmd *exec.Cmd) (*testenv.Process, *testenv.Output) {
	t.Helper()
	output := &testenv.Output{}
	if cmd.Stdout == nil {
		cmd.Stdout, cmd.Stderr = output, output
	}
	process, err := testenv.Spawn(cmd)
	check(t, err)
	t.Cleanup(process.Kill)
	return process, output
}

// runOnPseudoTerminal is runInBackground with a terminal of 200 columns for output.
func runOnPseudoTerminal(t *testing.T, cmd *exec.Cmd) (*testenv.Process, *testenv.Output) {
	t.Helper()
	master := openFile(t, "/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY)
	fd := int(master.Fd())
	check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	check(t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 50, Col: 200}))
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	check(t, err)
	terminal := openFile(t, fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|syscall.O_NOCTTY)
	cmd.Stdout, cmd.Stderr, cmd.Env = terminal, terminal, append(cmd.Env, "TERM=xterm")
	process, output := runInBackground(t, cmd)
	go func() { _, _ = master.WriteTo(output) }()
	return process, output
}

func awaitText(t *testing.T, output *testenv.Output, text string) {
	t.Helper()
	check(t, testenv.Poll(func() error {
		if !strings.Contains(output.String(), text) {
			return fmt.Errorf("no %q in %q", text, output)
		}
		return nil
	}))
}

func awaitExitCode(t *testing.T, process *testenv.Process, code int) {
	t.Helper()
	wantEqual(t, "exited", process.Exited(testenv.Patience), true)
	wantEqual(t, "exit status", process.ExitCode(), code)
}

func TestCommandsExplainBadInput(t *testing.T) {
	t.Parallel()
	elsewhere := testenv.Dir(t)
	for _, tc := range [][]string{
		{"not in a davfs mount", "status", elsewhere},
		{"not in a davfs mount", "sync", elsewhere},
		{"not in a davfs mount", "rm", "-rf", elsewhere},
		{"no such file", "quota", elsewhere + "/a/b"},
		{"give the URL", "recover", elsewhere},
		{"has no state here", "recover", "http://127.0.0.1:1/", "-o", "cache_dir=" + elsewhere},
		{"usage: davfs cp", "cp", "one"},
		{"usage: davfs recover discard", "recover", "discard", elsewhere},
		{"after --", "lock", "file", "make"},
	} {
		wantOutput(t, testmount.Davfs(t, tc[1:]...), 1, tc[0])
	}
	statFile(t, elsewhere)
}
