package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

const mishapVariable = "DAVFS_TEST_MISHAP"

// mishaps are tests that assert nothing, and that the harness alone must fail with the verdict.
var mishaps = map[string]struct {
	verdict string
	test    func(*testing.T)
}{
	"panic in a call": {"crashed", func(t *testing.T) { printAsDaemon(t, `level=ERROR msg=panic cause=boom`) }},
	"race":            {"crashed", func(t *testing.T) { printAsDaemon(t, "WARNING: DATA RACE") }},
	"error under faults": {"unexpected in the log", func(t *testing.T) {
		printAsDaemon(t, `level=ERROR msg="the journal is damaged"`)
	}},
	"silent exit before a remount": {"ended unexpectedly", func(t *testing.T) {
		m := testmount.New(t, startEmbedded(t)).Allow(".")
		m.Daemon().Signal(syscall.SIGKILL)
		m.Wait()
		m.Remount()
	}},
	"detached": {"crashed", func(t *testing.T) {
		m := testmount.Prepare(t, startEmbedded(t))
		m.Davfs("mount", m.Server.URL, m.Dir, "-o", m.OptionList())
		check(t, syscall.Kill(reportedStatus(t, m).PID, syscall.SIGABRT))
		testenv.Eventually(t, "the daemon has died", func() bool { return syscall.Statfs(m.Dir, &syscall.Statfs_t{}) != nil })
	}},
	"under mount(8)": {"DATA RACE", func(t *testing.T) {
		newSandbox(t, startEmbedded(t)).sh("root", `mount -t davfs "$URL" /mnt/dav
			echo "WARNING: DATA RACE" >> /proc/$(pgrep -f '^davfs daemon')/fd/2; umount /mnt/dav`)
	}},
	"in the demo": {"ended unexpectedly", func(t *testing.T) {
		cmd, _ := demoCommand(t, "--", "sh", "-c", `kill -ABRT $(davfs status --json . | sed -n 's/.*"pid": *\([0-9]*\).*/\1/p')`)
		testmount.Run(t, cmd)
	}},
}

func printAsDaemon(t *testing.T, line string) {
	m, _ := faultyMount(t, startEmbedded(t))
	m.Sh(`echo "$1" >> /proc/$2/fd/2`, line, fmt.Sprint(m.Daemon().PID()))
}

func TestHarnessFailsATestWhoseDaemonFails(t *testing.T) {
	if name := os.Getenv(mishapVariable); name != "" {
		mishaps[name].test(t)
		return
	}
	t.Parallel()
	test := t.Name()
	for name, mishap := range mishaps {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+test+"$")
			cmd.Env = append(os.Environ(), mishapVariable+"="+name)
			result := testenv.Run(t, cmd)
			if strings.Contains(result.Stdout, "--- SKIP") {
				t.Skip(result.Stdout)
			}
			wantEqual(t, "exit status", result.Code, 1)
			wantMentions(t, result.Stdout, mishap.verdict)
		})
	}
}
