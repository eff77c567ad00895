package fusefs

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestWalkLeavesTheKernelFewNamesAndDisturbsNoneInUse(t *testing.T) {
	const limit, folders, files = 100, 20, 50
	testmount.NeedFUSE(t)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	for i := range folders * files {
		testenv.Check(t, os.MkdirAll(srv.Local(fmt.Sprint(i/files)), 0o755))
		testenv.Check(t, os.WriteFile(srv.Local(fmt.Sprintf("%d/%d", i/files, i)), []byte("content"), 0o644))
	}
	runWithLimit(t, srv, limit, func(dir string, server *Server) {
		s := &server.mount.inodes
		result := testenv.Run(t, exec.Command("sh", "-ec", `cd "$1/0"; exec 3<0 4>>1
			first=$(find .. -printf '%i %p\n'); test "$first" = "$(find .. -printf '%i %p\n')"
			printf + >&4; cat - 1 <&3`, "sh", dir))
		if result.Code != 0 || result.Stdout != "contentcontent+" {
			t.Error(result)
		}
		prunes := server.server.KernelSettings().SupportsNotify(fuse.NOTIFY_PRUNE)
		testenv.Eventually(t, "the kernel holds few names, if it can prune", func() bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.held.Len() <= folders*files/2 == prunes
		})
	})
}

func TestTheFolderThatIsBeingListedIsNotPruned(t *testing.T) {
	const limit, files = 100, 1000
	testmount.NeedFUSE(t)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	for i := range files {
		testenv.Check(t, os.WriteFile(srv.Local(fmt.Sprint(i)), nil, 0o644))
	}
	runWithLimit(t, srv, limit, func(dir string, server *Server) {
		s := &server.mount.inodes
		if result := testenv.Run(t, exec.Command("ls", "-l", dir)); result.Code != 0 {
			t.Error(result)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		// Pruning starts this count again.
		if s.added < files {
			t.Errorf("it pruned %d names ago", s.added)
		}
	})
}

// runWithLimit runs use on a mount whose kernel may hold that many names.
func runWithLimit(t *testing.T, srv *testserver.Server, limit int, use func(dir string, server *Server)) {
	t.Helper()
	c := Config{URL: srv.URL, Dir: testenv.Dir(t), StateDir: testenv.Dir(t), Options: Options{Logger: slog.New(slog.NewTextHandler(t.Output(), nil))}}
	t.Cleanup(func() { _ = testmount.Detach(c.Dir) })
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	testenv.Check(t, c.run(ctx, func(server *Server) {
		defer cancel()
		s := &server.mount.inodes
		s.mu.Lock()
		s.limit = limit
		s.mu.Unlock()
		use(c.Dir, server)
	}))
}
