package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// storeOldFiles puts files of one date, long past, straight on the server's disk.
func storeOldFiles(t *testing.T, srv *testserver.Server, files testserver.Tree) {
	t.Helper()
	for name, content := range files {
		folder, base := filepath.Split(name)
		check(t, os.MkdirAll(srv.Local(folder), 0o755))
		if base != "" {
			writeFile(t, srv.Local(name), content)
			check(t, os.Chtimes(srv.Local(name), longAgo, longAgo))
		}
	}
	check(t, srv.Adopt())
}

func TestHarmServerTrimsANameOnPut(t *testing.T) {
	savedOrRefused := func(t *testing.T, m *testmount.Mount) {
		defer m.Kill() // a refused save may be waiting
		before := m.Server.Tree(t)
		err := os.WriteFile(m.Path("report "), []byte("ours"), 0o644)
		for name, content := range before {
			wantStored(t, m.Server, name, content)
		}
		if err == nil {
			wantContent(t, mountOdd(t, m.Server).Path("report "), "ours")
		}
	}
	const trims = "PutTrimsNames+" + careless
	neighbour := testserver.Tree{"report": "precious"}
	runFieldCases(t, []fieldCase{
		{"NetDAVServer", trims, neighbour, "timeout=3", savedOrRefused},
		{"Copyparty", trims + "+PutStoresBeside", neighbour, "timeout=3", savedOrRefused},
		{"NoNeighbour", trims, nil, "timeout=3", savedOrRefused},
	})
}

func TestHarmDownloadIsShorterThanListed(t *testing.T) {
	film := testserver.Tree{"film": noise(300*kib, 1)}
	runFieldCases(t, []fieldCase{
		{"MoveOutKeepsTheOriginal", "ShortDownloads", film, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			if m.Try(`mv film ~/`).Code == 0 {
				t.Error("mv succeeded")
			}
			wantTree(t, m.Server.Tree(t), film)
			m.ExpectLog("wrong_lengths")
		}},
		{"AppendDoesNotBuildOnIt", "ShortDownloads", film, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			want := film["film"]
			if m.Try(`printf tail | dd of=film oflag=append conv=notrunc`).Code == 0 {
				want += "tail"
			}
			wantStored(t, m.Server, "film", want)
		}},
		{"UserSaysThatLengthsAreWrong", "ListsLengthTooLong", testserver.Tree{"f": "content", "g": "content"}, "wrong_lengths",
			works(`test "$(cat g)" = content; printf +more >> f`, testserver.Tree{"f": "content+more", "g": "content"})},
	})
}

func TestHarmHiddenNameOutlastsARemount(t *testing.T) {
	t.Parallel()
	m := mountOdd(t, testserver.Start(t, testserver.Nginx, testserver.Options{}))
	m.Sh(`mkdir conf; printf a > conf/a; printf secret > conf/.env`)
	m.Unmount()
	m.Remount()
	// As "git rm" does, which tries to remove each folder that it may have emptied.
	check(t, syscall.Unlink(m.Path("conf/a")))
	err := syscall.Rmdir(m.Path("conf"))
	wantTree(t, m.Server.Tree(t), testserver.Tree{"conf/": "", "conf/.env": "secret"})
	wantErrno(t, err, syscall.ENOTEMPTY)
	wantContent(t, m.Path("conf/.env"), "secret")
}

func TestHarmEverythingIs404WhileTheBackendRestarts(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T, options ...string) (m *testmount.Mount, restarting func(bool)) {
		t.Parallel()
		srv, gone := behindPortal(t, startEmbedded(t), http.NotFound)
		storeOldFiles(t, srv, testserver.Tree{"f": "old"})
		m = mountOdd(t, srv, append(options, "timeout=2")...)
		wantContent(t, m.Path("f"), "old")
		t.Cleanup(func() { gone.Store(false) })
		return m, gone.Store
	}
	t.Run("RemovalFails", func(t *testing.T) {
		m, restarting := start(t, neverRefresh)
		restarting(true)
		wantErrno(t, syscall.Unlink(m.Path("f")), syscall.EIO)
	})
	t.Run("QueueWaits", func(t *testing.T) {
		m, restarting := start(t, "writeback", neverRefresh)
		restarting(true)
		m.Sh(`rm f; printf new > g`)
		if m.Davfs("sync", m.Dir).Code == 0 {
			t.Error("sync succeeded")
		}
		restarting(false)
		awaitEmptyBacklog(t, m)
		wantCleanFinish(t, m, testserver.Tree{"g": "new"})
	})
	t.Run("PinnedFileIsRead", func(t *testing.T) {
		m, restarting := start(t, quickRefresh)
		m.Sh(`davfs pin f`)
		restarting(true)
		outlastQuickRefresh()
		wantContent(t, m.Path("f"), "old")
	})
}

