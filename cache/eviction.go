package cache

import (
	"container/list"
	"os"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/ranges"
)

const (
	// segmentSize is the unit of eviction.
	segmentSize = 1 << 20
	// minSegmentCost bounds the number of small files, and so the memory that their records take.
	minSegmentCost = 32 << 10
)

// segment is one stretch of a Content.
type segment struct {
	content *Content
	index   int64
	cost    int64
	pins    int
	element *list.Element
}

func (g *segment) bounds() ranges.Range {
	return ranges.Range{Start: g.index * segmentSize, End: (g.index + 1) * segmentSize}
}

// eachSegment visits the segments that r touches, and marks them as just used.
func (c *Content) eachSegment(r ranges.Range, visit func(*segment)) {
	for index := r.Start / segmentSize; index <= (r.End-1)/segmentSize; index++ {
		g := c.segments[index]
		if g == nil {
			g = &segment{content: c, index: index}
			g.element = c.store.lru.PushFront(g)
			c.segments[index] = g
		}
		c.store.lru.MoveToFront(g.element)
		visit(g)
	}
}

func (c *Content) pinRange(r ranges.Range) { c.eachSegment(r, func(g *segment) { g.pins++ }) }

func (c *Content) unpinRange(r ranges.Range) {
	c.eachSegment(r, func(g *segment) {
		g.pins--
		if g.pins == 0 && g.cost == 0 {
			g.forget()
		}
	})
}

func (c *Content) markPresent(r ranges.Range) {
	c.present.Add(r)
	c.eachSegment(r, func(g *segment) {
		cost := max(minSegmentCost, c.present.Within(g.bounds()).Len())
		c.charge(cost - g.cost)
		g.cost = cost
	})
}

func (g *segment) forget() {
	c := g.content
	c.charge(-g.cost)
	c.store.lru.Remove(g.element)
	c.present.Remove(g.bounds())
	delete(c.segments, g.index)
}

func (s *Store) makeRoom() { s.evictDownTo(s.limit - s.reserved - s.incoming) }

func (s *Store) evictDownTo(limit int64) {
	for element, left := s.lru.Back(), s.lru.Len(); element != nil && left > 0 && s.used > max(0, limit); left-- {
		g, _ := element.Value.(*segment)
		element = element.Prev()
		c := g.content
		if c.pinned {
			s.lru.MoveToFront(g.element) // out of the next eviction's way
			continue
		}
		if g.pins > 0 || c.pins > 0 {
			continue
		}
		g.forget()
		if c.refs == 0 && len(c.segments) == 0 {
			c.tidy()
		} else {
			c.punch(g.bounds())
		}
	}
}

// punch frees the disk blocks of r. Where the filesystem cannot, they go when the whole file does.
func (c *Content) punch(r ranges.Range) {
	c.renumber()
	c.record()
	file := c.file
	if file == nil {
		var err error
		if file, err = os.OpenFile(c.filename(), os.O_WRONLY, 0); err != nil {
			return
		}
		defer file.Close()
	}
	_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Start, r.Len())
}

// tidy frees what content that nobody has open no longer needs.
func (c *Content) tidy() {
	if c.refs > 0 {
		return
	}
	if c.file != nil {
		_ = c.file.Close()
		c.file = nil
	}
	if c.indexed && len(c.present) > 0 {
		return
	}
	if c.indexed {
		delete(c.store.byPath, c.path)
		c.indexed = false
	}
	for _, g := range c.segments {
		g.forget()
	}
	if !c.onDisk {
		return
	}
	c.onDisk = false
	remove := func() { _ = os.Remove(c.filename()) }
	if c.size <= 8*segmentSize {
		remove()
	} else {
		c.store.tasks.Go(remove) // freeing a large file takes too long for the store's lock
	}
}
