package vfs_test

import (
	"context"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// restartOffline cuts the link, and starts again from what a kill would have left of the state.
func (r *rig) restartOffline() {
	r.t.Helper()
	r.faulty.SetDown(true)
	opts := r.opts
	opts.StateDir = filepath.Join(r.t.TempDir(), "state")
	r.Recovery().Stop()
	check(r.t, os.CopyFS(opts.StateDir, os.DirFS(r.opts.StateDir)))
	ended, cancel := context.WithCancel(r.t.Context())
	cancel()
	_ = r.close(ended) // it tells of what is left

	base, err := url.Parse(r.faulty.URL())
	check(r.t, err)
	client, err := davclient.New(base, davclient.Options{FailFast: true})
	check(r.t, err)
	r.t.Cleanup(client.Close)
	if client.Connect(r.t.Context()) == nil {
		r.t.Fatal("the link is up")
	}
	r.start(client, opts)
}

func (r *rig) reconnect() {
	r.t.Helper()
	r.faulty.SetDown(false)
	// A try may share the result of a probe that was sent while the link was down.
	testenv.Eventually(r.t, "the client connects", func() bool { return r.Client().Connect(r.t.Context()) == nil && !r.parts.Calls.Away() })
	testenv.Eventually(r.t, "the backlog is delivered", func() bool { return r.Recovery().Backlog().Changes == 0 })
}

func (r *rig) appendTo(path, content string) {
	r.t.Helper()
	h := r.openFile(path, syscall.O_WRONLY)
	r.write(h, vfs.Append, content)
	check(r.t, r.closeFile(h))
}

// wantServerWithCopies takes "name+" for the conflict copy of a name.
func (r *rig) wantServerWithCopies(want testserver.Tree) {
	r.t.Helper()
	got := testserver.Tree{}
	for path, content := range r.srv.Tree(r.t) {
		if name, _, isCopy := strings.Cut(path, " (conflict "); isCopy {
			path = name + "+"
		}
		got[path] += content
	}
	if diff := got.Diff(want); diff != "" {
		r.t.Fatal(diff)
	}
}

func noPrefetch(opts *volume.Options) { opts.NoPrefetch = true }

func TestWhatWasSeenIsReadableAfterAnOfflineRestartAndTheRestFails(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"a/b/read": "1", "a/b/unread": "2", "unlisted/f": "3"}, noPrefetch)
	r.cat("a/b/read")
	r.restartOffline()
	wantEqual(t, "the root", r.ls(""), "a unlisted")
	wantEqual(t, "a/b", r.ls("a/b"), "read unread")
	wantEqual(t, "a/b/read", r.cat("a/b/read"), "1")
	r.wantMissing("a/other")
	_, err := r.Open(t.Context(), r.node("a/b/unread"), syscall.O_RDONLY, false)
	wantErrno(t, "content never fetched", err, syscall.EIO)
	_, err = r.OpenDir(t.Context(), r.node("unlisted"))
	wantErrno(t, "a folder never listed", err, syscall.EIO)
	_, err = r.Open(t.Context(), r.node("a/b/read"), syscall.O_WRONLY, false)
	wantErrno(t, "writing in the default mode", err, syscall.EIO)
}

func TestStoredListingsAreNotBelievedOnceTheServerIsBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"d/f": "old"})
	r.cat("d/f")
	r.restartOffline()
	r.srv.Put(t, "d/f", "new")
	r.srv.Put(t, "d/g", "")
	wantEqual(t, "offline", r.ls("d")+" "+r.cat("d/f"), "f old")
	r.reconnect()
	wantEqual(t, "the file", r.cat("d/f"), "new")
	wantEqual(t, "the folder", r.ls("d"), "f g")
}

func TestOwnDeliveredChangesShowAfterAnOfflineRestart(t *testing.T) {
	t.Parallel()
	for name, mode := range map[string]func(*volume.Options){"default": func(*volume.Options) {}, "writeback": writeback} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, testserver.Tree{"a/sub/deep": "deep", "a/gone": "", "a/saved": "old", "a/replaced": "old", "old/f": ""}, mode)
			r.cat("a/sub/deep")
			r.put("a/saved", "saved")
			r.put("a/tmp", "replaced")
			check(t, r.mv("a/tmp", "a/replaced"))
			check(t, r.rm("a/gone"))
			check(t, r.rm("old/f"))
			check(t, r.rm("old"))
			r.mkdir("a/new")
			r.put("a/new/f", "new")
			check(t, r.chmod("a/saved", 0o600))
			check(t, r.Recovery().Sync(t.Context()))
			check(t, r.mv("a", "b"))
			check(t, r.Recovery().Sync(t.Context()))
			r.restartOffline()
			wantEqual(t, "names", r.ls("")+", "+r.ls("b")+", "+r.ls("b/new"), "b, new replaced saved sub, f")
			for _, path := range []string{"b/sub/deep", "b/saved", "b/replaced"} {
				wantEqual(t, path, r.cat(path), filepath.Base(path))
			}
			wantEqual(t, "b/new/f", r.cat("b/new/f"), "new")
			wantEqual(t, "mode", r.stat("b/saved").Mode&0o777, 0o600)
		})
	}
}

