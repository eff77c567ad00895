package journal

import (
	"errors"
	"maps"
	"strconv"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/test/testserver"
)

func rename(t *testing.T, j *Journal, file uint64, from, to string, replaced uint64) {
	t.Helper()
	submit(t, j, Change{Op: Move, File: file, From: from, Source: Ref{File: file}, Path: to, Target: Ref{File: replaced}})
}

func TestSavesByRenameMergeIntoOnePutEvenAcrossACrash(t *testing.T) {
	srv, requests := testserver.Start(t, testserver.Embedded, testserver.Options{}).Record(t)
	dir := t.TempDir()
	j := open(t, dir)
	var previous uint64
	for _, content := range []string{"one", "two", "three"} {
		file := saveNew(t, j, "temp", content)
		rename(t, j, file, "temp", "f", previous)
		previous = file
	}
	crash(t, j)

	j = open(t, dir)
	start(t, j, srv)
	check(t, j.Sync(t.Context()))
	if changes := requests.Requests().Method("PUT", "MOVE", "DELETE"); len(changes) != 1 {
		t.Errorf("want one PUT, got:\n%s", changes)
	}
	if diff := srv.Tree(t).Diff(testserver.Tree{"f": "three"}); diff != "" {
		t.Error(diff)
	}
}

func TestARefusedSaveIsNotRenamedOverAnotherFile(t *testing.T) {
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 10})
	srv.Put(t, "f", "old")
	j := open(t, t.TempDir())
	file := saveNew(t, j, "temp", "more than the quota allows")
	for _, e := range j.entries {
		e.attempted = true // too late to be merged with the rename
	}
	rename(t, j, file, "temp", "f", 0)
	start(t, j, srv)
	if err := j.Sync(t.Context()); !errors.Is(err, davclient.ErrQuota) {
		t.Errorf("Sync gave %v", err)
	}
	if diff := srv.Tree(t).Diff(testserver.Tree{"f": "old"}); diff != "" {
		t.Error(diff)
	}
	if got, want := contents(t, j), map[string]string{"f": "more than the quota allows"}; !maps.Equal(got, want) {
		t.Errorf("kept %q, want %q", got, want)
	}
}

func TestOnlyTheLatestSavesAreHeldForMerging(t *testing.T) {
	j := open(t, t.TempDir())
	defer crash(t, j)
	first := saveNew(t, j, "first", "content")
	held := func() bool {
		j.mu.Lock()
		defer j.mu.Unlock()
		return !j.lastUnbegun(Put, "first", first).notBefore.IsZero()
	}
	var previous uint64
	for range 2 * maxPausing {
		file := saveNew(t, j, "temp", "content")
		rename(t, j, file, "temp", "f", previous)
		previous = file
	}
	if !held() {
		t.Error("saves of one other file ended the pause")
	}
	for i := range maxPausing {
		saveNew(t, j, strconv.Itoa(i), "content")
	}
	if held() {
		t.Error("still held behind many other files")
	}
}

func setMeta(t *testing.T, j *Journal, file uint64, path string, dir bool, change meta.Change) {
	t.Helper()
	submit(t, j, Change{Op: Props, File: file, Path: path, Dir: dir, Target: Ref{File: file}, Meta: change})
}

func TestModesAndTimesMerge(t *testing.T) {
	j := open(t, t.TempDir())
	defer crash(t, j)
	mode, date := meta.Change{Mode: &meta.Mode{Bits: 0o700}}, meta.Change{ModTime: &meta.Time{Seconds: 1e9}}
	wantQueued := func(what string, changes int) {
		t.Helper()
		if got := j.Backlog().Changes; got != changes {
			t.Fatalf("%s: %d changes are queued, want %d", what, got, changes)
		}
	}
	folder := j.NewFile()
	setMeta(t, j, folder, "d", true, date)
	setMeta(t, j, folder, "d", true, mode)
	wantQueued("a time and a mode", 1)
	saveNew(t, j, "d/f", "content")
	setMeta(t, j, folder, "d", true, date)
	wantQueued("a time after a save inside", 2)
	if got := j.lastUnbegun(Props, "d", folder).meta; got != mode.Then(date) {
		t.Errorf("what is left to store is %+v", got)
	}
	saveNew(t, j, "d/g", "content")
	setMeta(t, j, folder, "d", true, mode)
	wantQueued("a mode after a save that has outdated the time", 4)
}

func TestRenamedSaveStillSharesALook(t *testing.T) {
	j := open(t, t.TempDir())
	defer crash(t, j)
	file, b := j.NewFile(), draft(t, j, ".f.tmp", "content")
	defer b.Release()
	submit(t, j, Change{Op: Put, File: file, Path: ".f.tmp", Target: Ref{File: file}, Blob: b, FolderSize: 3})
	setMeta(t, j, file, ".f.tmp", false, meta.Change{Mode: &meta.Mode{Bits: 0o600}})
	rename(t, j, file, ".f.tmp", "final", 0)
	j.mu.Lock()
	defer j.mu.Unlock()
	e := j.lastUnbegun(Put, "final", file)
	if j.enter(e, running); !e.sharesLook() {
		t.Error("it would be checked by a look of its own")
	}
}
