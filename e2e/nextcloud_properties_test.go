package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// furnish makes a folder in which each kind of metadata is used, at two depths.
func furnish(t *testing.T, m *testmount.Mount, folder string) {
	t.Helper()
	m.Sh(`mkdir -p "$1/sub"; cd "$1"; printf x > script; chmod 750 script; ln -s script link
		printf y > sub/noted; ln -s ../script sub/link; chmod 710 sub`, folder)
	check(t, syscall.Setxattr(m.Path(folder+"/sub/noted"), "user.note", []byte("kept"), 0))
	m.Sh(`davfs sync .`)
}

func wantFurnished(t *testing.T, m *testmount.Mount, folder string) {
	t.Helper()
	wantTree(t, testserver.ReadTree(t, m.Path(folder)),
		testserver.Tree{"script": "x", "link": "-> script", "sub/": "", "sub/noted": "y", "sub/link": "-> ../script"})
	wantMode(t, m.Path(folder+"/script"), 0o750)
	wantMode(t, m.Path(folder+"/sub"), 0o710)
	wantTree(t, storedXattrs(t, m.Path(folder+"/sub/noted")), testserver.Tree{"user.note": "kept"})
}

func TestNextcloudMetadataSurvivesAFolderRename(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{FilesLock: mode != "writeback"})
		m := mountNextcloud(t, cloud.Server, mode)
		furnish(t, m, "d")
		m.Sh(`mv d e; davfs sync .`)
		wantFurnished(t, m, "e")
		wantFurnished(t, mountNextcloud(t, cloud.Server), "e")
	})
}

func TestNextcloudMetadataSurvivesAKillDuringAFolderRename(t *testing.T) {
	t.Parallel()
	below := func(r proxy.Request) bool { return r.Method == "PROPPATCH" && strings.HasPrefix(r.Path, "e/sub") }
	for name, c := range map[string]struct {
		match proxy.Match
		hold  func(*proxy.Gate) proxy.Fault
	}{
		"before the MOVE":      {proxy.Is("MOVE"), proxy.HoldRequest},
		"after the MOVE":       {proxy.Is("MOVE"), proxy.HoldReply},
		"among the properties": {below, proxy.HoldRequest},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
			m, faulty := faultyMount(t, cloud.Server)
			furnish(t, m, "d")
			gate := proxy.NewGate()
			held := faulty.Always(c.match, c.hold(gate))
			startScript(t, m, `mv d e`)
			awaitGate(t, gate)
			m.Kill()
			held.Remove()
			m.Remount()
			m.Sh(`davfs sync .`)
			// The program was never told, so the folder may have either name.
			second := mountNextcloud(t, cloud.Server)
			wantFurnished(t, second, listNames(t, second.Dir))
		})
	}
}

func TestNextcloudMetadataOfALongPathIsSeen(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	folder := strings.Repeat("n", 200) + "/" + strings.Repeat("m", 60)
	furnish(t, mountNextcloud(t, cloud.Server), folder)
	wantFurnished(t, mountNextcloud(t, cloud.Server), folder)
}

func TestNextcloudLeftOverPropertyAppliesToNoOtherFile(t *testing.T) {
	t.Parallel()
	for name, vacate := range map[string]func(*testing.T, *testmount.Mount){
		"renamed here": func(_ *testing.T, m *testmount.Mount) { m.Sh(`mv d e`) },
		"renamed elsewhere": func(t *testing.T, m *testmount.Mount) {
			m.Server.Must(t, "MOVE", "d/", "", "Destination: "+m.Server.Client.URL("e/"))
		},
		"removed elsewhere": func(t *testing.T, m *testmount.Mount) { m.Server.Delete(t, "d/") },
		"removed by another user": func(t *testing.T, m *testmount.Mount) {
			for _, name := range []string{"link", "script", "sub/noted", "sub/link", "sub/"} {
				m.Server.Must(t, "DELETE", "d/"+name, "", quirks.AsAnotherUser)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
			m := mountNextcloud(t, cloud.Server)
			furnish(t, m, "d")
			vacate(t, m)
			// As long as the old ones, so that the size tells nothing.
			strangers := testserver.Tree{"link": "theirs", "script": "z", "sub/noted": "z"}
			for name, content := range strangers {
				cloud.Put(t, "d/"+name, content)
			}
			second := mountNextcloud(t, cloud.Server)
			writeFile(t, second.Path("d/sub/link"), "plain one")
			strangers["sub/"], strangers["sub/link"] = "", "plain one"
			for _, m := range []*testmount.Mount{second, mountNextcloud(t, cloud.Server)} {
				wantTree(t, testserver.ReadTree(t, m.Path("d")), strangers)
				wantMode(t, m.Path("d/script"), 0o644)
				wantMode(t, m.Path("d/sub"), 0o755)
				wantTree(t, storedXattrs(t, m.Path("d/sub/noted")), nil)
			}
		})
	}
}

func TestNextcloudRenameOfALockedSourceIsAllOrNothing(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{FilesLock: true})
		cloud.Put(t, "doc", "old")
		cloud.Put(t, "new", "ours")
		cloud.Lock(t, "new")
		m := mountOdd(t, cloud.Server, mode)
		err := os.Rename(m.Path("new"), m.Path("doc"))
		if mode == "writeback" && err == nil {
			wantOutput(t, m.Davfs("sync", m.Dir), 1)
		} else {
			wantErrno(t, err, syscall.EBUSY)
		}
		wantTree(t, cloud.Tree(t), testserver.Tree{"doc": "old", "new": "ours"})
	})
}
