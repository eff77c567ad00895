package journal

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestWhatIsQueuedInAFolderFollowsItToItsConflictName(t *testing.T) {
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Put(t, "a/old", "ours")
	srv.Put(t, "b/old", "theirs")
	j := open(t, t.TempDir())
	var name string
	folder, old := j.NewFile(), j.NewFile()
	submit(t, j, Change{Op: Move, File: folder, Dir: true, From: "a", Path: "b", Done: func(r Result) { name = r.ConflictName }})
	saveNew(t, j, "b/new", "new")
	submit(t, j, Change{Op: Move, File: old, From: "b/old", Path: "b/renamed", Source: Ref{File: old, Version: &davclient.Resource{Size: 4}}})
	start(t, j, srv)
	if err := j.Sync(t.Context()); !errors.Is(err, ErrConflict) {
		t.Errorf("Sync gave %v", err)
	}
	want := testserver.Tree{"b/": "", "b/old": "theirs", name + "/": "", name + "/new": "new", name + "/renamed": "ours"}
	if diff := srv.Tree(t).Diff(want); diff != "" {
		t.Error(diff)
	}
}

// meetConflict does what a delivery does on finding its name taken, before it tries the new one.
func (h *byHand) meetConflict(e *Entry) {
	dir, _ := davpath.Split(e.path)
	(&run{journal: h.Journal, entry: e}).update(func() { e.conflictOf, e.path, e.target.Version = e.path, davpath.Join(dir, "copy"), nil })
}

func TestFollowersOfAConflict(t *testing.T) {
	for name, test := range map[string]struct {
		queue func(h *byHand, d *item)
		want  string
	}{
		"Members": {func(h *byHand, d *item) {
			h.newFile("p/b/sub/f").save("x")
			h.oldFile("out").move("p/b/in")
			h.oldFile("p/b/leaves").move("left")
			h.newFile("p/bb").save("x")
			d.props()
		}, "put p/copy/sub/f, move p/copy/in from out, move left from p/copy/leaves, put p/bb, props p/copy"},
		"UntilItIsRenamedAgain": {func(h *byHand, d *item) {
			h.newFile("p/b/f").save("x")
			d.move("c")
			h.newFile("c/g").save("x")
			h.folder("p/b").mkdir()
			h.newFile("p/b/h").save("x")
		}, "put p/copy/f, move c from p/copy, put c/g, mkdir p/b, put p/b/h"},
		"UntilItIsRemoved": {func(h *byHand, d *item) {
			d.remove()
			h.folder("p/b").mkdir()
		}, "remove p/copy, mkdir p/b"},
		"UntilItIsReplaced": {func(h *byHand, d *item) {
			h.folder("e").replace(d)
			h.newFile("p/b/f").save("x")
		}, "move p/b from e, put p/b/f"},
		"ThroughARenameOfItsParent": {func(h *byHand, _ *item) {
			h.folder("p").move("q")
			h.newFile("q/b/f").save("x")
			h.folder("p").mkdir()
			h.folder("p/b").mkdir()
		}, "move q from p, put q/copy/f, mkdir p, mkdir p/b"},
	} {
		for _, crash := range []string{"Never", "Before", "After"} {
			t.Run(name+"/Crash"+crash, func(t *testing.T) {
				h := openByHand(t, t.TempDir())
				d := h.folder("a")
				d.move("p/b")
				e := h.next()
				h.meetConflict(e)
				test.queue(h, d)
				if crash == "Before" {
					h.restart()
					e = h.next()
				}
				expect(t, "the contested name is pending", h.NamePending("p/b"), true)
				h.finish(e, Result{Err: ErrConflict, ConflictName: "copy", Resource: d.ref.Version})
				if crash == "After" {
					h.restart()
				}
				wantRuns(t, h.rest(), strings.Split(test.want, ", ")...)
			})
		}
	}
}

func TestAFileGoesOnUnderItsConflictNameUntilItIsRenamed(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.save("1")
	f.props()
	f.save("2")
	f.move("g")
	f.props()
	e := h.next()
	h.meetConflict(e)
	h.finish(e, Result{Err: ErrConflict, ConflictName: "copy", Resource: &davclient.Resource{ETag: "ours"}})
	h.restart()
	e = h.next()
	expect(t, "base", e.target.Version.ETag, "ours")
	expect(t, "path", e.path, "copy")
	h.succeed(e)
	wantRuns(t, h.rest(), "put copy", "move g from copy", "props g")
}

