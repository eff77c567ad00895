package prefetch

import (
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// sameWork is how far apart two visits may be on the trail and still look like parts of one piece of work.
	sameWork = 64
	// retracedAfter is the number of folders, used as they were last time, that make a pattern.
	retracedAfter = 3
	// maxReplayed is the largest folder that is listed again because it was used before.
	maxReplayed = 2000
)

// visit is a time when programs used a folder.
type visit struct {
	dir string
	// strict means that a use needed a listing within FileRefresh.
	strict bool
}

// sighting is a folder's latest visit. Visits are numbered from 1.
type sighting struct {
	number int
	used   time.Time
	// previous is the number of the visit before, or 0.
	previous int
}

// trail is the folders that programs have used, in the order of their first use. Work that is done
// again uses the same ones, which no order could tell: a path's ancestors, or a repository less
// what it ignores.
type trail struct {
	// visits are the latest, of which the first has the number dropped+1.
	visits  []visit
	dropped int
	seen    recent[string, sighting]
	// retraced counts the visits in a row that went as before, and at is the earlier one's number.
	retraced, at int
	// last is when the latest visit began.
	last time.Time
	due  []step
}

// from returns the visits after the one with that number.
func (t *trail) from(number int) []visit {
	if number < t.dropped {
		return nil
	}
	return t.visits[number-t.dropped:]
}

// note records a use. It returns the folder's sighting, and whether the use began a new visit.
func (t *trail) note(now time.Time, dir string, strict bool) (seen sighting, fresh bool) {
	s := t.seen.at(dir)
	if fresh = now.Sub(s.used) > pause/2 || s.number <= t.dropped; fresh {
		if len(t.visits) == 2*remembered {
			t.visits, t.dropped = slices.Clone(t.visits[remembered:]), t.dropped+remembered
		}
		s.previous, s.number = s.number, t.dropped+len(t.visits)+1
		t.visits = append(t.visits, visit{dir: dir})
	}
	if s.used = now; strict {
		t.visits[s.number-t.dropped-1].strict = true
	}
	return *s, fresh
}

// retrace adds a lookup to the trail, and asks for the folders that came after it last time.
func (p *Predictor) retrace(l Lookup) {
	t := &p.trail
	// The kernel answers for the folders on the way while it can, but will have to ask next time.
	if p.now.Sub(t.seen.get(l.Dir).used) > pause/2 {
		for _, above := range slices.Backward(slices.Collect(davpath.Ancestors(l.Dir))) {
			t.note(p.now, above, false)
		}
	}
	var before string
	if len(t.visits) > 0 {
		before = t.visits[len(t.visits)-1].dir
	}
	seen, fresh := t.note(p.now, l.Dir, l.Strict)
	if fresh {
		parent, _ := davpath.Split(l.Dir)
		switch near := max(seen.previous-t.at, t.at-seen.previous) <= sameWork; {
		case seen.previous == 0 || !near || p.now.Sub(t.last) > pause:
			t.retraced = 0
		case parent != before: // going down one path is no pattern
			t.retraced++
		}
		t.at, t.last = seen.previous, p.now
	}
	guessed := p.now.Sub(p.records.get(l.Dir).asked) <= pause
	switch {
	case !l.Waits && (!fresh || !guessed) || p.reading(l.Dir):
	case t.retraced >= retracedAfter, t.retraced > 0 && l.Waits && l.misses():
		after := t.from(seen.previous)
		p.replay(after[:min(len(after), maxWindow, guessesPerUse*t.retraced)], l.misses())
	case l.Waits && l.Folder:
		// As many as cost no more time than the request that is waited for.
		p.replay(t.below(davpath.Join(l.Dir, l.Name), p.opts.Connections-2), false)
	}
}

// below returns at most count visits to different folders within one: those that followed its
// latest visit, and then those before it.
func (t *trail) below(dir string, count int) (found []visit) {
	latest := t.seen.get(dir).number - 1 - t.dropped
	for i := 0; latest >= 0 && i < len(t.visits) && len(found) < count; i++ {
		index := latest + i
		if index >= len(t.visits) {
			index = len(t.visits) - 1 - i
		}
		v := t.visits[index]
		if davpath.Within(v.dir, dir) && !slices.ContainsFunc(found, func(other visit) bool { return other.dir == v.dir }) {
			found = append(found, v)
		}
	}
	return found
}

// replay asks for the listings that the visits would need if they were made again, or were all strict.
func (p *Predictor) replay(visits []visit, strict bool) {
	p.trail.due = nil
	for _, v := range visits {
		dir := p.place(v.dir)
		if s, ok := p.renewal(dir, p.maxAge(v.strict || strict)); ok && len(dir.Listing.Members) <= maxReplayed && p.needed(s) {
			p.trail.due = append(p.trail.due, s)
		}
	}
}