func TestOfflineEditsOutlastARestartAndAreDelivered(t *testing.T) {
	t.Parallel()
	files := testserver.Tree{"d/sub/moved": "m"}
	for name := range strings.FieldsSeq("appended overwritten cut replaced private removed locked contested") {
		files[name] = "old"
	}
	r := newRig(t, files, writeback)
	for path := range files {
		r.cat(path)
	}
	r.restartOffline()

	r.appendTo("appended", "+1")
	r.put("overwritten", "new")
	check(t, r.Setattr(t.Context(), r.node("cut"), nil, vfs.Change{Size: new(int64(1))}, program))
	_, h, err := r.Create(t.Context(), r.Root(), ".tmp", syscall.O_WRONLY|syscall.O_EXCL, 0o644)
	check(t, err)
	r.write(h, 0, "new")
	check(t, h.Sync(t.Context()))
	check(t, r.closeFile(h))
	check(t, r.mv(".tmp", "replaced"))
	check(t, r.SyncDir(t.Context(), r.Root()))
	check(t, r.chmod("private", 0o600))
	check(t, r.rm("removed"))
	r.mkdir("made")
	r.mkdir("unmade")
	check(t, r.rm("unmade"))
	check(t, r.mv("d", "e"))
	r.appendTo("contested", "+ours")
	h, lock := r.openFile("locked", syscall.O_RDWR), filelock.Lock{End: 1<<63 - 1, Exclusive: true, Flock: true, Owner: 1}
	check(t, h.Lock(t.Context(), lock, nil))
	r.write(h, vfs.Append, "+1")
	check(t, h.Unlock(t.Context(), lock))
	check(t, r.closeFile(h))

	r.restartOffline()
	wantEqual(t, "names", r.ls(""), "appended contested cut e locked made overwritten private replaced")
	wantEqual(t, "private", r.cat("private"), "old")
	r.appendTo("appended", "+2")
	r.appendTo("e/sub/moved", "+1")
	r.srv.Put(t, "contested", "theirs")
	r.reconnect()
	r.wantServerWithCopies(testserver.Tree{
		"appended": "old+1+2", "overwritten": "new", "cut": "o", "replaced": "new", "private": "old", "locked": "old+1",
		"contested": "theirs", "contested+": "old+ours", "made/": "", "e/": "", "e/sub/": "", "e/sub/moved": "m+1",
	})
	wantEqual(t, "mode", r.stat("private").Mode&0o777, 0o600)
	wantEqual(t, "kept", r.kept(), "")
}

func TestOpenThatWaitsForALockGoesOnWithoutItWhenTheLinkDrops(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, func(opts *volume.Options) { opts.Timeout = time.Hour })
	r.cat("f")
	r.faulty.SetDown(true)
	r.appendTo("f", "+1")
	r.reconnect()
	r.wantServer(testserver.Tree{"f": "old+1"})
}

func TestYoungContentServesOfflineAndIsComparedBeforeItIsBelievedOrReplaced(t *testing.T) {
	t.Parallel()
	// The server's clock stands still, so each content of one size has the same version.
	srv := quirks.Named("NoETags").Start(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(datedWriter{w}, r) })
	})
	store := func(name, content string) {
		srv.Put(t, name, content)
		check(t, os.Chtimes(srv.Local(name), longAgo, longAgo))
	}
	names := []string{"read", "edited", "contested"}
	for _, name := range names {
		store(name, "one")
	}
	r := rigOn(t, srv, writeback)
	for _, name := range names {
		r.cat(name)
	}
	r.restartOffline()
	store("read", "two")
	store("contested", "two")
	r.appendTo("edited", "+")
	r.appendTo("contested", "+")
	r.restartOffline()
	wantEqual(t, "offline", r.cat("read"), "one")
	r.reconnect()
	wantEqual(t, "online", r.cat("read"), "two")
	r.wantServerWithCopies(testserver.Tree{"read": "two", "edited": "one+", "contested": "two", "contested+": "one+"})
}

func TestOfflineEditsMeetALockOrAMissingFolderAndStillReachTheServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"held": "old", "a/b/f": "old", "c/f": ""}, writeback)
	r.cat("held")
	r.cat("a/b/f")
	r.ls("c")
	r.restartOffline()
	r.appendTo("held", "+1")
	r.appendTo("a/b/f", "+1")
	r.mkdir("c/new")
	r.restartOffline()
	const lockInfo = `<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>`
	for _, request := range [][3]string{{"LOCK", "held", lockInfo}, {"DELETE", "a/"}, {"DELETE", "c/"}} {
		reply, err := r.srv.Client.Do(request[0], request[1], request[2])
		check(t, err)
		wantEqual(t, request[0], reply.OK(), true)
	}
	r.reconnect()
	r.wantServerWithCopies(testserver.Tree{"held": "old", "held+": "old+1", "a/": "", "a/b/": "", "a/b/f": "old+1", "c/": "", "c/new/": ""})
	wantEqual(t, "a/b/f", r.cat("a/b/f"), "old+1")
}

func TestListingThatHasLeftMemoryServesWhenTheLinkDrops(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"d/f": "1"}, func(opts *volume.Options) { opts.Timeout = time.Hour })
	dir := r.node("d")
	r.ls("d")
	r.parts.Listings.Put(dir.ID(), nil)
	r.faulty.SetDown(true)
	wantEqual(t, "d", r.ls("d"), "f")
}

func TestListingsTakeTheirRoomFromContent(t *testing.T) {
	t.Parallel()
	const fileCost = 32 << 10
	r := newRig(t, testserver.Tree{"a": "1", "b": "2"}, noPrefetch, func(opts *volume.Options) { opts.CacheSize = 2 * fileCost })
	r.cat("a")
	r.cat("b")
	check(t, r.parts.StoredListings.Flush())
	wantEqual(t, "cached content", r.parts.Content.Cache.Used(), fileCost)
}