func TestWhatReplacesAFileInConflictIsNotRebased(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.save("1")
	e := h.next()
	h.oldFile("g").replace(f)
	h.meetConflict(e)
	h.finish(e, Result{Err: ErrConflict, ConflictName: "copy", Resource: &davclient.Resource{ETag: "ours"}})
	e = h.next()
	expect(t, "base", e.target.Version.ETag, "old f")
	expect(t, "path", e.path, "f")
}

func TestAWithdrawnPlaceholderIsNoLongerExpected(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.ref.Placeholder = true
	f.save("1")
	e := h.next()
	f.save("2")
	h.finish(e, Result{Err: errRefused, Withdrawn: true})
	expect(t, "target", h.next().target, Ref{File: f.ref.File})
	expect(t, "content", maps.Equal(contents(t, h.Journal), map[string]string{"f*": "2"}), true)
}

func TestALaterSaveReplacesWhatAFailedOneWasTo(t *testing.T) {
	h := openByHand(t, t.TempDir())
	old, f := h.oldFile("f"), h.newFile("temp")
	f.save("1")
	f.replace(old)
	e := h.next()
	f.save("2")
	f.props()
	f.save("3")
	h.finish(e, Result{Err: errRefused})
	expect(t, "unreplaced", f.results[0].Unreplaced, old.ref.Version)
	e = h.next()
	expect(t, "the second save's target", e.target, old.ref)
	expect(t, "it inherits nothing", e.replaces, true)
	h.succeed(e)
	latest := h.succeed(h.next())
	expect(t, "the third save's base", h.next().target.Version, latest)
}

func TestASaveThatInheritsARefusedRenamesTargetPassesOnItsOwnBase(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.props()
	f.move("g")
	f.save("1")
	f.path = "h" // as after an awaited rename, which a crash forgets
	f.save("2")
	latest := h.succeed(h.next())
	h.finish(h.next(), Result{Err: errRefused})
	h.finish(h.next(), Result{Err: errRefused})
	expect(t, "the last save's base", h.next().target.Version.ETag, latest.ETag)
}

func TestARefusedSaveCancelsItsRenamesAndWhatBuildsOnThem(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.save("ours")
	cancelled := []*Entry{f.move("g"), f.props(), f.move("h"), f.remove()}
	// A crash can come as soon as the first of them is reported.
	var logged int
	f.h.mu.Lock()
	cancelled[0].done = func(Result) { logged = len(readLog(t, h.dir).records) }
	f.h.mu.Unlock()
	h.finish(h.next(), Result{Err: errRefused})
	for _, e := range cancelled {
		expect(t, string(e.op)+" has the cause", errors.Is(h.Wait(t.Context(), e), errRefused), true)
	}
	expect(t, "records at the first report", logged, 1)
	h.restart()
	wantRuns(t, h.rest())
	expect(t, "kept under the last name", maps.Equal(contents(t, h.Journal), map[string]string{"h": "ours"}), true)
}

func TestARefusedFolderRenameCancelsAllButSavesInside(t *testing.T) {
	h := openByHand(t, t.TempDir())
	d := h.folder("a")
	d.move("b")
	h.oldFile("b/removed").remove()
	h.oldFile("b/moved").move("out")
	h.newFile("b/saved").save("x")
	d.move("c")
	h.oldFile("c/removed").remove()
	h.oldFile("unrelated").remove()
	h.finish(h.next(), Result{Err: errRefused})
	wantRuns(t, h.rest(), "put b/saved", "remove unrelated")
}

func TestWhatIsSubmittedWhileACancellationIsReportedIsCancelledToo(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.save("ours")
	move := f.move("g")
	move.done = func(Result) { f.remove() }
	h.finish(h.next(), Result{Err: errRefused})
	wantRuns(t, h.rest())
}

func TestDiscardingAQueuedSaveTakesItsRenameAndPassesOnItsBase(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f, g := h.oldFile("f"), h.oldFile("g")
	f.props()
	saveF := f.save("1")
	f.props()
	base := h.succeed(h.next())
	saveG := g.save("2")
	g.move("h")
	h.restart()
	check(t, h.Discard(saveF.id))
	check(t, h.Discard(saveG.id))
	h.restart()
	expect(t, "changes", h.Backlog().Changes, 1)
	expect(t, "base", h.next().target.Version.ETag, base.ETag)
}
