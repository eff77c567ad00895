package vfs

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// saveTemporary is mkstemp, a write and a close.
func (r *rig) saveTemporary(path string) {
	r.t.Helper()
	dir, name := r.parent(path)
	_, h, err := r.Create(r.t.Context(), dir, name, syscall.O_RDWR|syscall.O_EXCL, 0o600)
	check(r.t, err)
	r.write(h, 0, "content")
	check(r.t, r.closeFile(h))
}

func (r *rig) wantStoredMode(path string, want uint32) {
	r.t.Helper()
	res, err := r.client.Stat(r.t.Context(), path)
	check(r.t, err)
	wantEqual(r.t, "stored mode of "+path, meta.Of(res).Mode, want)
}

// renamingRig has seen the program rename one temporary file, and has its next one saved as "temp".
func renamingRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, nil)
	r.saveTemporary("temp")
	check(t, r.chmod("temp", 0o640))
	r.wantStoredMode("temp", 0o640)
	check(t, r.mv("temp", "first"))
	r.saveTemporary("temp")
	r.wantStoredMode("temp", 0o600)
	return r
}

func TestTrailingModeArrivesWhateverBecomesOfTheRename(t *testing.T) {
	for name, then := range map[string]func(r *rig) (path string){
		"there is none": func(*rig) string { return "temp" },
		"it is refused": func(r *rig) string {
			r.faulty.Always(proxy.Is("MOVE"), proxy.Refuse(http.StatusForbidden, 0))
			wantErrno(r.t, "rename", r.mv("temp", "f"), syscall.EACCES)
			return "temp"
		},
		"it replaces a file": func(r *rig) string {
			check(r.t, r.mv("temp", "first"))
			return "first"
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := renamingRig(t)
			check(t, r.chmod("temp", 0o604))
			check(t, r.chmod("temp", 0o660))
			path := then(r)
			check(t, r.Sync(t.Context()))
			r.wantStoredMode(path, 0o660)
			wantEqual(t, "mode shown", r.stat(path).Mode&meta.ModeMask, 0o660)
		})
	}
}

func TestTrailingModeOutlastsACrash(t *testing.T) {
	r := renamingRig(t)
	held := r.faulty.Always(proxy.Is("PROPPATCH", "f"), proxy.Stall())
	check(t, r.chmod("temp", 0o660))
	check(t, r.mv("temp", "f"))
	r.crash(held.Remove)
	check(t, r.Sync(t.Context()))
	r.wantStoredMode("f", 0o660)
	r.wantServer(testserver.Tree{"first": "content", "f": "content"})
}

func TestTrailingModeIsWaitedFor(t *testing.T) {
	for name, wait := range map[string]func(r *rig) error{
		"by fsync": func(r *rig) error {
			h := r.openFile("f", syscall.O_RDONLY)
			defer h.Release(r.t.Context())
			return h.Sync(r.t.Context())
		},
		"by a change to its folder": func(r *rig) error { return r.chmod("", 0o755) },
	} {
		t.Run(name, func(t *testing.T) {
			r := renamingRig(t)
			// The first try fails, so the mode is still on its way when the rename returns.
			r.faulty.Inject(proxy.Is("PROPPATCH", "f"), 1, proxy.Refuse(http.StatusServiceUnavailable, 0))
			check(t, r.chmod("temp", 0o604))
			check(t, r.chmod("temp", 0o660))
			check(t, r.mv("temp", "f"))
			check(t, wait(r))
			r.wantStoredMode("f", 0o660)
		})
	}
}

func TestRefusedTrailingModeIsReportedBySync(t *testing.T) {
	r := renamingRig(t)
	r.faulty.Always(proxy.Is("PROPPATCH"), proxy.Refuse(http.StatusForbidden, 0))
	check(t, r.chmod("temp", 0o660))
	check(t, r.mv("temp", "f"))
	wantErrno(t, "sync", r.Sync(t.Context()), syscall.EACCES)
	wantEqual(t, "mode shown", r.stat("f").Mode&meta.ModeMask, 0o600)
}
