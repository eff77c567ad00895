package journal

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/davfs/davfs/internal/base/boot"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/test/testserver"
)

// testdata/v1 is a state folder as format 1 has it. It is never edited: users have ones like it.
func copyOfVersion1(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	return dir
}

func TestAVersion1StateFolderIsDelivered(t *testing.T) {
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	j := open(t, copyOfVersion1(t))
	start(t, j, srv)
	check(t, j.Sync(t.Context()))
	if got := srv.Get(t, "moved/a b\xff"); got != "closed" {
		t.Errorf("the server has %q", got)
	}
	if got, _ := srv.Property(t, "moved/a b\xff", "urn:x-davfs:", "meta"); got != "v=1&mode=600" {
		t.Errorf("the stored property is %q", got)
	}
	if got, want := contents(t, j), map[string]string{"open": "half", "refused": "too much"}; !maps.Equal(got, want) {
		t.Errorf("kept %q, want %q", got, want)
	}
}

// Each folder in testdata/released is what a release's own binary left when it was killed with a backlog.
func TestTheStateFolderOfEachReleaseOpensWhole(t *testing.T) {
	for _, release := range []string{"1", "2"} {
		dir := t.TempDir()
		check(t, os.CopyFS(dir, os.DirFS("testdata/released/"+release)))
		j, err := Open(dir, "", slog.New(slog.DiscardHandler))
		check(t, err)
		var queue []string
		for _, r := range j.Restored() {
			queue = append(queue, string(r.Op)+" "+r.Path)
		}
		if want := []string{"put d/a", "mkdir n", "put n/f", "move e", "remove gone"}; !slices.Equal(queue, want) {
			t.Errorf("release %s: queued %q, want %q", release, queue, want)
		}
		want := map[string]string{"d/a*": "old\nmore\n", "n/f*": "new\n", "open": "half", "refused": "kept\n"}
		if got := contents(t, j); !maps.Equal(got, want) {
			t.Errorf("release %s: found %q, want %q", release, got, want)
		}
		check(t, j.Close())
	}
}

func TestALogCutAnywhereLosesNoContentThatItStillNames(t *testing.T) {
	original := t.TempDir()
	j := open(t, original)
	saveNew(t, j, "first", "1")
	saveNew(t, j, "second", "2")
	crash(t, j)
	log, err := os.ReadFile(filepath.Join(original, logName))
	check(t, err)
	lines := slices.Collect(bytes.Lines(log))
	after := []map[string]string{{}, {"first": "1"}, {"first*": "1"}, {"first*": "1", "second": "2"}, {"first*": "1", "second*": "2"}}
	whole := len(lines[0]) + len(lines[1])
	for i, line := range lines[2:] {
		for cut, want := range map[int]map[string]string{1: after[i], len(line) / 2: after[i], len(line) - 2: after[i], len(line): after[i+1]} {
			dir := t.TempDir()
			check(t, os.CopyFS(dir, os.DirFS(original)))
			check(t, os.Truncate(filepath.Join(dir, logName), int64(whole+cut)))
			j := open(t, dir)
			if got := contents(t, j); !maps.Equal(got, want) {
				t.Errorf("cut %d bytes into transaction %d: %q, want %q", cut, i, got, want)
			}
			check(t, j.Close())
		}
		whole += len(line)
	}
}

func editLog(t *testing.T, dir string, edit func([]byte) []byte) {
	t.Helper()
	name := filepath.Join(dir, logName)
	log, err := os.ReadFile(name)
	check(t, err)
	check(t, os.WriteFile(name, edit(log), 0o600))
}

func TestContentOfADamagedLogIsKept(t *testing.T) {
	dir := t.TempDir()
	j := open(t, dir)
	saveNew(t, j, "first", "1")
	saveNew(t, j, "second", "2")
	crash(t, j)
	editLog(t, dir, func(log []byte) []byte { return bytes.ReplaceAll(log, []byte("first"), []byte("f\x00rst")) })
	j = open(t, dir)
	if got, want := contents(t, j), map[string]string{"recovered-1": "1", "second*": "2"}; !maps.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
	check(t, j.Close())
}

func TestAfterAPowerCutUnflushedContentIsKeptAndNotSent(t *testing.T) {
	dir := t.TempDir()
	j := open(t, dir)
	saveNew(t, j, "flushed", "1")
	check(t, j.Close())
	j = open(t, dir)
	saveNew(t, j, "unflushed", "2")
	crash(t, j)
	line, err := logfile.Line(transaction{Header: &header{Identity: testIdentity, Boot: "before " + boot.ID()}})
	check(t, err)
	editLog(t, dir, func(log []byte) []byte { return append(log, line...) })
	j = open(t, dir)
	if got, want := contents(t, j), map[string]string{"flushed*": "1", "unflushed": "2"}; !maps.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
	check(t, j.Close())
}

func TestASaveWhoseContentAPowerCutHasTakenIsNotRenamed(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	f.save("new")
	f.replace(h.oldFile("g"))
	check(t, os.Remove(f.blob.Filename()))
	line, err := logfile.Line(transaction{Header: &header{Identity: testIdentity, Boot: "before " + boot.ID()}})
	check(t, err)
	editLog(t, h.dir, func(log []byte) []byte { return append(log, line...) })
	h.restart()
	wantRuns(t, h.rest())
}

func TestANewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	dir := copyOfVersion1(t)
	editLog(t, dir, func(log []byte) []byte { return bytes.Replace(log, []byte("journal 1"), []byte("journal 2"), 1) })
	before := testserver.ReadTree(t, dir)
	if _, err := Open(dir, testIdentity, nil); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("Open gave %v", err)
	}
	if diff := testserver.ReadTree(t, dir).Diff(before); diff != "" {
		t.Error(diff)
	}
}

func FuzzLog(f *testing.F) {
	log, err := os.ReadFile("testdata/v1/journal")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(log)
	f.Fuzz(func(t *testing.T, log []byte) {
		if _, err := parseLog(log); err != nil && !errors.Is(err, ErrNewerFormat) {
			t.Fatal(err)
		}
		// With the sums put right, the records themselves are what is tried.
		stored, _ := parseLog(withRightSums(log))
		j := newJournal(disk.Local{}, "", slog.New(slog.DiscardHandler))
		j.restore(stored, map[uint64]int64{1: 6, 2: 6, 3: 6, 4: 0}, true)
		for id, e := range j.entries {
			line, err := logfile.Line(transaction{Set: []record{e.record()}})
			if read, _ := logfile.Parse(line, transaction.valid); err == nil && len(read) != 1 {
				t.Errorf("entry %d was accepted, but cannot be read back: %s", id, line)
			}
		}
	})
}

func withRightSums(log []byte) []byte {
	fixed := []byte(formatMagic + "1\n")
	for line := range bytes.SplitSeq(log, []byte("\n")) {
		_, body, _ := bytes.Cut(line, []byte(" "))
		fixed = fmt.Appendf(fixed, "%08x %s\n", crc32.ChecksumIEEE(body), body)
	}
	return fixed
}
