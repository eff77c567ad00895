package vfs_test

import (
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func inEachMode(t *testing.T, test func(t *testing.T, mode func(*volume.Options))) {
	t.Helper()
	t.Parallel()
	for name, mode := range map[string]func(*volume.Options){"default": func(*volume.Options) {}, "writeback": writeback} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

func TestChangesToNamesShowAndArrive(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode func(*volume.Options)) {
		r := newRig(t, testserver.Tree{"a": "a", "b": "b", "c": "c"}, mode)
		r.mkdir("d")
		check(t, r.mv("a", "d/a"))
		check(t, r.mv("b", "d/a"))
		check(t, r.rm("c"))
		check(t, r.mv("d", "e"))
		check(t, r.chmod("e/a", 0o600))
		wantErrno(t, "rmdir", r.rm("e"), syscall.ENOTEMPTY)
		wantEqual(t, "names", r.ls("")+"/"+r.ls("e"), "e/a")
		wantEqual(t, "mode", r.stat("e/a").Mode, syscall.S_IFREG|0o600)
		check(t, r.Sync(t.Context()))
		r.wantServer(testserver.Tree{"e/": "", "e/a": "b"})
	})
}

func TestRefusedChangesToNamesAreUndone(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode func(*volume.Options)) {
		r := newRig(t, testserver.Tree{"a": "a", "b": "b"}, mode)
		r.faulty.Always(changesServer, proxy.Refuse(403, 0))
		for what, change := range map[string]func() error{
			"rename": func() error { return r.mv("a", "b") },
			"remove": func() error { return r.rm("a") },
			"mkdir": func() error {
				_, err := r.Mkdir(t.Context(), r.Root(), "d", 0o755)
				return err
			},
		} {
			err := change()
			if err == nil {
				err = r.Sync(t.Context())
			}
			wantErrno(t, what, err, syscall.EACCES)
			wantEqual(t, "after the "+what, r.ls("")+": "+r.cat("a")+r.cat("b"), "a b: ab")
		}
	})
}

func TestSaveWaitsForARenameInFlight(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"d/f": "old"})
	h := r.openFile("d/f", syscall.O_RDWR)
	r.write(h, 0, "new")
	gate := r.gate(proxy.Is("MOVE"))
	renamed := r.inBackground(func() error { return r.Rename(t.Context(), r.Root(), "d", r.Root(), "e", false) })
	r.awaitGate(gate)
	closed := r.inBackground(func() error { return r.closeFile(h) })
	gate.Open()
	check(t, renamed())
	check(t, closed())
	r.wantServer(testserver.Tree{"e/": "", "e/f": "new"})
}

func TestCheckoutStaysOnAReplacedFile(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	check(t, r.Checkouts.Add(t.Context(), "f", false))
	r.put("f.tmp", "new")
	check(t, r.mv("f.tmp", "f"))
	testenv.Eventually(t, "the name is locked, and no other", func() bool {
		locks := r.srv.Embedded.Locks()
		return len(locks) == 1 && locks[0].Path == "f"
	})
	check(t, r.Checkouts.Remove(t.Context(), "f", false))
	r.srv.WaitUnlocked(t)
	if r.Checkouts.Remove(t.Context(), "f", false) == nil {
		t.Fatal("a second check-in succeeded")
	}
}

func TestFolderRenamedIntoAConflictTakesItsMembersAlong(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"a/old": "old"}, writeback)
	moves, saves := r.gate(proxy.Is("MOVE")), r.gate(proxy.Is("PUT"))
	wantEqual(t, "names", r.ls("a"), "old")
	check(t, r.mv("a", "b"))
	r.put("b/queued", "queued")
	h := r.createFile("b/open")
	r.write(h, 0, "open")
	r.srv.Put(t, "b/theirs", "theirs")
	moves.Open()
	testenv.Eventually(t, "the rename has ended", func() bool { return len(r.Status().Conflicts) > 0 })

	ours := r.Status().Conflicts[0].Copy
	wantEqual(t, "names in our folder", r.ls(ours), "old open queued")
	wantEqual(t, "content of the queued save", r.cat(ours+"/queued"), "queued")
	wantEqual(t, "names in theirs", r.ls("b"), "theirs")
	saves.Open()
	check(t, r.closeFile(h))
	wantErrno(t, "sync", r.Sync(t.Context()), syscall.ESTALE)
	r.wantServer(testserver.Tree{
		"b/": "", "b/theirs": "theirs", ours + "/": "", ours + "/old": "old", ours + "/queued": "queued", ours + "/open": "open",
	})
}

func TestAnOwnerFollowsARenameThatAListingShowsFirst(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"first": "content"}, func(opts *volume.Options) { opts.DirRefresh = 0 })
	check(t, r.mv("first", "temp")) // the first rename tests the server
	check(t, r.Setattr(t.Context(), r.node("temp"), nil, vfs.Change{UID: new(uint32(12345))}, program))
	wantEqual(t, "before", r.ls(""), "temp")
	gate := proxy.NewGate()
	t.Cleanup(gate.Open)
	r.faulty.Always(func(req proxy.Request) bool { return req.Method == "MOVE" && req.Path == "temp" }, proxy.HoldReply(gate))
	renamed := r.inBackground(func() error { return r.mv("temp", "f") })
	r.awaitGate(gate)
	wantEqual(t, "meanwhile", r.ls(""), "f")
	gate.Open()
	check(t, renamed())
	wantEqual(t, "owner", r.stat("f").UID, 12345)
}

func TestATrialsFileIsListedOnlyOnceItHasBeenLeftBehind(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"davfs-trial-aaaaaaaaa-old": "left"})
	r.srv.Put(t, "davfs-trial-h6yw2qila-#?", "in use")
	r.srv.Put(t, "davfs-trial-notes", "the user's")
	wantEqual(t, "listing", r.ls(""), "davfs-trial-aaaaaaaaa-old davfs-trial-notes")
}
