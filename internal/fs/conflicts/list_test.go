package conflicts

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// tags is a server's ETags by path. As a Tree it is a mount that knows of no file.
type tags map[string]string

func (t tags) Stat(_ context.Context, path string) (davclient.Resource, error) {
	if t[path] == "" {
		return davclient.Resource{}, davclient.ErrNotFound
	}
	return davclient.Resource{ETag: t[path], Size: 4}, nil
}

func (tags) Side(context.Context, string) (report.Side, error) { return report.Side{}, syscall.ENOENT }
func (tags) Queued(string) bool                                { return false }
func (tags) Unsaved(context.Context, string) bool              { return false }
func (tags) Renew(context.Context, string) error               { return nil }

func deskOn(d disk.Disk, dir string, server tags) Desk {
	return Desk{New(d, dir, server, slog.New(slog.DiscardHandler)), server}
}

func conflict(path, copyPath string) journal.Outcome {
	return journal.Outcome{Op: journal.Put, Path: copyPath, ConflictOf: path, Err: journal.ErrConflict}
}

func TestVersion1IsReadAndOthersAreLeftAlone(t *testing.T) {
	dir := t.TempDir()
	const newer = `{"format":2,"path":{}}`
	for name, text := range map[string]string{
		"6f5a6034e770acbfb3f797e6a7eb7948.json": `{"format":1,"path":"a%20b%FF","copy":"copy","time":"2026-01-02T03:04:05Z","member":1001,` +
			`"met":{"theirs":"4/t1","mine":"4/m1"},"shown":{"1001":{"theirs":"4/t2","mine":"4/m1"}}}`,
		"newer.json": newer,
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	desk := deskOn(disk.Local{}, dir, tags{"a b\xff": "t2", "copy": "m1"})
	known, err := desk.Known()
	want := report.Conflict{Path: "a b\xff", Copy: "copy", Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), Member: 1001}
	if len(known) != 1 || known[0] != want || err == nil || !strings.Contains(err.Error(), "newer davfs") {
		t.Errorf("got %+v, %v", known, err)
	}
	if err := desk.MayDrop(t.Context(), "copy", 1001, Mine); err != nil {
		t.Errorf("for the user who has seen theirs: %v", err)
	}
	if err := desk.MayDrop(t.Context(), "copy", 0, Mine); err == nil {
		t.Error("a user who has not seen theirs may drop it")
	}
	if left, _ := os.ReadFile(filepath.Join(dir, "newer.json")); string(left) != newer {
		t.Errorf("the newer record is now %q", left)
	}
}

func TestOnlyTheServerCanSayThatACopyIsGone(t *testing.T) {
	server := tags{"f": "t", "copy": "m"}
	desk := deskOn(disk.Local{}, t.TempDir(), server)
	desk.Follow(conflict("f", "copy"))
	if open, _ := desk.Open(t.Context(), ""); len(open) != 1 {
		t.Fatalf("with a listing that lacks the copy: %+v", open)
	}
	delete(server, "copy")
	open, _ := desk.Open(t.Context(), "")
	if _, known := desk.Of("copy"); len(open) != 0 || known {
		t.Errorf("once the server lacks it: %+v, %v", open, known)
	}
}

func TestAnEditorsSaveOfTheCopySettlesNothing(t *testing.T) {
	desk := deskOn(disk.Local{}, t.TempDir(), tags{})
	desk.Follow(conflict("f", "copy"))
	for want, outcome := range []journal.Outcome{{Op: journal.Move, From: "copy", Path: "copy~"}, {Op: journal.Put, Path: "copy"}} {
		desk.Follow(outcome)
		if known, _ := desk.Known(); len(known) != want {
			t.Errorf("after %s: %+v", outcome.Op, known)
		}
	}
}

type fullDisk struct{ disk.Local }

func (fullDisk) Replacement(name string) (disk.Replacement, error) {
	return nil, &fs.PathError{Op: "open", Path: name, Err: syscall.ENOSPC}
}

func TestAConflictIsListedThoughTheDiskIsFull(t *testing.T) {
	desk := deskOn(fullDisk{}, t.TempDir(), tags{})
	desk.Follow(conflict("f", "copy"))
	before, err := desk.Known()
	err = errors.Join(err, desk.Settled("copy"))
	if after, _ := desk.Known(); len(before) != 1 || len(after) != 0 || err != nil {
		t.Errorf("got %+v, then %+v, %v", before, after, err)
	}
}
