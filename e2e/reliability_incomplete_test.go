package e2e

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// failAWrite fills the quota and has the server refuse another file, after which a write to f fails.
func failAWrite(t *testing.T, m *testmount.Mount, f *os.File, whenFull func()) {
	t.Helper()
	other := openFile(t, m.Path("other"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, other, 0, "too much")
	m.Server.Embedded.SetQuota("", 3)
	whenFull()
	wantErrno(t, other.Sync(), syscall.EDQUOT)
	_ = other.Close() // it may repeat the error
	_, err := f.WriteAt([]byte(strings.Repeat("rest", 10)), 4)
	wantErrno(t, err, syscall.EDQUOT)
}

func TestIncompleteSaveIsNotReplayed(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "d/f", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	f := openFile(t, m.Path("d/f"), os.O_WRONLY|os.O_TRUNC)
	writeAt(t, f, 0, "half")
	failAWrite(t, m, f, func() {})

	// The save waits behind the rename of its folder, so the kill finds it in the journal.
	stalled := faulty.Always(proxy.Is("MOVE"), proxy.Stall())
	check(t, os.Rename(m.Path("d"), m.Path("e")))
	closed := make(chan error, 1)
	go func() { closed <- f.Close() }()
	testenv.Eventually(t, "close has handed over the save", func() bool { return len(closed) > 0 || mountReport(t, m).Backlog.Changes > 1 })
	m.Kill()
	stalled.Remove()
	srv.Embedded.SetQuota("", davserver.NoQuota)
	m.Remount()
	m.Davfs("sync", m.Dir) // it may tell of the incomplete save
	wantStored(t, srv, "e/f", "old")
}

func TestIncompleteSaveDoesNotDisplaceAWholeOne(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m, faulty := faultyMount(t, srv, "writeback")
	gate := holdAt(t, faulty, proxy.Is("PUT", "f"), proxy.HoldRequest)
	writeFile(t, m.Path("f"), "acknowledged")
	f := openFile(t, m.Path("f"), os.O_WRONLY)
	writeAt(t, f, 0, "half")
	failAWrite(t, m, f, gate.Open)
	wantErrno(t, f.Close(), syscall.EDQUOT)
	var contents []string
	for _, kept := range mountReport(t, m).Kept {
		contents = append(contents, exportKept(t, m, kept))
	}
	if !slices.Contains(contents, "acknowledged") {
		t.Errorf("davfs recover has only %q", contents)
	}
}
