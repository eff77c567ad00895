package testmount

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
)

var (
	crash = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |SIG[A-Z]+: |goroutine \d+ .*\[running)|\bmsg=panic\b|http: panic serving`)
	// A daemon logs one of each, unless something cuts it short.
	firstWords = regexp.MustCompile(`\bmsg=mounted\b`)
	lastWords  = regexp.MustCompile(`\bmsg=unmounted\b|` + LeftWork)
)

// logDelay bounds the wait for the last words of a daemon whose mount is gone.
const logDelay = 10 * time.Second

func findCrash(log string) error {
	if at := crash.FindStringIndex(log); at != nil {
		return fmt.Errorf("a daemon crashed, raced or hung:\n%s", log[max(0, at[0]-2000):])
	}
	return nil
}

// run is one daemon of a mount, and where its part of the log starts.
type run struct {
	daemon   *testenv.Process
	logStart int
}

func (r run) judgeExit(log string) error {
	if !r.daemon.Exited(0) {
		return fmt.Errorf("daemon %d has not exited", r.daemon.PID())
	}
	status := r.daemon.ExitCode()
	switch {
	case r.daemon.Killed():
	case !lastWords.MatchString(log):
		return fmt.Errorf("a daemon ended unexpectedly, with status %d", status)
	case status == 1 && strings.Contains(log, LeftWork):
	case r.daemon.EndedBy(syscall.SIGTERM): // the signal came after its work was done
	case status != 0:
		return fmt.Errorf("a daemon unmounted, but ended unexpectedly, with status %d", status)
	}
	return nil
}

// JudgeDetached fails the test if a daemon that is not its child has crashed, raced or ended
// unexpectedly. Nobody gets the exit status of those, so logs must return all that they have
// logged and printed. kills is how many the test has killed.
func JudgeDetached(t testing.TB, kills int, logs func() string) {
	t.Helper()
	for deadline := time.Now().Add(logDelay); ; time.Sleep(20 * time.Millisecond) {
		log := logs()
		if err := findCrash(log); err != nil {
			t.Error(err)
			return
		}
		started, ended := len(firstWords.FindAllString(log, -1)), len(lastWords.FindAllString(log, -1))
		if started <= ended+kills {
			return
		}
		if t.Failed() || time.Now().After(deadline) {
			t.Errorf("a daemon ended unexpectedly, or not at all: %d mounted, %d unmounted, %d killed\n%s", started, ended, kills, log[max(0, len(log)-4000):])
			return
		}
	}
}

// detachedHaveEnded fails while a daemon that a command started on Dir may have more to log.
func (m *Mount) detachedHaveEnded() error {
	names, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, name := range names {
		args, _ := os.ReadFile(name)
		if strings.HasPrefix(string(args), "davfs\x00daemon\x00") && strings.HasSuffix(string(args), "\x00"+m.Dir+"\x00") {
			return fmt.Errorf("the daemon %s is still running", filepath.Dir(name))
		}
	}
	return nil
}

// detachedLogs returns the logs of the daemons that commands have started.
func (m *Mount) detachedLogs() string {
	var all []byte
	for _, pattern := range []string{m.Home + "/log", m.Home + "/*/*/log", m.CacheDir + "/*/log"} {
		names, _ := filepath.Glob(pattern) // the patterns are well formed
		for _, name := range names {
			log, err := os.ReadFile(name)
			testenv.Check(m.t, err)
			all = append(all, log...)
		}
	}
	return string(all)
}
