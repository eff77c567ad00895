package e2e

import (
	"flag"
	"os"
	"slices"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

var (
	givenURL  = flag.String("server", "", "run the tests that suit any server in new folders under this `URL`, and not on servers of their own")
	givenUser = flag.String("server.user", "", "the `name` to log in to -server with; the password is in DAVFS_TEST_PASSWORD")
	givenCA   = flag.String("server.ca", "", "the certificate `file` to trust for -server")
)

func givenAccount() testserver.Account {
	return testserver.Account{URL: *givenURL, User: *givenUser, Password: os.Getenv("DAVFS_TEST_PASSWORD"), CAFile: *givenCA}
}

// onGivenServer stands in for onServers. A test suits any server if it is written for all the
// general-purpose ones, or for all of those with some trait.
func onGivenServer(t *testing.T, kinds []testserver.Kind, test func(*testing.T, *testserver.Server)) {
	t.Helper()
	for _, needs := range []func(testserver.Traits) bool{func(testserver.Traits) bool { return true }, hasLocks, hasProperties} {
		if slices.ContainsFunc(kindsWhere(needs), func(kind testserver.Kind) bool { return !slices.Contains(kinds, kind) }) {
			continue
		}
		srv := givenAccount().Scratch(t)
		if !needs(srv.Traits) {
			t.Skip("the given server lacks the locks or properties that this needs")
		}
		test(t, srv)
		return
	}
	t.Skip("this is about particular servers, and another one is given")
}
