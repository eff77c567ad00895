package journal

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestASaveGoesThroughItsPhases(t *testing.T) {
	h := openByHand(t, t.TempDir())
	h.folder("d").mkdir()
	b := draft(t, h.Journal, "d/f", "content")
	expect(t, "written", h.phaseOf(h.entries[b.ID()]), drafting)
	var duringDone phase
	var e *Entry
	e = submit(t, h.Journal, Change{Op: Put, File: h.NewFile(), Path: "d/f", Blob: b, Done: func(Result) { duringDone = h.phaseOf(e) }})
	b.Release()
	expect(t, "behind its folder", h.phaseOf(e), blocked)
	h.succeed(h.next())
	testenv.Eventually(t, "it is ready", func() bool { return h.phaseOf(e) == ready })
	h.succeed(h.next())
	expect(t, "while its owner is told", duringDone, running)
	expect(t, "afterwards", h.phaseOf(e), ended)
	expect(t, "backlog", h.Backlog(), report.Backlog{})
	expect(t, "records", len(readLog(t, h.dir).records), 0)
	expect(t, "lines", len(h.index), 0)
	_, err := os.Stat(b.Filename())
	expect(t, "its content is gone", errors.Is(err, os.ErrNotExist), true)
}

func TestMerging(t *testing.T) {
	mode := func(h *byHand, f *item) {
		submit(t, h.Journal, Change{Op: Props, File: f.ref.File, Path: f.path, Target: f.ref, Meta: meta.Change{Mode: &meta.Mode{Bits: 0o600}}})
	}
	for name, test := range map[string]struct {
		then func(h *byHand, f *item)
		want []string
	}{
		"Save":              {func(_ *byHand, f *item) { f.save("2") }, []string{"put d/f"}},
		"Mode":              {mode, []string{"put d/f"}},
		"Rename":            {func(_ *byHand, f *item) { f.move("g") }, []string{"put g"}},
		"Removal":           {func(_ *byHand, f *item) { f.remove() }, []string{"remove d/f"}},
		"NotEssentialProps": {func(_ *byHand, f *item) { f.props() }, []string{"put d/f", "props d/f"}},
		"NotWhatMayBeGivenUp": {func(_ *byHand, f *item) {
			f.awaited = true
			f.remove()
		}, []string{"put d/f", "remove d/f"}},
		"NotPastItsFolder": {func(h *byHand, f *item) {
			h.folder("d").props()
			f.save("2")
		}, []string{"put d/f", "props d", "put d/f"}},
		"NotARenameBehindAnotherEntry": {func(_ *byHand, f *item) {
			f.props()
			f.save("2")
			f.move("g")
		}, []string{"put d/f", "props d/f", "put d/f", "move g from d/f"}},
	} {
		t.Run(name, func(t *testing.T) {
			h := openByHand(t, t.TempDir())
			f := h.newFile("d/f")
			first := f.save("1")
			asked := first.Change()
			test.then(h, f)
			wantRuns(t, h.rest(), test.want...)
			check(t, h.Wait(t.Context(), first))
			expect(t, "the first save's owner is told", len(f.results) > 0, true)
			expect(t, "what was asked", first.Change().Path, asked.Path)
		})
	}
}

// waitAside returns once Wait has begun.
func (h *byHand) waitAside(e *Entry) <-chan error {
	result := make(chan error, 1)
	go func() { result <- h.Wait(h.t.Context(), e) }()
	testenv.Eventually(h.t, "it is waited for", func() (urgent bool) {
		h.locked(func() { urgent = e.urgent })
		return urgent
	})
	return result
}

func TestAnOutageReachesAllWhoWaitAndDropsWhatIsNotStored(t *testing.T) {
	h := openByHand(t, t.TempDir())
	first := h.folder("d").mkdir()
	f := h.oldFile("d/f")
	save := f.save("x")
	waited := h.waitAside(save)
	f.awaited = true
	props := f.props()
	for _, dropped := range h.stall(h.next(), davclient.ErrUnreachable, false) {
		expect(t, "dropped", h.phaseOf(dropped), cancelled)
		h.finish(dropped, Result{Err: davclient.ErrUnreachable})
	}
	expect(t, "the save's caller", <-waited, davclient.ErrUnreachable)
	expect(t, "the other caller", h.Wait(t.Context(), props), davclient.ErrUnreachable)
	h.locked(func() { h.expedite(save) })
	expect(t, "the stalled entry, though hurried", h.phaseOf(first), paused)
	testenv.Eventually(t, "the next round", func() bool { return h.phaseOf(first) == ready })
	wantRuns(t, h.rest(), "mkdir d", "put d/f")
}

func TestACallerFollowsItsSaveIntoTheOneThatAbsorbsIt(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	waited := h.waitAside(f.save("1"))
	expect(t, "the later save does not pause", h.phaseOf(f.save("2")), ready)
	h.finish(h.next(), Result{Err: errRefused})
	expect(t, "result", <-waited, errRefused)
	expect(t, "owners told", len(f.results), 2)
}

func TestAFailureThatNobodyHeardGoesToOneSync(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.awaited = true
	f.save("heard")
	h.finish(h.next(), Result{Err: errRefused})
	check(t, h.Sync(t.Context()))
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	expect(t, "a wait that is given up", h.Wait(gone, f.save("unheard")), context.Canceled)
	h.finish(h.next(), Result{Err: errRefused})
	expect(t, "the next Sync has it", errors.Is(h.Sync(t.Context()), errRefused), true)
	check(t, h.Sync(t.Context()))
	expect(t, "only the later content is kept", maps.Equal(contents(t, h.Journal), map[string]string{"f": "unheard"}), true)
	expect(t, "kept", h.keptTotal, report.Backlog{Changes: 1, Bytes: 7})
}

