package spool

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
)

func TestABlobKnowsWhatItLacksAndGoesWithItsLastReference(t *testing.T) {
	var removed []uint64
	dir := &Dir{Path: t.TempDir(), Disk: disk.Local{}, Removing: func(id uint64) { removed = append(removed, id) }}
	b, err := dir.Create(7, 10, nil)
	if err != nil {
		t.Fatal(err)
	}
	_, err = b.WriteAt([]byte("ab"), 2)
	if err := errors.Join(err, b.Truncate(8)); err != nil {
		t.Fatal(err)
	}
	if got, want := b.Missing(ranges.Range{End: 10}), (ranges.Set{{End: 2}, {Start: 4, End: 8}}); !slices.Equal(got, want) {
		t.Errorf("%v is missing, want %v", got, want)
	}
	b.Retain()
	for _, want := range []map[uint64]int64{{7: 8}, {}} {
		b.Release()
		if got, err := dir.Sizes(); err != nil || !maps.Equal(got, want) || len(removed) != 1-len(want) {
			t.Errorf("the folder has %v (%v) and %v were removed; want %v left", got, err, removed, want)
		}
	}
}
