package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestADayOnALaptop(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		testenv.Need(t, "vim")
		for _, name := range []string{"ours", "both", "theirs", "sub/only read"} {
			srv.Put(t, "work/"+name, "old\n")
		}
		m, link := mountOnALink(t, srv, "writeback", "dir_refresh=1")
		edit := func(line string) {
			m.Sh(`for f in work/ours work/both; do
				vim -N -es -i NONE -u NONE -c 'set fsync backupskip= updatecount=200' -c "\$put ='$1'" -c wq $f
			done`, line)
		}
		wantOutput(t, m.Davfs("pin", m.Path("work")), 0)

		link.SetDown(true)
		edit("on the train")
		m.Kill()
		m.Remount()
		m.ExpectLog(live.StartingOffline)
		wantEqual(t, "what is read offline", m.Sh(`cd work; cat ours theirs "sub/only read"`), "old\non the train\nold\nold\n")
		srv.Put(t, "work/both", "from the office\n")
		srv.Put(t, "work/theirs", "from the office\n")
		srv.Put(t, "work/sub/new", "from the office\n")
		edit("in the hotel")
		wantOutput(t, m.Davfs("status", m.Dir), 0, "away: ", "since ", "work/ours")
		wantOutput(t, m.Davfs("umount", m.Dir), 1, "stays mounted")
		m.Daemon().Signal(syscall.SIGTERM)
		wantEqual(t, "the status of a daemon that leaves work", m.Wait(), 1)
		m.Remount()

		link.SetDown(false)
		awaitEmptyBacklog(t, m)
		stored := srv.Tree(t)
		versions := func(prefix string) (found []string) {
			for path, content := range stored {
				if strings.HasPrefix(path, prefix) {
					found = append(found, content)
				}
			}
			return found
		}
		const edited = "old\non the train\nin the hotel\n"
		wantEqual(t, "the file that only we changed", fmt.Sprint(versions("work/ours")), fmt.Sprint([]string{edited}))
		wantEqual(t, "the file that only they changed", fmt.Sprint(versions("work/theirs")), "[from the office\n]")
		if both := versions("work/both"); !slices.Contains(both, edited) || !slices.Contains(both, "from the office\n") {
			t.Errorf("the server lacks a version of the file that both changed: %q", stored)
		}
		wantEqual(t, "what is kept", len(mountReport(t, m).Kept), 0)

		// The pin has caught up by the evening, without anyone having opened the files.
		returned := time.Now()
		testenv.Eventually(t, "the pin is current", func() bool { return listedPins(t, m)[0].LastCurrent.After(returned) })
		link.SetDown(true)
		m.Kill()
		m.Remount()
		wantTree(t, testserver.ReadTree(t, m.Dir), stored)
	})
}

// BenchmarkOfflinePinnedTree mounts without the server and searches 10,000 pinned files of 4 KiB,
// once from a new mount and once more, beside the same search of the server's own folder.
func BenchmarkOfflinePinnedTree(b *testing.B) {
	srv := testserver.Start(b, testserver.Apache, testserver.Options{})
	for i := range 10_000 {
		file := srv.Local(fmt.Sprintf("p/%d/%d/%d", i/1000, i/20, i))
		check(b, os.MkdirAll(filepath.Dir(file), 0o755))
		check(b, os.WriteFile(file, []byte(strings.Repeat("a line of text.\n", 256)), 0o644))
	}
	m, link := mountOnALink(b, srv)
	if result := m.Davfs("pin", m.Path("p")); result.Code != 0 {
		b.Fatal(result)
	}
	link.SetDown(true)
	spent := map[string]time.Duration{}
	timed := func(unit string, work func()) {
		start := time.Now()
		work()
		spent[unit] += time.Since(start)
	}
	search := func(m *testmount.Mount, dir string) func() {
		return func() { wantEqual(b, "files", m.Sh(`grep -rL needle "$1" | wc -l`, dir), "10000\n") }
	}
	for b.Loop() {
		m.Unmount()
		emptyPageCache(b)
		timed("s/start", m.Remount)
		timed("s/first-grep", search(m, "p"))
		timed("s/second-grep", search(m, "p"))
		emptyPageCache(b)
		timed("s/first-local-grep", search(m, srv.Local("p")))
		timed("s/second-local-grep", search(m, srv.Local("p")))
	}
	for unit, total := range spent {
		b.ReportMetric(total.Seconds()/float64(b.N), unit)
	}
}

// emptyPageCache makes the next reads come from the disk, as after a boot.
func emptyPageCache(b *testing.B) {
	b.Helper()
	testenv.NeedRoot(b)
	syscall.Sync()
	check(b, os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
}
