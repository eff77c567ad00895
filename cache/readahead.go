package cache

import (
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/ranges"
)

const (
	// sequentialRun is how much a reader must take in a row before it counts as reading on.
	sequentialRun = 192 << 10
	// reorderSlack allows for the kernel's reads arriving out of order.
	reorderSlack = 4 << 20
	// growth is how far ahead to fetch for each byte that has been read.
	growth    = 3
	maxWindow = 64 << 20
	// A window is fetched as this many requests at once, to fill a long link.
	windowParts = 12
	minPart     = 512 << 10
)

// ReadAhead fetches ahead of one sequential reader, in parallel ranges, with a window that grows
// with what the reader has used. The zero value is ready for use.
type ReadAhead struct {
	mu        sync.Mutex
	limit     int64 // if not 0, where the reader will stop
	run       int64 // bytes read in sequence
	next      int64 // where that sequence has got to
	requested int64 // the end of what has been fetched ahead
	left      int64 // where the sequence before this one ended
	// alternates means that the reader has come back to that, as a player does between sound and picture.
	alternates bool
}

// Note tells of a read that is about to be made.
func (r *ReadAhead) Note(c *Content, off, length int64, fetch Fetcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c.store.earn(min(length, c.size-off))
	if slack := min(r.run, reorderSlack); off < r.next-slack || off > r.next+slack {
		r.jump(c, off)
	}
	r.run += length
	r.next = max(r.next, off+length)
	if r.run < sequentialRun {
		return
	}
	end := c.size
	if r.limit > 0 {
		end = r.limit
	}
	window := min(growth*r.run, maxWindow, c.store.limit/4)
	r.requested = max(r.requested, r.next)
	if r.limit == 0 { // a reader with a limit is sure to come
		allowed := r.requested - r.next + c.store.Allowance()
		if allowed < minPart {
			return
		}
		window = min(window, allowed)
	}
	part := max(minPart, window/windowParts) &^ (minPart - 1)
	for r.requested < end && r.requested+part <= r.next+max(window, part) {
		c.Prefetch(r.requested, min(part, end-r.requested), fetch)
		r.requested += part
	}
}

// jump begins a new sequence, and gives up what was fetched ahead for the old one and lies behind or far off.
func (r *ReadAhead) jump(c *Content, off int64) {
	if r.requested > 0 {
		useless := ranges.Range{Start: r.next, End: r.requested}
		if useless.Start <= off && off < useless.End {
			useless.End = off
		}
		if r.alternates = r.alternates || r.left > 0 && max(off-r.left, r.left-off) <= minPart; !r.alternates {
			c.abandonGuesses(useless)
		}
		r.left = r.next
	}
	r.run, r.next, r.requested = 0, off, 0
}

func (s *Store) earn(read int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ahead.Earn(time.Now(), max(0, read))
}
