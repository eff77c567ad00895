package vfs_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

var longAgo = time.Unix(1e9, 0)

// rigWithBacklog has one of each kind of change queued behind the gate.
func rigWithBacklog(t *testing.T) (*rig, *proxy.Gate) {
	t.Helper()
	r := newRig(t, testserver.Tree{
		"deep/er/edited": "old", "deep/er/untouched": "same", "moved": "moved", "removed": "x", "replaced": "old", "private": "x", "folder/inside": "inside",
	}, writeback)
	gate := r.gate(changesServer)
	r.put("deep/er/edited", "edited")
	r.mkdir("made")
	r.put("made/new", "new")
	check(t, r.Setattr(t.Context(), r.node("made/new"), nil, vfs.Change{Mode: new(uint32(0o700)), ModTime: &longAgo}, program))
	check(t, r.mv("moved", "made/moved"))
	r.put("moved", "again")
	check(t, r.rm("removed"))
	r.put("temporary", "replacement")
	check(t, r.mv("temporary", "replaced"))
	check(t, r.chmod("private", 0o600))
	r.put("folder/added", "added")
	check(t, r.mv("folder", "renamed"))
	return r, gate
}

func (r *rig) wantBacklogShown() {
	r.t.Helper()
	for path, content := range map[string]string{
		"deep/er/edited": "edited", "made/new": "new", "moved": "again", "replaced": "replacement", "renamed/added": "added",
	} {
		wantEqual(r.t, path, r.cat(path), content)
	}
	r.wantMissing("removed")
	r.wantMissing("folder")
	wantEqual(r.t, "names in the new folder", r.ls("made"), "moved new")
	wantEqual(r.t, "size of the moved file", r.stat("made/moved").Size, int64(len("moved")))
	wantEqual(r.t, "mode of the old file", r.stat("private").Mode, syscall.S_IFREG|0o600)
	wantEqual(r.t, "mode of the new file", r.stat("made/new").Mode, syscall.S_IFREG|0o700)
	wantEqual(r.t, "time of the new file", r.stat("made/new").ModTime.Unix(), longAgo.Unix())
}

func TestQueuedChangesShowAfterACrash(t *testing.T) {
	t.Parallel()
	r, gate := rigWithBacklog(t)
	r.crash(func() {})
	r.wantBacklogShown()
	wantEqual(t, "names", r.ls(""), "deep made moved private renamed replaced")
	wantEqual(t, "names beside a save", r.ls("deep/er"), "edited untouched")

	// New changes build on the old ones, with no conflict.
	h := r.openFile("made/new", syscall.O_WRONLY)
	r.write(h, vfs.Append, "er")
	check(t, r.closeFile(h))
	check(t, r.mv("deep/er/edited", "edited"))
	check(t, r.rm("replaced"))
	gate.Open()
	check(t, r.Sync(t.Context()))
	r.wantServer(testserver.Tree{
		"deep/": "", "deep/er/": "", "deep/er/untouched": "same", "edited": "edited", "made/": "", "made/new": "newer", "made/moved": "moved",
		"moved": "again", "private": "x", "renamed/": "", "renamed/inside": "inside", "renamed/added": "added",
	})
	wantEqual(t, "names in the renamed folder", r.ls("renamed"), "added inside")
}

func TestQueuedChangesShowAfterACrashWithoutTheServer(t *testing.T) {
	t.Parallel()
	r, _ := rigWithBacklog(t)
	r.crash(func() { r.faulty.SetDown(true) })
	r.wantBacklogShown()
}

func TestQueuedChangesThatAreRefusedAfterACrashAreUndone(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"edited": "old", "moved": "moved", "removed": "x"}, writeback)
	stalled := r.faulty.Always(changesServer, proxy.Stall())
	r.put("edited", "new")
	r.mkdir("made")
	check(t, r.mv("moved", "renamed"))
	check(t, r.rm("removed"))
	r.crash(func() {
		r.faulty.Always(changesServer, proxy.Refuse(403, 0))
		stalled.Remove()
	})
	wantErrno(t, "sync", r.Sync(t.Context()), syscall.EACCES)
	wantEqual(t, "names", r.ls(""), "edited moved removed")
	wantEqual(t, "content", r.cat("edited"), "old")
	wantEqual(t, "kept", r.kept(), "edited=new")
}

func TestFolderAboveAQueuedSaveShowsItsStoredMode(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"d/other": "x"}, writeback)
	check(t, r.chmod("d", 0o700))
	check(t, r.Sync(t.Context()))
	r.gate(changesServer)
	r.put("d/f", "new")
	r.crash(func() {})
	wantEqual(t, "mode", r.stat("d").Mode, syscall.S_IFDIR|0o700)
	wantEqual(t, "names", r.ls("d"), "f other")
}
