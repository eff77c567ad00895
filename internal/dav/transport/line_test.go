package transport

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// simulatedLine shares its rate evenly. Rates are in bytes a millisecond.
type simulatedLine struct {
	rate, perConnection int64
	latency             time.Duration
}

// guess has a reader that always wants more, for that long. It returns the share of the line's rate that
// was used, and the most downloads that ran at once.
func (sim simulatedLine) guess(s *scheduler, part int64, length time.Duration) (used float64, most int) {
	var total int64
	for range length / time.Millisecond {
		for s.queues[speculative].Len() == 0 {
			s.enqueue(Bulk, make(chan struct{}), load{download: part})
		}
		time.Sleep(time.Millisecond)
		most = max(most, len(s.running))
		arriving := slices.DeleteFunc(slices.Clone(s.running), func(t *ticket) bool { return time.Since(t.download.sent) < sim.latency })
		for _, t := range arriving {
			if !t.download.arriving {
				s.answered(t)
				continue
			}
			n := min(t.download.due, sim.perConnection, sim.rate/int64(len(arriving)))
			total += n
			if s.received(t, int(n)); t.download.due == 0 {
				s.release(t)
			}
		}
	}
	return float64(total) / float64(sim.rate*length.Milliseconds()), most
}

func TestGuessesFillALineAndNoMore(t *testing.T) {
	home := simulatedLine{6250, 6250, 30 * time.Millisecond}
	for name, c := range map[string]struct {
		line simulatedLine
		part int64
		most int
	}{
		"a home line":                 {home, 1 << 20, 2},
		"a slow server on it":         {simulatedLine{6250, 6250, 500 * time.Millisecond}, 1 << 20, 10},
		"a limit for each connection": {simulatedLine{10_000, 1000, 30 * time.Millisecond}, 4 << 20, 14},
		"a long fast line":            {simulatedLine{100_000, 10_000, 100 * time.Millisecond}, 5 << 20, 14},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newScheduler(16)
				s.enqueue(interactive, nil, load{download: 512 << 10}) // the read that a program waits for comes first
				time.Sleep(c.line.latency)
				c.line.guess(s, c.part, 1500*time.Millisecond)
				if used, most := c.line.guess(s, c.part, 3*time.Second); used < 0.9 || most > c.most {
					t.Errorf("%d downloads at once used %.0f%% of the line", most, 100*used)
				}
			})
		})
	}
}

func TestAFullLineHoldsBackOnlyGuessedContent(t *testing.T) {
	s := newScheduler(16)
	guess := func(length int64) *ticket { return s.enqueue(interactive, make(chan struct{}), load{download: length}) }
	guess(1 << 20)
	guess(1 << 20)
	wanted := make(chan struct{})
	third := s.enqueue(Bulk, wanted, load{download: 1 << 20})
	if isGranted(third) {
		t.Fatal("a third guess has started on a line of unknown rate")
	}
	if !isGranted(guess(0)) || !isGranted(guess(4<<10)) || !isGranted(s.enqueue(Bulk, nil, load{download: 1 << 20})) {
		t.Fatal("a listing, a small file or a download that is waited for is held back too")
	}
	close(wanted)
	if s.promote(third); !isGranted(third) {
		t.Fatal("it is still held back when a program waits for it")
	}
}
