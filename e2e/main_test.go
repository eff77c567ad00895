// Package e2e tests the built binary with real mounts, servers and programs.
//
// A test skips if its server or program is not installed, unless
// DAVFS_TEST_STRICT=1. The harness is in internal/test/testmount and
// internal/test/testserver.
package e2e

import (
	"flag"
	"log"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more run at once than there are processors.
	// A -parallel on the command line is parsed later, and wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0)))); err != nil {
		log.Fatal(err)
	}
	flag.Parse()
	if run := flag.Lookup("test.run").Value; testing.Short() && run.String() == "" {
		if err := run.Set("^Test(" + strings.Join(shortTests(), "|") + ")$"); err != nil {
			log.Fatal(err)
		}
	}
	os.Exit(testmount.Main(m))
}
