// Package model_test does the same random operations in a mount and in a local folder, and
// requires the same results, errors and trees. For a long run with new seeds:
//
//	go test ./e2e/model -timeout 0 -rapid.checks 2000 -rapid.steps 60 -rapid.seed 0
package model_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestMain(m *testing.M) {
	// The default run is quick and the same every time. The command line overrides these.
	for name, value := range map[string]string{"checks": "25", "seed": "1", "nofailfile": "true"} {
		if err := flag.Set("rapid."+name, value); err != nil {
			panic(err)
		}
	}
	if flag.Parse(); testing.Short() {
		return // e2e has the short tests of a real mount
	}
	// The seed files must have the modes that the mount shows by default.
	syscall.Umask(0o022)
	os.Exit(testmount.Main(m))
}

// world is a server with two mounts. Each run has a new folder in it.
type world struct {
	server *testserver.Server
	mount  *testmount.Mount
	// witness looks at a run's folder only when it is over, so all it sees comes from the server.
	witness *testmount.Mount
	models  string
	runs    int
}

func inBothModes(t *testing.T, test func(*testing.T, *world)) {
	t.Helper()
	t.Parallel()
	for name, option := range map[string]string{"default": "writeback=0", "writeback": "writeback"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Start(t, testserver.Embedded, testserver.Options{})
			test(t, &world{
				server: server,
				// A short file_refresh shows each new folder soon, and mixes revalidation into the runs.
				mount:   testmount.New(t, server, option, "file_refresh=0.05"),
				witness: testmount.New(t, server, "file_refresh=0.001", "dir_refresh=0.001"),
				models:  t.TempDir(),
			})
		})
	}
}

// run is one sequence of steps.
type run struct {
	world          *world
	name           string
	model, mounted *side
}

// begin does the seed steps behind the mount's back, so that it starts with content it has not fetched.
func (w *world) begin(t rapid.TB, seed ...step) *run {
	t.Helper()
	w.runs++
	name := fmt.Sprint(w.runs)
	r := &run{world: w, name: name, model: newSide(filepath.Join(w.models, name)), mounted: newSide(w.server.Local(name))}
	must(t, errors.Join(os.Mkdir(r.model.root, 0o755), os.Mkdir(r.mounted.root, 0o755)))
	for _, s := range seed {
		r.apply(t, s)
	}
	t.Log("// The steps above are the seed.")
	r.mounted.root = w.mount.Path(name)
	must(t, testenv.Poll(func() error {
		_, err := os.Stat(r.mounted.root)
		return err
	}))
	return r
}

func (r *run) apply(t rapid.TB, s step) {
	t.Helper()
	t.Log(s.text + ",")
	if want, got := outcome(s.do(r.model)), outcome(s.do(r.mounted)); got != want {
		t.Fatalf("%s\nin the mount:\n%s\non a local disk:\n%s", s.text, got, want)
	}
}

func outcome(result string, err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return "error: " + errno.Error()
	}
	if err != nil {
		return "error: " + err.Error()
	}
	return result
}

// finish compares the model with the mount, with the server's own folder, and with the witness.
func (r *run) finish(t rapid.TB) {
	t.Helper()
	must(t, errors.Join(r.model.closeAll(), r.mounted.closeAll()))
	r.apply(t, wholeTree())
	mount := r.world.mount
	if output, err := mount.Command("sh", "-c", `davfs sync "$0"`, mount.Dir).CombinedOutput(); err != nil {
		t.Fatalf("davfs sync: %v: %s", err, output)
	}
	// Some changes are sent on release, which the kernel reports after close has returned.
	must(t, testenv.Poll(func() error {
		if locks := r.world.server.Embedded.Locks(); len(locks) > 0 {
			return fmt.Errorf("%s is still locked", locks[0].Path)
		}
		return r.sameAsModel("the server", r.world.server.Local(r.name), func(root string) (string, error) {
			return storedTree(root, r.model.root)
		})
	}))
	must(t, testenv.Poll(func() error { return r.sameAsModel("a second mount", r.world.witness.Path(r.name), snapshot) }))
	r.apply(t, wholeTree())
	must(t, os.RemoveAll(r.world.server.Local(r.name)))
}

func (r *run) sameAsModel(what, root string, read func(root string) (string, error)) error {
	if want, got := outcome(read(r.model.root)), outcome(read(root)); got != want {
		return fmt.Errorf("%s has:\n%s\nthe local disk has:\n%s", what, got, want)
	}
	return nil
}

// end leaves nothing open, even after a failure.
func (r *run) end() {
	_ = errors.Join(r.model.closeAll(), r.mounted.closeAll(), os.RemoveAll(r.model.root))
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
