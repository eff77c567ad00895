package e2e

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// onNextcloud runs test on the stand-in, with and without the app that adds locks.
func onNextcloud(t *testing.T, test func(*testing.T, *quirks.Nextcloud)) {
	t.Helper()
	t.Parallel()
	for name, options := range map[string]quirks.NextcloudOptions{"plain": {}, "files_lock": {FilesLock: true, Legacy: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, quirks.StartNextcloud(t, options))
		})
	}
}

func mountNextcloud(t *testing.T, srv *testserver.Server, options ...string) *testmount.Mount {
	t.Helper()
	return testmount.New(t, srv, options...).Allow(`no working locks for some files.*500`) // OpenCloud locks no free name
}

func TestEverydayWorkAtNextcloudsOlderAddress(t *testing.T) {
	t.Parallel()
	everydayOn(t, mountNextcloud(t, quirks.StartNextcloud(t, quirks.NextcloudOptions{FilesLock: true, Legacy: true}).Server))
}

func TestSaveByRenameKeepsTheNextcloudFileID(t *testing.T) {
	onNextcloud(t, func(t *testing.T, cloud *quirks.Nextcloud) {
		cloud.Put(t, "doc", "draft")
		id := cloud.FileID("doc")
		for _, mode := range []string{"writeback=0", "writeback"} {
			m := mountNextcloud(t, cloud.Server, mode)
			m.Sh(`echo "$1" > .doc.tmp; sync .doc.tmp; mv .doc.tmp doc; sed -i s/back/BACK/ doc`, mode)
			m.Unmount()
			wantTree(t, cloud.Tree(t), testserver.Tree{"doc": strings.Replace(mode, "back", "BACK", 1) + "\n"})
			wantEqual(t, "file id", cloud.FileID("doc"), id)
		}
		// A plain MOVE does lose it, or the above would show nothing.
		cloud.Put(t, "new", "x")
		cloud.Must(t, "MOVE", "new", "", "Destination: "+cloud.Client.URL("doc"), "Overwrite: T")
		wantEqual(t, "the id survives a MOVE", cloud.FileID("doc") == id, false)
	})
}

// renameOnNextcloud renames "new" over "doc", and lets another client act before the matching request.
func renameOnNextcloud(t *testing.T, mode string, before proxy.Match, act func(*testserver.Server)) (*testmount.Mount, error) {
	t.Helper()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	cloud.Put(t, "doc", "old")
	cloud.Put(t, "new", "ours")
	m, faulty := faultyMount(t, cloud.Server, mode, "dir_refresh=600", "file_refresh=600")
	wantEqual(t, "names", listNames(t, m.Dir), "doc new")
	gate := holdAt(t, faulty, before, proxy.HoldRequest)
	renamed := make(chan error, 1)
	go func() { renamed <- syscall.Rename(m.Path("new"), m.Path("doc")) }()
	awaitGate(t, gate)
	act(cloud.Server)
	gate.Open()
	err := <-renamed
	// With writeback it is sync that tells.
	if result := m.Davfs("sync", m.Dir); result.Code != 0 {
		err = errors.Join(err, errors.New(result.Stderr))
	}
	return m, err
}

func TestRenameOnNextcloudKeepsASaveToTheSourceThatComesMidway(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		for method, want := range map[string]testserver.Tree{
			"PROPFIND": {"doc": "their save"},
			"GET":      {"doc": "their save"},
			"DELETE":   {"doc": "ours", "new": "their save"},
		} {
			t.Run(method, func(t *testing.T) {
				m, err := renameOnNextcloud(t, mode, proxy.Is(method, "new"), func(srv *testserver.Server) { srv.Put(t, "new", "their save") })
				wantTree(t, m.Server.Tree(t), want)
				check(t, err)
			})
		}
	})
}

func TestRenameOnNextcloudSparesASourceThatHasBecomeAFolder(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		for method, doc := range map[string]string{"PROPFIND": "old", "GET": "old", "DELETE": "ours"} {
			t.Run(method, func(t *testing.T) {
				m, err := renameOnNextcloud(t, mode, proxy.Is(method, "new"), func(srv *testserver.Server) {
					srv.Delete(t, "new")
					srv.Put(t, "new/theirs", "work")
				})
				wantTree(t, m.Server.Tree(t), testserver.Tree{"doc": doc, "new/": "", "new/theirs": "work"})
				wantEqual(t, "the rename failed", err != nil, doc == "old")
				wantContent(t, m.Path("doc"), doc)
			})
		}
	})
}

func TestLargeSaveToNextcloudResumesAfterAKill(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	front, faults := frontWithFaults(t, cloud.Server)
	gate := proxy.NewGate()
	held := faults.Always(proxy.Is("MOVE"), proxy.HoldRequest(gate))
	m := mountNextcloud(t, front, "writeback")
	content := noise(2*quirks.ChunkSize+kib, 1)
	writeFile(t, m.Path("big"), content)
	testenv.Eventually(t, "the parts are on the server", gate.Reached)
	m.Kill()
	held.Remove()
	faults.Inject(proxy.Is("MOVE"), 1, proxy.ReplaceReply(http.StatusGatewayTimeout))
	m.Remount()
	m.Sh(`davfs sync .`)
	wantTree(t, cloud.Tree(t), testserver.Tree{"big": content})
	wantEqual(t, "parts sent", len(faults.Requests(proxy.Is(http.MethodPut))), 3)
	wantEqual(t, "uploads left", cloud.Uploads(), 0)
}

func TestNextcloudTimesPermissionsNamesAndQuota(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{Quota: 100 * kib})
	cloud.Put(t, "shared", "theirs")
	cloud.ShareReadOnly("shared")
	m := mountNextcloud(t, cloud.Server).Allow(`big`)

	m.Sh(`echo x > "$HOME/old"; touch -d @1000000000 "$HOME/old"; cp -p "$HOME/old" copied; echo x > touched; touch -d @1000000000 touched`)
	for _, name := range []string{"copied", "touched"} {
		entry := cloud.Must(t, "PROPFIND", name, "", "Depth: 0").Body
		if !strings.Contains(entry, "<D:getlastmodified>"+time.Unix(1e9, 0).UTC().Format(http.TimeFormat)) {
			t.Errorf("%s has the wrong date: %s", name, entry)
		}
	}

	wantEqual(t, "write bits of a read-only share", statFile(t, m.Path("shared")).Mode&0o222, 0)
	wantErrno(t, tryOpen(m.Path("video.part"), os.O_WRONLY|os.O_CREATE), syscall.EINVAL)
	wantErrno(t, os.WriteFile(m.Path("big"), []byte(noise(200*kib, 1)), 0o644), syscall.EDQUOT)
}
