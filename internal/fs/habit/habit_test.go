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
