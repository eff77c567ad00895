package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

// releasedCalls is what a program written for the first release may contain.
const releasedCalls = `package outside

import (
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/fusefs"
)

var _ func(string, *davclient.Client, string, fusefs.Options, func(*fusefs.Server)) error = fusefs.Serve

func _() (*fusefs.Server, error) { return fusefs.Mount("", nil, fusefs.Options{}) }
`

func TestAnOutsideModuleRunsTheExamples(t *testing.T) {
	t.Parallel()
	testmount.NeedFUSE(t)
	const module = "github.com/davfs/davfs"
	root, err := filepath.Abs("..")
	check(t, err)
	dir := testenv.Dir(t)
	// With our own requirements, it needs nothing that is not in the module cache.
	requirements := strings.Replace(readFile(t, root+"/go.mod"), module, "example.com/outside", 1)
	writeFile(t, dir+"/go.mod", requirements+"require "+module+" v0.0.0\nreplace "+module+" => "+strconv.Quote(root)+"\n")
	writeFile(t, dir+"/go.sum", readFile(t, root+"/go.sum"))
	writeFile(t, dir+"/released.go", releasedCalls)
	var passes []string
	for _, name := range []string{"fusefs", "davclient", "cache", "locks"} {
		// As one package they are linked once.
		rename := strings.NewReplacer("package "+name+"_test", "package outside", "func Example()", "func Example_"+name+"()")
		writeFile(t, filepath.Join(dir, name+"_test.go"), rename.Replace(readFile(t, filepath.Join(root, name, "example_test.go"))))
		passes = append(passes, "--- PASS: Example_"+name)
	}

	// On a new machine this compiles the standard library, which only the test's own timeout can bound.
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-o", "examples", ".")
	build.Dir, build.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	cmd := exec.Command(dir+"/examples", "-test.v")
	cmd.Dir = dir
	result := testmount.Run(t, cmd)
	if result.Code != 0 {
		t.Fatal(result)
	}
	wantMentions(t, result.Stdout, passes...)
}
