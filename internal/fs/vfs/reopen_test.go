package vfs

import (
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

const appending = syscall.O_WRONLY | syscall.O_APPEND

func alwaysAsk(opts *Options) { opts.FileRefresh = 0 }

// changeWhileOpen returns the node that f had and the one that it has, once someone else has changed it under a reader.
func (r *rig) changeWhileOpen() (old, current *Node) {
	old = r.openFile("f", syscall.O_RDONLY).node
	r.srv.Put(r.t, "f", "theirs")
	current = r.node("f")
	wantEqual(r.t, "the name has another node", current != old, true)
	return old, current
}

func TestRepeatedOpenOfAnOldNodeTakesTheNameBackToWrite(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, alwaysAsk)
	old, _ := r.changeWhileOpen()
	first, err := r.Open(t.Context(), old, appending, true)
	check(t, err)
	second := r.openFile("f", appending)
	r.write(first, Append, " 1")
	r.write(second, Append, " 2")
	check(t, r.closeFile(first))
	check(t, r.closeFile(second))
	check(t, r.journal.Sync(t.Context()))
	wantEqual(t, "content", r.srv.Tree(t)["f"], "theirs 1 2")
}

func TestRepeatedOpenOfAnOldNodeDoesNotWriteBesideTheNew(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, alwaysAsk)
	old, _ := r.changeWhileOpen()
	r.openFile("f", appending)
	_, err := r.Open(t.Context(), old, appending, true)
	wantErrno(t, "open", err, syscall.ESTALE)
}

func TestReservedFileFollowsTheServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, alwaysAsk)
	entry, _, err := r.Reserve(t.Context(), r.root, "f")
	check(t, err)
	r.srv.Put(t, "f", "theirs")
	wantEqual(t, "the node", r.node("f"), entry.Node)
	wantEqual(t, "content", r.cat("f"), "theirs")
}
