package testmount

import (
	"testing"

	"github.com/davfs/davfs/internal/test/earlier"
	"github.com/davfs/davfs/internal/test/testserver"
)

// Acquainted is [New] on a server that an earlier mount has worked with, so that it has been put
// to the test already. Recorders and proxies in front of srv have seen that mount's requests.
func Acquainted(t testing.TB, srv *testserver.Server, options ...string) *Mount {
	t.Helper()
	m := New(t, srv)
	m.Sh(earlier.Work)
	m.Unmount()
	m.Options = options
	m.Remount()
	return m
}
