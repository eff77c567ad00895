package vfs_test

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/pins"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// tinyCache holds nothing, so whatever can be read offline owes that to a pin.
func tinyCache(opts *volume.Options) { opts.CacheSize, opts.NoPrefetch = 1, true }

func oftenRefreshed(opts *volume.Options) { opts.DirRefresh = time.Second }

func (r *rig) pin(path string) {
	r.t.Helper()
	check(r.t, r.Pins.Add(r.t.Context(), path, &pins.Progress{}))
}

func (r *rig) pinned() string {
	var paths []string
	for _, p := range r.Pins.Describe() {
		paths = append(paths, p.Path)
	}
	return strings.Join(paths, " ")
}

// theirs is another client's save, old enough to be told from the next.
func (r *rig) theirs(path, content string) {
	r.t.Helper()
	staged, old := filepath.Join(filepath.Dir(r.srv.DataDir), filepath.Base(r.srv.DataDir)+"-staged"), time.Now().Add(-time.Minute)
	check(r.t, errors.Join(os.MkdirAll(filepath.Dir(r.srv.Local(path)), 0o755), os.WriteFile(staged, []byte(content), 0o644),
		os.Chtimes(staged, old, old), os.Rename(staged, r.srv.Local(path))))
}

// awaitCurrent waits until every pin has all that the server has now.
func (r *rig) awaitCurrent() {
	r.t.Helper()
	now := time.Now()
	testenv.Eventually(r.t, "the pins are current", func() bool {
		for _, p := range r.Pins.Describe() {
			if p.LastCurrent.Before(now) {
				return false
			}
		}
		return true
	})
}

// killOffline ends the background work first, so that the folders are copied as of one moment.
func (r *rig) killOffline() {
	r.t.Helper()
	r.faulty.SetDown(true)
	r.parts.Calls.Cancel()
	r.parts.Calls.Drain()
	r.restartOffline()
}

func (r *rig) wantFiles(want testserver.Tree) {
	r.t.Helper()
	for path, content := range want {
		wantEqual(r.t, "the size of "+path, r.stat(path).Size, int64(len(content)))
		wantEqual(r.t, path, r.cat(path), content)
	}
}

func TestAPinOutlastsAKillWhateverTheCacheSize(t *testing.T) {
	t.Parallel()
	tree := testserver.Tree{"up/p/f": "1", "up/p/empty": "", "up/p/sub/\xffg": "22", "single": "333"}
	r := newRig(t, tree, tinyCache)
	r.theirs("other", "not pinned")
	r.pin("up/p")
	r.pin("single")
	r.cat("other")
	r.parts.Content.Cache.Shed() // as on a full disk
	before := r.Pins.Describe()[1]
	r.killOffline()
	r.wantFiles(tree)
	wantEqual(t, "up/p", r.ls("up/p"), "empty f sub")
	after := r.Pins.Describe()[1]
	if after.Files != 3 || after.Size != 3 || after.LocalBytes != 3 || after.LastCurrent.IsZero() || after.LastCurrent.After(before.LastCurrent) || after.Error == "" {
		t.Fatalf("offline the pin is %+v, and was %+v", after, before)
	}
}

func TestAPinFollowsTheServerAndTheMountsOwnSaves(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"p/changed": "1", "p/removed": "1", "p/mine": "1"}, tinyCache, oftenRefreshed)
	r.pin("p")
	r.theirs("p/changed", "22")
	r.theirs("p/new/deep/f", "333")
	r.srv.Delete(t, "p/removed")
	r.awaitCurrent()
	testenv.Eventually(t, "removed content is dropped", func() bool { return r.parts.Content.Cache.Holding("p/removed").Size == 0 })
	r.put("p/mine", "4444")
	r.put("p/made", "55555")
	r.killOffline()
	wantEqual(t, "p", r.ls("p"), "changed made mine new")
	r.wantFiles(testserver.Tree{"p/changed": "22", "p/new/deep/f": "333", "p/mine": "4444", "p/made": "55555"})
}

func TestAnOldVersionStaysUntilTheNewOneIsWhole(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"p/f": "old"}, tinyCache, oftenRefreshed, writeback)
	r.pin("p")
	gate := r.gate(proxy.Is(http.MethodGet))
	r.theirs("p/f", "the new one")
	r.awaitGate(gate)
	if p := r.Pins.Describe()[0]; p.LocalBytes != 0 || p.Size != 11 {
		t.Fatalf("while it is behind, the pin is %+v", p)
	}
	r.killOffline()
	r.wantFiles(testserver.Tree{"p/f": "old"})
	// An edit of the old version must not replace the new one.
	r.appendTo("p/f", " and mine")
	gate.Open()
	r.reconnect()
	r.wantServerWithCopies(testserver.Tree{"p/": "", "p/f": "the new one", "p/f+": "old and mine"})
	r.awaitCurrent()
	r.killOffline()
	r.wantFiles(testserver.Tree{"p/f": "the new one"})
}

