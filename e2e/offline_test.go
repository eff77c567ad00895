package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// mountOnALink has a timeout that no test outlasts, so a call that waits for the server fails the test.
func mountOnALink(t testing.TB, srv *testserver.Server, options ...string) (*testmount.Mount, *proxy.Faulty) {
	t.Helper()
	link, err := proxy.NewFaulty(srv.URL)
	check(t, err)
	t.Cleanup(link.Close)
	return testmount.New(t, srv.At(link.URL()), append(options, "timeout=3600")...).AllowServerTrouble().Allow(live.StartingOffline), link
}

func TestProgramsEditOfflineAcrossAKill(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "vim")
	srv := startEmbedded(t)
	for _, name := range []string{"vim", "sed", "log", "contested", "gone"} {
		srv.Put(t, "d/"+name, "old\n")
	}
	m, link := mountOnALink(t, srv, "writeback")
	m.Sh("cat d/*")
	m.Unmount()
	link.SetDown(true)
	m.Remount()
	m.ExpectLog(live.StartingOffline)

	const edit = `cd d
		vim -N -es -i NONE -u NONE -c 'set fsync backupskip= updatecount=200' -c "\$put ='$1'" -c wq vim
		sed -i "\$a$1" sed
		flock log sh -c "echo $1 >> log"
		echo $1 >> contested`
	m.Sh(edit+" && rm gone && mkdir new && cp log new", "1")
	m.Kill()
	m.Remount()
	wantEqual(t, "names", listNames(t, m.Path("d")), "contested log new sed vim")
	m.Sh(edit, "2")
	srv.Put(t, "d/contested", "theirs\n")

	link.SetDown(false)
	m.Allow("conflict")
	testenv.Eventually(t, "all is delivered", func() bool { return m.Davfs("sync", m.Dir).Code == 0 })
	got, edited := testserver.Tree{}, "old\n1\n2\n"
	for path, content := range srv.Tree(t) {
		if name, _, isCopy := strings.Cut(path, " (conflict "); isCopy {
			path = name + " (conflict)"
		}
		got[path] += content
	}
	wantTree(t, got, testserver.Tree{
		"d/": "", "d/vim": edited, "d/sed": edited, "d/log": edited, "d/contested": "theirs\n", "d/contested (conflict)": edited,
		"d/new/": "", "d/new/log": "old\n1\n",
	})
}

func TestOnlyAKnownAddressMountsOfflineAndItNeedsNoCache(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	m, link := mountOnALink(t, srv)
	wantContent(t, m.Path("f"), "content")
	m.Unmount()
	link.SetDown(true)
	if result := m.Davfs("mount", link.URL()+"other/", m.Dir, "-o", m.OptionList()); result.Code == 0 {
		t.Fatalf("a first mount without the server: %s", result)
	}
	m.Remount()
	wantContent(t, m.Path("f"), "content")
	m.Unmount()

	caches, err := filepath.Glob(m.CacheDir + "/*/cache")
	check(t, err)
	check(t, os.RemoveAll(caches[0]))
	m.Remount()
	wantErrno(t, tryOpen(m.Path("f"), os.O_RDONLY), syscall.EIO)
	link.SetDown(false)
	testenv.Eventually(t, "the mount connects", func() bool { return tryOpen(m.Path("f"), os.O_RDONLY) == nil })
	m.Unmount()

	link.Always(proxy.Any, proxy.Refuse(401, 0))
	if result := m.Davfs("mount", link.URL(), m.Dir, "-o", m.OptionList()); result.Code == 0 {
		t.Fatalf("a mount whose login is rejected: %s", result)
	}
}
