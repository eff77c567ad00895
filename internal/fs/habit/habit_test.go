package habit

import (
	"testing"
	"time"
)

func TestSmallSavesAreNoticedOnceAndOnlyIfTheyCost(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		saves       int
		size        int64
		wait, every time.Duration
		want        int
	}{
		"a tree over a long link":  {1000, 4096, 60 * ms, 70 * ms, 1},
		"four writers at once":     {1000, 4096, 60 * ms, 15 * ms, 1},
		"many at once, soon over":  {1000, 4096, 60 * ms, 2 * ms, 0},
		"a tree nearby":            {1000, 4096, 2 * ms, 3 * ms, 0},
		"a few over a slow link":   {20, 4096, 900 * ms, time.Second, 0},
		"large files":              {1000, 8 << 20, 900 * ms, time.Second, 0},
		"a log saved every second": {100000, 4096, 60 * ms, time.Second, 0},
	} {
		var s SmallSaves
		var got int
		for i := range c.saves {
			start := time.Unix(1e9, 0).Add(time.Duration(i) * c.every)
			if s.Saved(c.size, start, start.Add(c.wait)) {
				got++
			}
		}
		if got != c.want || s.Noticed() != (c.want > 0) {
			t.Errorf("%s: noticed %d times, want %d", name, got, c.want)
		}
	}
}

func TestAnOutageIsNoRunOfSmallSaves(t *testing.T) {
	var s SmallSaves
	now := time.Unix(1e9, 0)
	s.Saved(1, now.Add(-time.Minute), now)
	for range 100 {
		s.Saved(1, now, now.Add(time.Millisecond))
		now = now.Add(time.Millisecond)
	}
	if s.Noticed() {
		t.Error("it was noticed")
	}
}

func TestRenameIsExpectedOnlyOfAProcessThatMadeOneLastTime(t *testing.T) {
	var known Temporaries
	now := time.Unix(1e9, 0)
	want := func(what string, process uint32, file uint64, expected bool) {
		t.Helper()
		if got := known.Adjusting(process, file, now); got != expected {
			t.Errorf("%s: got %v", what, got)
		}
	}
	known.Saved(7, 1, now)
	want("the first file", 7, 1, false)
	known.Renamed(1)
	want("a file that is in place", 7, 1, false)
	known.Saved(7, 2, now)
	want("another process", 8, 2, false)
	want("the second file", 7, 2, true)
	known.Saved(7, 3, now)
	want("after one that was not renamed", 7, 3, false)
	known.Renamed(3)
	now = now.Add(forgetAfter)
	known.Saved(7, 4, now)
	want("long after", 7, 4, false)
}