func TestPinsFollowRenamesAlsoQueuedOnesAndEndWithARemoval(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"up/p/f": "1", "up/p/in/g": "2", "doomed": "3"}, tinyCache, oftenRefreshed, writeback)
	for _, path := range []string{"up/p", "up/p/in", "doomed"} {
		r.pin(path)
	}
	r.faulty.Reset()
	check(t, r.rm("doomed"))
	check(t, r.mv("up/p", "up/q"))
	check(t, r.Sync(t.Context()))
	gate := r.gate(proxy.Is("MOVE"))
	check(t, r.mv("up", "above"))
	r.awaitGate(gate)
	r.killOffline()
	wantEqual(t, "the pins", r.pinned(), "above/q above/q/in")
	r.wantFiles(testserver.Tree{"above/q/f": "1", "above/q/in/g": "2"})
	gate.Open()
	r.reconnect()
	r.awaitCurrent()
	wantEqual(t, "downloads after the renames", len(r.faulty.Requests(proxy.Is(http.MethodGet))), 0)

	if r.Pins.Remove("above/q/f") == nil {
		t.Fatal("a part of a pin was unpinned")
	}
	check(t, r.Pins.Remove("above/q"))
	wantEqual(t, "what only the outer pin held", r.parts.Content.Cache.Holding("above/q/f").Size, 0)
	wantEqual(t, "what the inner pin holds", r.parts.Content.Cache.Holding("above/q/in/g").Size, 1)
}

func TestARefusedRenameTakesThePinBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"p/f": "1"}, tinyCache, oftenRefreshed, writeback)
	r.pin("p")
	r.faulty.Always(proxy.Is("MOVE"), proxy.Refuse(http.StatusForbidden, 0))
	check(t, r.mv("p", "q"))
	wantErrno(t, "the rename", r.Sync(t.Context()), syscall.EACCES)
	wantEqual(t, "the pins", r.pinned(), "p")
	r.awaitCurrent()
	r.killOffline()
	r.wantFiles(testserver.Tree{"p/f": "1"})
}

func TestAPinnedFileStaysPinnedThroughAnEditorsSave(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "1"}, tinyCache)
	r.pin("f")
	check(t, r.mv("f", "f~"))
	r.put("f", "22")
	check(t, r.rm("f~"))
	wantEqual(t, "after a save with a backup", r.pinned(), "f")
	r.put("f.tmp", "333")
	check(t, r.mv("f.tmp", "f"))
	check(t, r.rm("f"))
	r.put("f", "4444")
	wantEqual(t, "after a removal and a new file", r.pinned(), "f")
	r.killOffline()
	r.wantFiles(testserver.Tree{"f": "4444"})
}

func TestADeletedCacheIsFetchedAgainAndNotCalledCurrent(t *testing.T) {
	t.Parallel()
	tree := testserver.Tree{"up/p/f": "1", "up/p/sub/g": "22"}
	r := newRig(t, tree, tinyCache, oftenRefreshed)
	r.pin("up/p")
	gate := r.gate(proxy.Is(http.MethodGet))
	wantLost := func() {
		t.Helper()
		if p := r.Pins.Describe()[0]; !p.LastCurrent.IsZero() || p.LocalBytes != 0 || p.Size != 3 {
			t.Fatalf("without its cache, the pin is %+v", p)
		}
	}
	r.crash(func() {})
	wantLost()
	gate.Open()
	r.awaitCurrent()

	gate = r.gate(proxy.Is(http.MethodGet))
	check(t, os.Rename(r.opts.CacheDir, filepath.Join(t.TempDir(), "deleted")))
	wantLost()
	gate.Open()
	r.awaitCurrent()
	r.killOffline()
	r.wantFiles(tree)
}

func TestAnInterruptedPinIsCompletedInTheBackground(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"p/a": "1", "p/b": "2"}, tinyCache, oftenRefreshed)
	wantErrno(t, "a pin of nothing", r.Pins.Add(t.Context(), "missing", &pins.Progress{}), syscall.ENOENT)
	gate := r.gate(proxy.Is(http.MethodGet))
	ctx, interrupt := context.WithCancel(t.Context())
	wait := r.inBackground(func() error { return r.Pins.Add(ctx, "p", &pins.Progress{}) })
	testenv.Eventually(t, "both files are fetched at once", func() bool { return len(r.faulty.Requests(proxy.Is(http.MethodGet))) == 2 })
	interrupt()
	wantEqual(t, "the call was cancelled", errors.Is(wait(), context.Canceled), true)
	wantEqual(t, "the pins", r.pinned(), "p")
	gate.Open()
	r.awaitCurrent()
}

