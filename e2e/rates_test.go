package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// A busy machine can only make a transfer slower, so the least time is safe to test.
func TestRateLimitsHoldForAllFilesTogether(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	files := testserver.Tree{"a": noise(100*kib, 1), "b": noise(100*kib, 2), "c": noise(100*kib, 3)}
	storeOldFiles(t, srv, files)
	// Each transfer outlasts the timeout, which its pauses must not count against.
	m := mountOdd(t, srv, "upload_rate=100K", "download_rate=100K", "timeout=2")
	for _, script := range []string{`cp $f ~/$f`, `cp ~/$f $f.new`} {
		began := time.Now()
		m.Sh(`for f in a b c; do ` + script + ` & jobs="${jobs-} $!"; done; for job in $jobs; do wait $job; done`)
		if took := time.Since(began); took < 2800*time.Millisecond {
			t.Errorf("%s moved 300 KiB in %v", script, took)
		}
	}
	for name, content := range files {
		wantStored(t, srv, name+".new", content)
	}
}

// At these rates the transfers would take many minutes.
func TestRateLimitsDelayNoListingOrLockAndEndWithARemount(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	files := testserver.Tree{"d/unlisted": "", "locked": ""}
	for i := range 6 {
		files[fmt.Sprint("in", i)] = noise(100*kib, 1)
	}
	storeOldFiles(t, srv, files)
	// A guess could take the one download, and the status shows none of those.
	m := mountOdd(t, srv, "upload_rate=1K", "download_rate=1K", "max_conns=4", "writeback", "use_locks=1", "prefetch=0")
	defer m.Kill() // a failure leaves them waiting
	transfers := startScript(t, m, `for i in 0 1 2 3 4 5; do head -c 100K /dev/zero > out$i; done; for i in 0 1 2 3 4 5; do cp in$i ~/ & done; wait`)
	testenv.Eventually(t, "an upload and a download both move", func() bool {
		moving := map[bool]bool{}
		for _, transfer := range mountReport(t, m).Transfers {
			moving[transfer.Upload] = moving[transfer.Upload] || transfer.Done > 0
		}
		return moving[true] && moving[false]
	})

	wantEqual(t, "listing", m.Sh(`ls d`), "unlisted\n")
	m.Sh(`flock locked true`)
	wantEqual(t, "changes that still wait", mountReport(t, m).Backlog.Changes, 6)

	wantOutput(t, m.Davfs("mount", srv.URL, m.Dir, "-o", "remount,upload_rate=12B"), 1, "upload_rate", "at least 1K")
	wantOutput(t, m.Davfs("mount", srv.URL, m.Dir, "-o", "remount,upload_rate=0,download_rate=0"), 0)
	awaitSuccess(t, transfers)
	awaitEmptyBacklog(t, m)
	m.Sh(`cmp in5 ~/in5`)
	wantStored(t, srv, "out5", string(make([]byte, 100*kib)))
}
