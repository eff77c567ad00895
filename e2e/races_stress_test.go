package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

var (
	collisionSteps  = flag.Int("collisions", 60, "steps that each program of TestCollidingPrograms takes")
	collisionServer = flag.String("collisions-on", string(testserver.Embedded), "the server, one with locks, for TestCollidingPrograms")
)

func TestCollidingPrograms(t *testing.T) {
	if job := os.Getenv(colliderVariable); job != "" {
		runCollider(t, job)
		return
	}
	inEachSaveMode(t, func(t *testing.T, mode string) {
		t.Run("one mount", func(t *testing.T) { collide(t, mode, 1) })
		t.Run("two mounts", func(t *testing.T) { collide(t, mode, 2) })
	})
}

func collide(t *testing.T, mode string, mountCount int) {
	const programs = 6
	srv := testserver.Start(t, testserver.Kind(*collisionServer), testserver.Options{})
	srv.Put(t, "log", "")
	srv.Put(t, "lock", "")
	srv.Put(t, "counter", "")
	srv.Put(t, "replaced", record(0, 0))
	var mounts []*testmount.Mount
	for range mountCount {
		m := testmount.New(t, srv, mode, quickRefresh)
		if mountCount > 1 {
			m.Allow("conflict", "refused", "lock", "not its mode or time", "is not saved", "not on the server")
		}
		mounts = append(mounts, m)
	}
	self, err := os.Executable()
	check(t, err)
	outputs, running := make([]testenv.Output, programs), make([]*testenv.Process, programs)
	for i := range running {
		m := mounts[i%mountCount]
		cmd := m.Command(self, "-test.run=^TestCollidingPrograms$", fmt.Sprint("-collisions=", *collisionSteps))
		cmd.Env = append(cmd.Env, testmount.BinaryVariable+"="+testmount.Binary(t),
			fmt.Sprintf("%s=%d %t %q", colliderVariable, i+1, mountCount == 1, m.Dir))
		cmd.Stdout, cmd.Stderr = &outputs[i], &outputs[i]
		running[i], err = testenv.Spawn(cmd)
		check(t, err)
		t.Cleanup(running[i].Kill)
	}
	var told string
	for i, program := range running {
		if !program.Exited(3 * testenv.Patience) {
			t.Fatalf("program %d hangs:\n%s", i+1, &outputs[i])
		}
		if told += outputs[i].String(); program.ExitCode() != 0 {
			t.Errorf("program %d:\n%s", i+1, withoutAcknowledgements(outputs[i].String()))
		}
	}
	for _, m := range mounts {
		// Between mounts, a queued change may rightly be refused.
		if result := m.Davfs("sync", m.Dir); result.Code != 0 && mountCount == 1 {
			t.Errorf("davfs sync: %s", result)
		}
	}
	srv.WaitUnlocked(t)
	outlastQuickRefresh()
	stored := srv.Tree(t)
	wantEqual(t, "increments under the lock", len(stored["counter"]), strings.Count(told, counted))
	for line := range strings.Lines(told) {
		if entry, ok := strings.CutPrefix(line, logged); ok && strings.Count(stored["log"], entry) != 1 {
			t.Errorf("the log holds the acknowledged %q %d times", entry, strings.Count(stored["log"], entry))
		}
	}
	for _, m := range mounts {
		wantTree(t, testserver.ReadTree(t, m.Dir), stored)
		wantNothingLeftOver(t, m)
	}
}

func withoutAcknowledgements(output string) (rest string) {
	for line := range strings.Lines(output) {
		if !strings.HasPrefix(line, logged) && line != counted {
			rest += line
		}
	}
	return rest
}

// wantNothingLeftOver checks that an idle daemon has no content but what it lists as kept, and none of it open.
func wantNothingLeftOver(t *testing.T, m *testmount.Mount) {
	t.Helper()
	kept, content := len(mountReport(t, m).Kept), filepath.Join(ownFolder(t, m, "state"), "content")
	testenv.Check(t, testenv.Poll(func() error {
		if blobs := strings.Fields(listNames(t, content)); len(blobs) != kept {
			return fmt.Errorf("the state holds %q for %d kept files", blobs, kept)
		}
		descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Daemon().PID()))
		for _, descriptor := range descriptors {
			file, _ := os.Readlink(descriptor)
			if cached := strings.Contains(file, "/cache/files/") && !isCacheRecord(file); cached || strings.HasPrefix(file, content) {
				return fmt.Errorf("%s is still open", file)
			}
		}
		return err
	}))
}
