package e2e

import (
	"os"
	"slices"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestEverydayWorkOnEveryServer(t *testing.T) {
	onServers(t, append(testserver.Kinds(), testserver.ApacheDigest, testserver.ApacheTLS), func(t *testing.T, srv *testserver.Server) {
		everyday(t, srv)
	})
}

func TestEverydayWorkWithWriteback(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) { everyday(t, srv, "writeback") })
}

func TestEverydayWorkWithoutLocks(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		srv.Traits.Locks = false
		everyday(t, srv, "use_locks=0")
	})
}

// everyday mounts a server and runs the suite that must give the same results
// on all of them, as far as srv.Traits go.
func everyday(t *testing.T, srv *testserver.Server, options ...string) {
	t.Helper()
	everydayOn(t, testmount.New(t, srv, options...))
}

type everydayStep struct {
	promise string
	run     func(*testing.T, area)
}

// everydayOn is everyday on an existing mount. One server can take it once in each mode.
func everydayOn(t *testing.T, m *testmount.Mount, extra ...everydayStep) {
	t.Helper()
	steps := []everydayStep{
		{"CopiedTreeIsOnTheServerWhenCpExits", copiedTreeIsOnTheServer},
		{"ServerFilesAreListedAndRead", serverFilesAreListedAndRead},
		{"OpenFlagsMeanWhatTheyDoLocally", openFlagsMeanWhatTheyDoLocally},
		{"WritesLandAtAnyOffset", writesLandAtAnyOffset},
		{"TruncateShrinksAndGrows", truncateShrinksAndGrows},
		{"FsyncPublishesAnOpenFile", fsyncPublishesAnOpenFile},
		{"QuickSavesOfEqualSizeAllArrive", quickSavesAllArrive},
		{"FoldersAreMadeAndRemoved", foldersAreMadeAndRemoved},
		{"RenameMovesAndReplaces", renameMovesAndReplaces},
		{"RenameRefusesWhatPOSIXRefuses", renameRefusesWhatPOSIXRefuses},
		{"FolderFilledByAnotherClientIsNotRemoved", folderFilledByAnotherIsNotRemoved},
		{"TempFileIsRenamedIntoPlace", tempFileIsRenamedIntoPlace},
		{"OpenFileFollowsRenames", openFileFollowsRenames},
		{"NamesArriveAsTyped", namesArriveAsTyped},
		{"FileOpenForWritingIsLocked", fileOpenForWritingIsLocked},
	}
	steps = append(steps, extra...)
	suffix := "/"
	if slices.Contains(m.Options, "writeback") {
		suffix = "-writeback/"
	}
	// Made before the mount looks, so that no step waits for a listing to age.
	for _, step := range steps {
		m.Server.Mkdir(t, step.promise+suffix)
	}
	for _, step := range steps {
		t.Run(step.promise, func(t *testing.T) { step.run(t, area{m: m, srv: m.Server, folder: step.promise + suffix}) })
	}
	m.Server.WaitUnlocked(t)
}

// area is a folder in which one step of the suite works, unseen by the others.
type area struct {
	m      *testmount.Mount
	srv    *testserver.Server
	folder string
}

func (a area) path(name string) string   { return a.m.Path(a.folder + name) }
func (a area) remote(name string) string { return a.folder + name }

// seed fills the area as another client would, before the mount looks into it.
// A name that ends in a slash is a folder.
func (a area) seed(t *testing.T, tree testserver.Tree) {
	t.Helper()
	for name, content := range tree {
		if name[len(name)-1] == '/' {
			a.srv.Mkdir(t, a.remote(name))
		} else {
			a.srv.Put(t, a.remote(name), content)
		}
	}
	testenv.Eventually(t, "the mount shows "+a.folder, func() bool {
		_, err := os.Stat(a.path(""))
		return err == nil
	})
}

func (a area) writeback() bool { return slices.Contains(a.m.Options, "writeback") }

// settle waits for the server in write-back mode. In the default mode it does
// nothing, since there each call has to have waited.
func (a area) settle(t *testing.T) {
	t.Helper()
	if a.writeback() {
		a.sh(t, `davfs sync .`)
	}
}

func (a area) sh(t *testing.T, script string, args ...string) {
	t.Helper()
	if result := testmount.Run(t, a.m.Script("cd "+a.folder+"; "+script, args...)); result.Code != 0 {
		t.Fatalf("%s: %s", script, result)
	}
}

// want checks all that the area holds, on the server and in the mount.
func (a area) want(t *testing.T, tree testserver.Tree) {
	t.Helper()
	a.settle(t)
	if diff := a.srv.Subtree(t, a.folder).Diff(tree); diff != "" {
		t.Fatalf("on the server: %s", diff)
	}
	if diff := testserver.ReadTree(t, a.path("")).Diff(tree); diff != "" {
		t.Fatalf("in the mount: %s", diff)
	}
}
