package e2e

import (
	"os"
	"strconv"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/cli/recovery"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestCommandRecover(t *testing.T) {
	t.Parallel()
	for _, state := range []string{"mounted", "unmounted", "crashed"} {
		t.Run(state, func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 10 * kib})
			m := testmount.New(t, srv).Allow("quota|507")
			const odd = "caf\xe9"
			contents := []string{noise(300*kib, 1), noise(20*kib, 2)}
			var files []*os.File
			for i, name := range []string{odd, "unwanted"} {
				files = append(files, openFile(t, m.Path(name), os.O_WRONLY|os.O_CREATE))
				writeAt(t, files[i], 0, contents[i])
			}
			for _, file := range files {
				wantErrno(t, file.Close(), syscall.EDQUOT)
			}
			where := m.Dir
			switch state {
			case "unmounted":
				wantOutput(t, m.Davfs("umount", m.Dir), 1, "davfs recover")
				where = srv.URL
			case "crashed":
				srv.WaitUnlocked(t, odd, "unwanted")
				m.Kill()
			}
			run := func(args ...string) testenv.Result {
				return m.Davfs(append([]string{"recover", "-o", "cache_dir=" + m.CacheDir}, args...)...)
			}

			wantOutput(t, run(), 0, srv.URL, `caf\xe9`, "300 KiB", "unwanted", "quota")
			items := jsonLines[recovery.Item](t, run("--json", where).Stdout)
			wantEqual(t, "kept files", len(items), 2)
			wanted, unwanted := strconv.FormatUint(items[0].ID, 10), strconv.FormatUint(items[1].ID, 10)

			exported := testenv.Dir(t) + "/out"
			wantOutput(t, run("export", where, wanted, exported), 0)
			wantOutput(t, run("export", where, unwanted, exported), 1, "exists")
			wantContent(t, exported, contents[0])
			wantBytes(t, "standard output", run("export", where, unwanted, "-").Stdout, contents[1])

			wantOutput(t, run("discard", where, wanted, "99999"), 1, "id 99999")
			wantOutput(t, run("discard", where, unwanted), 0, "discarded unwanted")
			wantOutput(t, run("retry", where, wanted), 1, "quota")
			srv.Embedded.SetQuota("", davserver.NoQuota)
			wantOutput(t, run("retry", where, "--all"), 0, "delivered")
			wantTree(t, srv.Tree(t), testserver.Tree{odd: contents[0]})
			wantOutput(t, run(where), 0, "Nothing is kept")
			if state == "mounted" {
				wantContent(t, m.Path(odd), contents[0])
			}
		})
	}
}

func TestCommandRecoverDeliversABacklogWithoutMounting(t *testing.T) {
	t.Parallel()
	srv, faulty := frontWithFaults(t, testserver.Start(t, testserver.ApacheDigest, testserver.Options{}))
	m := testmount.New(t, srv, "writeback").AllowServerTrouble()
	listNames(t, m.Dir)
	faulty.SetDown(true)
	m.Sh("mkdir d && echo queued > d/f")
	wantOutput(t, m.Davfs("recover", m.Dir), 0, "d/f", "not delivered yet")
	m.Kill()
	check(t, testmount.Detach(m.Dir))
	faulty.SetDown(false)
	wantOutput(t, m.Davfs("recover", "retry", srv.URL, "--all", "-o", "cache_dir="+m.CacheDir), 0, "delivered d/f")
	wantStored(t, srv, "d/f", "queued\n")
}
