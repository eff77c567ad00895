package testmount

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// BinaryVariable names a file called davfs to test in place of a fresh build. [Main]
// sets it, so a test that runs its own executable again does not build again.
const BinaryVariable = "DAVFS_TEST_BINARY"

// Main is the body of a TestMain: it builds davfs, with the race detector if
// the tests have it, and runs them.
func Main(m *testing.M) int {
	if os.Getenv(BinaryVariable) != "" {
		return m.Run()
	}
	dir, err := testenv.MakeDir()
	if err == nil {
		defer os.RemoveAll(dir)
		err = build(filepath.Join(dir, "davfs"))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "building davfs:", err)
		return 1
	}
	return m.Run()
}

func build(binary string) error {
	cmd := exec.Command("go", "build", fmt.Sprint("-race=", raceEnabled), "-buildvcs=false", "-o", binary, "github.com/davfs/davfs/cmd/davfs")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, output)
	}
	return os.Setenv(BinaryVariable, binary)
}

// Binary returns the path of davfs, which every user may run.
func Binary(t testing.TB) string {
	t.Helper()
	binary := os.Getenv(BinaryVariable)
	if binary == "" {
		t.Fatal("TestMain must call testmount.Main")
	}
	testenv.Check(t, touchSources())
	return binary
}

// touchSources looks at every source file of the module. "go test" reuses a
// result until a file that the test looked at changes, and knows nothing of
// the build in Main.
var touchSources = sync.OnceValue(func() error {
	modFile, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil || !strings.HasSuffix(string(modFile), "go.mod\n") {
		return nil // not run by "go test" in the module, so nothing is cached
	}
	return filepath.WalkDir(filepath.Dir(string(modFile)), func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		if strings.HasSuffix(name, ".go") {
			_, _ = os.Stat(name) // the call is what counts
		}
		return nil
	})
})

// Environment returns a bare environment with the given home, so that nothing
// of the developer's (configuration, proxies, language) reaches a test. davfs
// is first on its PATH.
func Environment(t testing.TB, home string) []string {
	t.Helper()
	return []string{
		"PATH=" + filepath.Dir(Binary(t)) + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin",
		"HOME=" + home,
		"LC_ALL=C.UTF-8",
		"TZ=UTC",
		"GORACE=atexit_sleep_ms=0",
	}
}

// Davfs runs one davfs command that needs no [Mount], with an empty home.
func Davfs(t testing.TB, args ...string) testenv.Result {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	cmd.Env = Environment(t, testenv.Dir(t))
	return Run(t, cmd)
}

// Run is [testenv.Run], and also fails the test if davfs crashed or raced.
func Run(t testing.TB, cmd *exec.Cmd) testenv.Result {
	t.Helper()
	result := testenv.Run(t, cmd)
	if crash.MatchString(result.Stderr) {
		t.Fatalf("%s: %s", cmd, result)
	}
	return result
}