func TestWhatEachWaitCovers(t *testing.T) {
	h := openByHand(t, t.TempDir())
	h.newFile("a/b/saved").save("x")
	h.folder("old").move("new")
	awaited := h.folder("awaited")
	awaited.awaited = true
	awaited.mkdir()
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for name, test := range map[string]struct {
		wait func(context.Context, string) error
		want []string
	}{
		"AwaitName":  {h.AwaitName, []string{"old", "NEW/x"}},
		"SyncFolder": {h.SyncFolder, []string{"", "a/b", "old", "NEW/x"}},
		"SyncTree":   {h.SyncTree, []string{"", "a", "a/b", "old", "NEW/x", "awaited"}},
	} {
		for _, path := range []string{"", "a", "a/b", "old", "NEW/x", "awaited", "other"} {
			expect(t, name+" "+path+" waits", test.wait(gone, path) != nil, slices.Contains(test.want, path))
		}
	}
	h.link.MaxBacklog = 1
	expect(t, "Admit when full", h.Admit(gone), context.Canceled)
	h.rest()
	check(t, h.Admit(gone))
	expect(t, "pending afterwards", h.NamePending("new"), false)
}

func TestKeptContentIsRetriedOrDiscarded(t *testing.T) {
	var refusing atomic.Bool
	refusing.Store(true)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{}).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && refusing.Load() {
				w.WriteHeader(http.StatusInsufficientStorage)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	j := open(t, t.TempDir())
	saveNew(t, j, "retried", "1")
	saveNew(t, j, "discarded", "2")
	submit(t, j, Change{Op: Put, File: j.NewFile(), Path: "incomplete", Blob: draft(t, j, "incomplete", "3"), Refusal: ErrIncomplete})
	start(t, j, srv)
	expect(t, "Sync fails", j.Sync(t.Context()) != nil, true)
	refusing.Store(false)
	var changed []string
	tell := func(path string) { changed = append(changed, path) }
	ids := j.Kept()
	check(t, j.Retry(t.Context(), ids[0].ID, tell))
	check(t, j.Retry(t.Context(), ids[0].ID, tell))
	check(t, j.Discard(ids[1].ID))
	expect(t, "incomplete content is not sent", j.Retry(t.Context(), ids[2].ID, tell) != nil, true)
	expect(t, "server", srv.Tree(t).Diff(testserver.Tree{"retried": "1"}), "")
	wantRuns(t, slices.Compact(changed), "retried")
	expect(t, "records", len(readLog(t, j.dir).records), 1)
}

func TestAnEarlierMountsQueueIsShownAndReported(t *testing.T) {
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	dir := t.TempDir()
	j := open(t, dir)
	folder := j.NewFile()
	submit(t, j, Change{Op: Mkdir, File: folder, Path: "a", Dir: true})
	saveNew(t, j, "a/f", "content")
	submit(t, j, Change{Op: Move, File: folder, From: "a", Path: "b", Dir: true})
	crash(t, j)

	j = open(t, dir)
	restored := j.Restored()
	var told []string
	for _, r := range restored {
		j.Attach(r.Entry, func(Result) { told = append(told, r.Path) })
	}
	expect(t, "the folder keeps one id", restored[2].File, restored[0].File)
	expect(t, "no target", restored[2].Target.File, 0)
	expect(t, "size", restored[1].Blob.Size(), 7)
	start(t, j, srv)
	check(t, j.Wait(t.Context(), restored[2].Entry))
	expect(t, "told in order", slices.Equal(told, []string{"a", "a/f", "b"}), true)
	expect(t, "server", srv.Tree(t).Diff(testserver.Tree{"b/": "", "b/f": "content"}), "")
}

func TestASaveWhoseContentIsCutOrGoneIsNotRenamed(t *testing.T) {
	h := openByHand(t, t.TempDir())
	cut, gone := h.oldFile("cut"), h.oldFile("gone")
	for _, f := range []*item{cut, gone} {
		f.save("whole")
		f.move(f.path + " renamed")
		f.remove()
	}
	check(t, os.Truncate(cut.blob.Filename(), 2))
	check(t, os.Remove(gone.blob.Filename()))
	h.restart()
	wantRuns(t, h.rest())
	expect(t, "kept", maps.Equal(contents(t, h.Journal), map[string]string{"cut": "wh"}), true)
}

func TestNewFilesShareOneLook(t *testing.T) {
	srv, requests := testserver.Start(t, testserver.Embedded, testserver.Options{}).Record(t)
	srv.Put(t, "d/0", "x")
	j := open(t, t.TempDir())
	start(t, j, srv)
	first, second := newEntry(1, Change{Op: Put, Path: "d/0", FolderSize: 2}), newEntry(2, Change{Op: Put, Path: "d/1", FolderSize: 2})
	listed := make(chan int)
	j.locked(func() {
		for _, e := range []*Entry{first, second} {
			e.blob = &spool.Blob{}
			j.enter(e, running)
		}
	})
	look, leads := j.joinLook(first, "d")
	go func() { listed <- len((&run{journal: j, entry: second}).sharedListing(t.Context(), "d")) }()
	<-look.gathered
	j.takeLook(t.Context(), "d", look)
	expect(t, "the first leads", leads, true)
	expect(t, "names that the second is given", <-listed, 1)
	expect(t, "listings", len(requests.Requests().Method("PROPFIND").Path("d")), 1)
	j.locked(func() {
		expect(t, "phase", second.phase, checking)
		expect(t, "still sharing", j.sharing, 0)
	})
}
