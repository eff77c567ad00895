package journal

import (
	"errors"
	"maps"
	"strconv"
	"testing"

	"github.com/davfs/davfs/davclient"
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
		return !j.lastSave("first", first).notBefore.IsZero()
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
