package prefetch

import (
	"slices"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
)

// streak is one pattern of use, and what has been planned and fetched for it.
type streak[N comparable] struct {
	tree   *Tree[N]
	length int
	last   time.Time
	latest N
	// queue has the next step last.
	queue  []*Step[N]
	unused map[member[N]]struct{}
	// opened and planned hold node ids.
	opened, planned map[uint64]bool
}

type member[N comparable] struct {
	dir  N
	name string
}

// Step is one thing to fetch. Steps are taken in the order in which a depth-first walk would need them.
type Step[N comparable] struct {
	Dir      N
	Resource *davclient.Resource
	order    []uint64
	streak   *streak[N]
}

// Opened reports whether the program has got to the node with that id by itself.
func (s *Step[N]) Opened(id uint64) bool { return s.streak.opened[id] }

func newStreak[N comparable](tree *Tree[N]) *streak[N] {
	return &streak[N]{tree: tree, unused: map[member[N]]struct{}{}, opened: map[uint64]bool{}, planned: map[uint64]bool{}}
}

func (s *streak[N]) has(n N) bool { return s.opened[s.tree.ID(n)] }

func (s *streak[N]) live() bool { return time.Since(s.last) <= streakGap }

// extend counts one more use, in a new streak if it does not continue this one.
func (s *streak[N]) extend(n N, continues bool) *streak[N] {
	if !s.live() || !continues {
		s = newStreak(s.tree)
	}
	if n != s.latest {
		s.length++
	}
	s.last, s.latest, s.opened[s.tree.ID(n)] = time.Now(), n, true
	dir, name := s.tree.Place(n)
	delete(s.unused, member[N]{dir, name})
	return s
}

func (s *streak[N]) established() bool { return s.length >= patternAfter && s.live() }

func (s *streak[N]) lastIn(dir N) bool {
	if s.length == 0 {
		return false
	}
	parent, _ := s.tree.Place(s.latest)
	return parent == dir
}

// peek returns the next step, or nil if none may be taken now.
func (s *streak[N]) peek() *Step[N] {
	if !s.established() || len(s.queue) == 0 || len(s.unused) >= min(maxUnused, creditPerUse*s.length) {
		return nil
	}
	return s.queue[len(s.queue)-1]
}

// plan queues the wanted members of a folder, and reports whether that was yet to be done.
func (s *streak[N]) plan(dir N, wanted func(*davclient.Resource) bool) bool {
	id := s.tree.ID(dir)
	listing := s.tree.Listing(id)
	if listing == nil || s.planned[id] {
		return false
	}
	s.planned[id] = true
	var order []uint64
	var none N
	for above, name := s.tree.Place(dir); above != none; above, name = s.tree.Place(above) {
		order = append(order, cache.Position(name))
	}
	slices.Reverse(order)
	for _, m := range listing.Members {
		if len(s.queue) < maxQueued && wanted(m.Resource) {
			next := &Step[N]{dir, m.Resource, append(slices.Clip(order), m.Position), s}
			at, _ := slices.BinarySearchFunc(s.queue, next, func(a, b *Step[N]) int { return slices.Compare(b.order, a.order) })
			s.queue = slices.Insert(s.queue, at, next)
		}
	}
	return true
}
