// Package filelock keeps the flock and fcntl locks on one file, by the rules of a local disk.
package filelock

import "slices"

// Lock is a flock or fcntl lock on the bytes from Start to End, inclusive.
type Lock struct {
	Owner      uint64
	Process    uint32
	Start, End uint64
	Exclusive  bool
	// Flock locks and fcntl locks do not see each other within a mount.
	Flock bool
}

// Overlaps reports whether two locks of one kind have a byte in common.
func (l Lock) Overlaps(other Lock) bool {
	return l.Flock == other.Flock && l.Start <= other.End && other.Start <= l.End
}

// Held is a lock, and the open file that it was taken through.
type Held[H comparable] struct {
	Lock
	Handle H
}

// Set is the locks on one file. Its caller guards it.
type Set[H comparable] []Held[H]

// Conflict returns another owner's lock that stands in the way of l, or nil.
func (s *Set[H]) Conflict(l Lock) *Lock {
	for _, other := range *s {
		excludes := other.Exclusive || l.Exclusive
		if other.Owner != l.Owner && other.Overlaps(l) && excludes {
			return new(other.Lock)
		}
	}
	return nil
}

// Weakens reports whether l would turn some of its owner's exclusive bytes into shared ones.
func (s *Set[H]) Weakens(l Lock) bool {
	return !l.Exclusive && slices.ContainsFunc(*s, func(old Held[H]) bool {
		return old.Owner == l.Owner && old.Exclusive && old.Overlaps(l)
	})
}

// Add puts l in place of what its owner has in its range.
func (s *Set[H]) Add(l Lock, handle H) {
	s.Clear(l)
	*s = append(*s, Held[H]{l, handle})
}

// Clear removes the owner's locks from the range of l.
func (s *Set[H]) Clear(l Lock) {
	var rest Set[H]
	for _, old := range *s {
		if old.Owner != l.Owner || !old.Overlaps(l) {
			rest = append(rest, old)
			continue
		}
		if before := old; old.Start < l.Start {
			before.End = l.Start - 1
			rest = append(rest, before)
		}
		if after := old; old.End > l.End {
			after.Start = l.End + 1
			rest = append(rest, after)
		}
	}
	*s = rest
}
