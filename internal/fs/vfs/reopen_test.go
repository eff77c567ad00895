package vfs_test

import (
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

const appending = syscall.O_WRONLY | syscall.O_APPEND

func alwaysAsk(opts *volume.Options) { opts.FileRefresh = 0 }

// changeWhileOpen returns the node that f had before someone else changed it under a reader.
func (r *rig) changeWhileOpen() *vfs.Node {
	old := r.openFile("f", syscall.O_RDONLY).Node()
	r.srv.Put(r.t, "f", "theirs")
	wantEqual(r.t, "the name has another node", r.node("f") != old, true)
	return old
}

func TestRepeatedOpenOfAnOldNodeTakesTheNameBackToWrite(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, alwaysAsk)
	old := r.changeWhileOpen()
	first, err := r.Open(t.Context(), old, appending, true)
	check(t, err)
	second := r.openFile("f", appending)
	r.write(first, vfs.Append, " 1")
	r.write(second, vfs.Append, " 2")
	check(t, r.closeFile(first))
	check(t, r.closeFile(second))
	check(t, r.Recovery().Sync(t.Context()))
	wantEqual(t, "content", r.srv.Tree(t)["f"], "theirs 1 2")
}

func TestRepeatedOpenOfAnOldNodeDoesNotWriteBesideTheNew(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, alwaysAsk)
	old := r.changeWhileOpen()
	r.openFile("f", appending)
	_, err := r.Open(t.Context(), old, appending, true)
	wantErrno(t, "open", err, syscall.ESTALE)
}

func TestReservedFileFollowsTheServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, alwaysAsk)
	entry, _, err := r.Reserve(t.Context(), r.Root(), "f")
	check(t, err)
	r.srv.Put(t, "f", "theirs")
	wantEqual(t, "the node", r.node("f"), entry.Node)
	wantEqual(t, "content", r.cat("f"), "theirs")
}

// A LOCK that arrives after its file has gone makes an empty one, with which the name's next file conflicts.
func TestLockThatIsDueIsNotOvertakenByAChangeOfName(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*rig) error{
		"remove":        func(r *rig) error { return r.rm("d/f") },
		"rename":        func(r *rig) error { return r.mv("d/f", "g") },
		"folder rename": func(r *rig) error { return r.mv("d", "e") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, testserver.Tree{"d/f": "old"}, writeback, alwaysAsk)
			n, look := r.node("d/f"), proxy.NewGate()
			r.faulty.Inject(proxy.Is("PROPFIND", "d/f"), 1, proxy.HoldReply(look))
			t.Cleanup(look.Open)
			var opener errgroup.Group
			opener.Go(func() error {
				h, err := r.Open(t.Context(), n, appending, false)
				if err == nil {
					h.Release(t.Context())
				}
				return err
			})
			testenv.Eventually(t, "the look before the LOCK is answered", look.Reached)
			check(t, change(r))
			// This takes more requests than the change, so that would be over by now.
			for range 3 {
				r.mkdir("later")
				check(t, r.rm("later"))
				check(t, r.Recovery().SyncTree(t.Context(), "later"))
			}
			wantEqual(t, "the file while its LOCK is due", r.srv.Tree(t)["d/f"], "old")
			look.Open()
			if err := opener.Wait(); name != "remove" {
				check(t, err)
			}
			check(t, r.Recovery().Sync(t.Context()))
			_, left := r.srv.Tree(t)["d/f"]
			wantEqual(t, "the old name is there", left, false)
		})
	}
}