func TestTheListOfPinsIsReadAtVersion1AndANewerOneIsLeftAlone(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"a b/\xff": "1"})
	opts := r.opts
	opts.StateDir, opts.CacheDir = t.TempDir(), t.TempDir()
	name := filepath.Join(opts.StateDir, "pins.json")
	for content, problem := range map[string]string{`{"format":2,"pins":{}}`: "newer davfs", `{"format":1,"pi`: "damaged"} {
		check(t, os.WriteFile(name, []byte(content), 0o600))
		if _, err := volume.Open(r.Client(), opts); err == nil || !strings.Contains(err.Error(), problem) {
			t.Fatalf("a mount on %s gave %v", content, err)
		}
		left, err := os.ReadFile(name)
		check(t, err)
		wantEqual(t, "the list", string(left), content)
	}
	check(t, os.WriteFile(name, []byte(`{"format":1,"pins":[{"path":"a%20b/%FF","files":1,"size":1,"current":"2026-01-02T03:04:05Z"}]}`), 0o600))
	r.start(r.Client(), opts)
	wantEqual(t, "the pins", r.pinned(), "a b/\xff")
	r.awaitCurrent()
}

// watch returns a wait for the next lines.
func (r *rig) watch(path string) (want func(lines string)) {
	r.t.Helper()
	var mu sync.Mutex
	var told []string
	var begun bool
	ctx, cancel := context.WithCancel(r.t.Context())
	wait := r.inBackground(func() error {
		return r.Changes.Watch(ctx, path, func(found []report.NameChange) error {
			mu.Lock()
			defer mu.Unlock()
			begun = true
			for _, change := range found {
				told = append(told, string(change.Event)+" "+change.Path)
			}
			return nil
		})
	})
	r.t.Cleanup(func() {
		cancel()
		_ = wait()
	})
	want = func(lines string) {
		r.t.Helper()
		check(r.t, testenv.Poll(func() error {
			mu.Lock()
			defer mu.Unlock()
			if got := strings.Join(told, ", "); got != lines || !begun {
				return errors.New("the watch has told of " + got + ", not of " + lines)
			}
			told = nil
			return nil
		}))
	}
	want("")
	return want
}

func TestWatchTellsOfTheMountsOwnChangesWithoutWaitingForAListing(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"w/f": "1", "w/d/g": "2"}, func(opts *volume.Options) { opts.DirRefresh = time.Hour })
	want := r.watch("w")
	r.put("w/d/new", "3")
	want("created w/d/new")
	r.mkdir("w/e")
	want("created w/e")
	check(t, r.rm("w/d/new"))
	want("removed w/d/new")
	check(t, r.mv("w/d", "out"))
	want("removed w/d/g, removed w/d")
	check(t, r.mv("out", "w/e/in"))
	want("created w/e/in, created w/e/in/g")
	r.put("w/f", "changed")
	want("changed w/f")
}

func TestWatchTakesNoBrokenListingForRemovals(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"w/d/f": "1", "w/d/g": "2"}, oftenRefreshed)
	want := r.watch("w")
	for _, fault := range []proxy.Fault{proxy.CutReply(700), proxy.Refuse(http.StatusForbidden, 0)} {
		rule := r.faulty.Inject(proxy.Is("PROPFIND", "w/d"), 1, fault)
		testenv.Eventually(t, "a listing fails", func() bool { return rule.Fired() == 1 })
	}
	r.theirs("w/d/f", "22")
	want("changed w/d/f")
	r.srv.Delete(t, "w")
	testenv.Eventually(t, "the folder is gone", func() bool {
		_, err := r.Stat(t.Context(), "w")
		return err != nil
	})
	want("removed w/d/f, removed w/d/g, removed w/d, removed w")
}

func TestOnlyWithFollowAppendsADescriptorCarriesOnAndOnlyIntoAnAppend(t *testing.T) {
	t.Parallel()
	for _, follow := range []bool{false, true} {
		r := newRig(t, testserver.Tree{"log": "one\n"}, func(opts *volume.Options) { opts.FollowAppends, opts.FileRefresh = follow, 0 })
		h := r.openFile("log", syscall.O_RDONLY)
		sees := func(content string) string {
			r.theirs("log", content)
			r.stat("log")
			entry, err := r.Getattr(t.Context(), h.Node())
			check(t, err)
			got := r.read(h)
			wantEqual(t, "the size", entry.Attr.Size, int64(len(got)))
			return got
		}
		if !follow {
			wantEqual(t, "by default", sees("one\ntwo\n"), "one\n")
			continue
		}
		wantEqual(t, "after an append", sees("one\ntwo\n"), "one\ntwo\n")
		wantEqual(t, "after another", sees("one\ntwo\n3\n"), "one\ntwo\n3\n")
		wantEqual(t, "after a rewrite", sees("ONE\ntwo\n3\nfour\n"), "one\ntwo\n3\n")
	}
}

func TestAnOldVersionServesOfflineWhereFilesHaveNoTagOrDate(t *testing.T) {
	t.Parallel()
	r := rigOn(t, quirks.Named("NoETags", "NoDates").Start(t), tinyCache, oftenRefreshed)
	r.theirs("p/f", "old")
	r.pin("p")
	gate := r.gate(proxy.Is(http.MethodGet))
	r.theirs("p/f", "the new one")
	r.awaitGate(gate)
	r.killOffline()
	r.wantFiles(testserver.Tree{"p/f": "old"})
}
