package prefetch

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
)

// The tree is one folder, 1, whose files are 2 and up.
func folderOf(files int) *Predictor[int] {
	var members []davclient.Resource
	for i := range files {
		members = append(members, davclient.Resource{Name: strconv.Itoa(2 + i), Size: 1})
	}
	listing := cache.NewListing(time.Now(), members)
	return New(Tree[int]{
		ID:      func(n int) uint64 { return uint64(n) },
		Place:   func(n int) (int, string) { return min(1, n-1), strconv.Itoa(n) },
		Listing: func(uint64) *cache.Listing { return listing },
	})
}

func TestFetchingAheadFollowsWhatIsOpened(t *testing.T) {
	for _, c := range []struct {
		opened int
		size   int64
		pause  time.Duration
		want   int
	}{
		{patternAfter - 1, 1, 0, 0},
		{patternAfter, 1, 0, patternAfter * creditPerUse},
		{patternAfter, SmallFile + 1, 0, 0},
		{patternAfter, 1, 2 * streakGap, 0},
		{100, 1, 0, maxUnused},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := folderOf(1000)
			for i := range c.opened {
				p.OpenedFile(2+i, c.size)
			}
			time.Sleep(c.pause)
			var steps int
			for s := p.Next(); s != nil; s = p.Next() {
				p.Started(s)
				p.Ended(s, 0)
				steps++
			}
			if steps != c.want {
				t.Errorf("%+v: %d files were fetched ahead", c, steps)
			}
		})
	}
}
