package cache

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// restart opens a store on a copy of what another has on disk, with its index's lines edited.
func restart(t *testing.T, s *Store, edit func(lines [][]byte) [][]byte) *Store {
	t.Helper()
	dir := t.TempDir()
	index, err := os.ReadFile(s.index.Path)
	if err == nil {
		err = os.CopyFS(dir, os.DirFS(s.dir))
	}
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, indexName), slices.Concat(edit(slices.Collect(bytes.Lines(index)))...), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return openStore(t, dir, s.limit)
}

func afterKill(lines [][]byte) [][]byte { return lines }

func afterPowerCut(lines [][]byte) [][]byte {
	lines[0] = []byte("davfs-cache another boot\n")
	return lines
}

// readAll returns how many bytes it had to fetch.
func (o *origin) readAll(t *testing.T, s *Store, path string) int64 {
	t.Helper()
	before := o.fetched.Load()
	c := o.open(s, path, "1")
	defer c.Close()
	for off := 0; off < len(o.data); off += segmentSize {
		o.expect(t, c, off, segmentSize)
	}
	return o.fetched.Load() - before
}

func TestRenamedAndAdoptedContentOutlastsAKill(t *testing.T) {
	o, s := newOrigin(5000), openStore(t, t.TempDir(), segmentSize)
	saved := filepath.Join(t.TempDir(), "saved")
	if err := os.WriteFile(saved, o.data, 0o600); err != nil {
		t.Fatal(err)
	}
	s.Adopt("saved", "1", saved, 5000, func(int64, int64) bool { return true })()
	o.readAll(t, s, "a/f")
	o.readAll(t, s, "removed")
	s.Move("a", "b", true)
	s.Remove("removed")
	s = restart(t, s, afterKill)
	for path, want := range map[string]int64{"saved": 0, "b/f": 0, "a/f": 5000, "removed": 5000} {
		if n := o.readAll(t, s, path); n != want {
			t.Errorf("%d bytes of %s were fetched, want %d", n, path, want)
		}
	}
}

func TestOnlyFlushedContentOutlastsAPowerCut(t *testing.T) {
	o, s := newOrigin(5000), openStore(t, t.TempDir(), segmentSize)
	o.readAll(t, s, "flushed")
	s.flush(time.Now())
	o.readAll(t, s, "recent")
	s = restart(t, s, afterPowerCut)
	if flushed, recent := o.readAll(t, s, "flushed"), o.readAll(t, s, "recent"); flushed != 0 || recent != 5000 {
		t.Errorf("%d bytes of the flushed file were fetched, and %d of the other", flushed, recent)
	}
}

// The disk may have the hole and lack the record of it.
func TestEvictedBytesAreNotServedWhicheverRecordsAreLost(t *testing.T) {
	o, s := newOrigin(2*segmentSize), openStore(t, t.TempDir(), 2*segmentSize)
	o.readAll(t, s, "large")
	s.flush(time.Now())
	newOrigin(5000).readAll(t, s, "pushes out the start")
	for kept, more := 1, true; more; kept++ {
		o.readAll(t, restart(t, s, func(lines [][]byte) [][]byte {
			more = kept < len(lines)
			return afterPowerCut(lines[:kept])
		}), "large")
	}
}