func TestHarmServerComposesNames(t *testing.T) {
	const typed, composed, switches = "cafe\u0301", "caf\u00e9", "ComposesNames+ClaimsOwnCloud+NoLockSupport"
	runFieldCases(t, []fieldCase{
		{"NameStaysUsable", switches, nil, quickRefresh, func(t *testing.T, m *testmount.Mount) {
			writeFile(t, m.Path(typed), "first")
			outlastQuickRefresh()
			wantEqual(t, "names listed", len(strings.Fields(listNames(t, m.Dir))), 1)
			wantContent(t, m.Path(typed), "first")
			writeFile(t, m.Path(typed), "second")
			wantTree(t, m.Server.Tree(t), testserver.Tree{composed: "second"})
		}},
		{"MirrorKeepsIt", switches, nil, "file_refresh=0,dir_refresh=0", func(t *testing.T, m *testmount.Mount) {
			testenv.Need(t, "rsync")
			source := t.TempDir()
			writeFile(t, filepath.Join(source, typed), "content")
			for range 2 {
				m.Sh(`rsync -r --delete-after "$1"/ .`, source)
				wantTree(t, m.Server.Tree(t), testserver.Tree{composed: "content"})
				m.Unmount()
				m.Remount()
			}
		}},
	})
}

func TestHarmTreeLeavesItsFolders(t *testing.T) {
	files := testserver.Tree{"d/f": "one", "d/sub/g": "two"}
	runFieldCases(t, []fieldCase{
		{"Remove", "TreesLeaveTheirFolders", files, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			if m.Try(`davfs rm -r d`).Code == 0 {
				wantTree(t, m.Server.Tree(t), nil)
			}
		}},
		{"Rename", "TreesLeaveTheirFolders", files, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			if syscall.Rename(m.Path("d"), m.Path("e")) == nil {
				wantTree(t, m.Server.Tree(t), testserver.Tree{"e/": "", "e/f": "one", "e/sub/": "", "e/sub/g": "two"})
			}
			wantSurvivors(t, m.Server, "one", "two")
		}},
	})
}

func TestHarmTwoFilesShareAnETag(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Nginx, testserver.Options{})
	storeOldFiles(t, srv, testserver.Tree{"f": "before", "g": "theirs"})
	m, link := mountOnALink(t, srv, "writeback")
	m.Allow(".")
	wantContent(t, m.Path("f"), "before")
	link.SetDown(true)
	m.Sh(`printf +ours >> f`)
	srv.Must(t, "MOVE", "g", "", "Destination: "+srv.Client.URL("f"))
	link.SetDown(false)
	awaitEmptyBacklog(t, m)
	wantSurvivors(t, srv, "theirs", "before+ours")
}

func TestHarmEachRetryLeavesAFile(t *testing.T) {
	runFieldCases(t, []fieldCase{
		{"Copyparty", "FullDiskLeavesParts+" + careless, testserver.Tree{"f": "old"}, "timeout=8", func(t *testing.T, m *testmount.Mount) {
			defer m.Kill() // the save may be waiting
			if os.WriteFile(m.Path("f"), []byte("new"), 0o644) == nil {
				t.Error("the save succeeded")
			}
			wantStored(t, m.Server, "f", "old")
			// A 500 may pass, so the save is worth trying again, but not for as long as it does harm.
			if strays := len(m.Server.Tree(t)) - 1; strays > 3 {
				t.Errorf("one save left %d stray files", strays)
			}
		}},
	})
}
