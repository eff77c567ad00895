package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestADiskWithNoByteFreeStillMountsAndGivesUpWhatIsKept(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "theirs", "content")
	front, faulty := frontWithFaults(t, srv)
	disk := testenv.SmallDisk(t, 8*mib)
	m := testmount.Prepare(t, front).AllowServerTrouble().Allow("local disk", "no space left")
	m.CacheDir = disk + "/davfs"
	m.Remount()
	refusal := faulty.Always(proxy.Is("PUT", "first", "second"), proxy.Refuse(403, 0))
	contents := testserver.Tree{"first": noise(mib, 1), "second": noise(mib, 2)}
	for name, content := range contents {
		wantErrno(t, os.WriteFile(m.Path(name), []byte(content), 0o644), syscall.EACCES)
	}
	kept := mountReport(t, m).Kept
	wantEqual(t, "kept files", len(kept), 2)
	m.Daemon().Signal(syscall.SIGTERM)
	m.Wait()
	refusal.Remove()

	fills := 0
	fill := func() {
		fills++
		wantErrno(t, os.WriteFile(filepath.Join(disk, fmt.Sprint(fills)), make([]byte, 8*mib), 0o600), syscall.ENOSPC)
	}
	giveUp := func(index int, where string) {
		fill()
		id, exported, folder := fmt.Sprint(kept[index].ID), filepath.Join(t.TempDir(), "export"), "-ocache_dir="+m.CacheDir
		wantOutput(t, m.Davfs("recover", folder, where), 0, kept[index].Path)
		wantOutput(t, m.Davfs("recover", "export", folder, where, id, exported), 0)
		wantContent(t, exported, contents[kept[index].Path])
		wantOutput(t, m.Davfs("recover", "discard", folder, where, id), 0)
	}
	giveUp(0, front.URL)
	fill()
	m.Remount()
	wantContent(t, m.Path("theirs"), "content")
	giveUp(1, m.Dir)
	writeFile(t, m.Path("saved"), "with the room that was made")
	m.Unmount()
	m.Remount()
	wantCleanFinish(t, m, testserver.Tree{"theirs": "content", "saved": "with the room that was made"})
}
