// Package ranges keeps sets of byte ranges.
package ranges

import (
	"slices"
	"sort"
)

// Range is the bytes from Start up to, but not including, End.
type Range struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// Len is the number of bytes in r.
func (r Range) Len() int64 { return max(0, r.End-r.Start) }

// Intersect returns the bytes that are in both ranges.
func (r Range) Intersect(other Range) Range {
	return Range{max(r.Start, other.Start), min(r.End, other.End)}
}

// Set is a sorted list of ranges that neither overlap nor touch. The zero value is empty.
type Set []Range

// Add puts r in the set.
func (s *Set) Add(r Range) {
	if r.Len() == 0 {
		return
	}
	first, last := s.span(Range{r.Start - 1, r.End})
	if last < len(*s) && (*s)[last].Start == r.End {
		last++
	}
	if first < last {
		r = Range{min(r.Start, (*s)[first].Start), max(r.End, (*s)[last-1].End)}
	}
	*s = slices.Replace(*s, first, last, r)
}

// Remove takes r out of the set.
func (s *Set) Remove(r Range) {
	first, last := s.span(r)
	if r.Len() == 0 || first == last {
		return
	}
	rest := []Range{{(*s)[first].Start, r.Start}, {r.End, (*s)[last-1].End}}
	rest = slices.DeleteFunc(rest, func(r Range) bool { return r.Len() == 0 })
	*s = slices.Replace(*s, first, last, rest...)
}

// Within returns the parts of r that are in the set.
func (s Set) Within(r Range) Set {
	if r.Len() == 0 {
		return nil
	}
	first, last := s.span(r)
	var parts Set
	for _, have := range s[first:last] {
		parts = append(parts, have.Intersect(r))
	}
	return parts
}

// Gaps returns the parts of r that are not in the set.
func (s Set) Gaps(r Range) Set {
	if r.Len() == 0 {
		return nil
	}
	first, last := s.span(r)
	var gaps Set
	for _, have := range s[first:last] {
		if have.Start > r.Start {
			gaps = append(gaps, Range{r.Start, have.Start})
		}
		r.Start = have.End
	}
	if r.Len() > 0 {
		gaps = append(gaps, r)
	}
	return gaps
}

// Len is the number of bytes in the set.
func (s Set) Len() int64 {
	var total int64
	for _, r := range s {
		total += r.Len()
	}
	return total
}

// Valid reports whether s, read from a file, is a set of bytes below size.
func (s Set) Valid(size int64) bool {
	end := int64(-1)
	for _, r := range s {
		if r.Start <= end || r.End <= r.Start {
			return false
		}
		end = r.End
	}
	return end <= size
}

// span returns the indices of the ranges that overlap r.
func (s Set) span(r Range) (first, last int) {
	first = sort.Search(len(s), func(i int) bool { return s[i].End > r.Start })
	last = sort.Search(len(s), func(i int) bool { return s[i].Start >= r.End })
	return first, max(first, last)
}
