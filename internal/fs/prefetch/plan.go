package prefetch

import (
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// maxWindow is how many items a run looks ahead, and maxLooseWindow if it has no order.
	maxWindow      = 256
	maxLooseWindow = 2048
	// unlistedFiles is how many files a folder is taken to hold until it has been listed.
	unlistedFiles = 8

	// maxLength is the most that is guessed of one file. The reader's own read-ahead takes over from there.
	maxLength = 8 << 20
	// maxAhead is the most content that a run has ahead of it.
	maxAhead = 20 << 20
	// leastCached is what the smallest file takes of the cache.
	leastCached = 32 << 10
	// maxRelisted is the largest folder that is listed again for the sake of opens. A larger one
	// is out of date by the time that it has arrived.
	maxRelisted = 5000
)

// plan is what a run expects, and what is yet to be asked for it.
type plan struct {
	items []item
	// whole means that the items are all that is left of the route.
	whole bool
	due   []step
	made  time.Time
	// Since it was made, the run has moved by that many items, and that many listings have come.
	moved, learned int
	outdated       bool
}

// step is a guess that waits for its turn.
type step struct {
	Guess
	// version is that of the content to fetch.
	version string
	// since is the time from which an earlier listing or check makes this one needless.
	since time.Time
}

// find returns the index of the item that is the path or, failing that, stands for it, or -1.
func (pl *plan) find(path string, isDir bool) int {
	folder, found := folderOf(path, isDir), -1
	for i := range pl.items {
		it := &pl.items[i]
		if it.path == path {
			return i
		}
		if found < 0 && (it.path == folder || it.closed && davpath.Within(path, it.path)) {
			found = i
		}
	}
	return found
}

// window is how many items a run looks ahead. It grows with its hits, and shrinks at a surprise.
func (r *run) window(hits int) int {
	// A few uses here and there are what any program makes as it starts.
	if r.order.looseFolders && r.uses >= memory/2 {
		return min(maxLooseWindow, guessesPerUse*r.uses)
	}
	uses := max(1, hits-2)
	if r.walks {
		uses = foldersByOpen + hits
	}
	return min(maxWindow, guessesPerUse*uses, 3*guessesPerUse*(1+r.streak))
}

// addsToPlan reports whether a folder's first listing gives a run more to ask for.
func (p *Predictor) addsToPlan(r *run, dir string) bool {
	return !r.walks || hasFolders(p.opts.Folder(dir).Listing)
}

// revise makes a run's plan again if enough has changed to be worth the work.
func (p *Predictor) revise(r *run) {
	const share = 8
	aged := p.now.Sub(r.made) > min(pause/4, max(p.opts.FileRefresh/share, pause/50))
	learned := r.learned >= share || r.learned > 0 && len(r.due) == 0
	if !r.outdated && !aged && !learned && r.moved*share <= len(r.items) {
		return
	}
	r.plan = plan{made: p.now}
	r.items, r.whole = p.expected(r)
	if r.order.looseFolders {
		if !p.meansAll(r) {
			return
		}
		r.credit = max(r.credit, float64(min(maxCredit, len(r.items))))
	}
	p.planListings(r)
	if !r.walks {
		p.planChecks(r)
		p.planFetches(r)
	}
}

// meansAll reports whether a run with no order is likely to use all of its files. A program that
// follows references, as one does that loads its modules, uses few and stays near each for a while.
func (p *Predictor) meansAll(r *run) bool {
	hadAnOrder := r.planned >= memory && 2*r.planned >= r.uses
	return r.whole || p.leaps.shuffled || hadAnOrder
}

// expected returns the next items on a run's route, and whether it ends with them.
func (p *Predictor) expected(r *run) (items []item, whole bool) {
	room := r.window(r.hits)
	w := route{Predictor: p, run: r, visit: func(it item) bool {
		if r.order.looseFiles && it.dir == r.walks && !p.records.get(it.path).used.Before(r.began) {
			return true
		}
		switch {
		case r.walks || !it.dir:
			room--
		case it.unlisted:
			room -= unlistedFiles
		case r.order.looseFolders:
			return true
		}
		items = append(items, it)
		whole = room > 0 && len(items) < 2*r.window(r.hits)
		return whole
	}}
	w.follow()
	return items, whole
}

// needed reports whether a step has not been taken yet.
func (p *Predictor) needed(s step) bool {
	if f := p.flights[request{s.Action, s.Path}]; f != nil {
		f.wanted = p.now
		return false
	}
	rec := p.records.get(s.Path)
	if s.Action == Fetch {
		return rec.length < s.Length || rec.version != s.version || p.now.Sub(rec.fetched) > lifetime
	}
	return rec.asked.Before(s.since)
}

func (p *Predictor) queue(r *run, s step) {
	if s.run = r; p.needed(s) {
		r.due = append(r.due, s)
	}
}

// renewal returns the step that keeps a listing within maxAge for a while, if one is needed.
func (p *Predictor) renewal(dir place, maxAge time.Duration) (step, bool) {
	s := step{Guess: Guess{Action: List, Path: dir.path}, since: p.now.Add(-maxAge / 2)}
	return s, dir.Listing != nil && maxAge > 0 && dir.Listing.Time.Before(s.since)
}

// soon returns those of a run's items that it will reach before a listing made now is older than maxAge.
func (r *run) soon(maxAge time.Duration) []item {
	switch {
	case r.pauses > 1 && maxAge <= pause:
		return nil
	case r.order.looseFolders:
		return r.items
	}
	left := maxAge / 2
	for i, it := range r.items {
		if it.dir == r.walks {
			left -= r.pace
		}
		if left < 0 {
			return r.items[:i]
		}
	}
	return r.items
}

// maxAge is the age up to which it is worth keeping a listing, for strict uses or for others.
func (p *Predictor) maxAge(strict bool) time.Duration {
	if strict && p.opts.FileRefresh > 0 {
		return min(p.opts.FileRefresh, p.opts.DirRefresh)
	}
	return p.opts.DirRefresh
}

// planListings asks for the listings that are missing, or too old to go through.
func (p *Predictor) planListings(r *run) {
	// These are left to planChecks, which times their listings for the opens.
	withFiles := map[string]bool{}
	for _, it := range r.items {
		if !it.dir && p.opts.FileRefresh > 0 {
			withFiles[folderOf(it.path, false)] = true
		}
	}
	maxAge := p.maxAge(r.misses())
	soon := len(r.soon(maxAge))
	for i, it := range r.items {
		if it.unlisted {
			p.queue(r, step{Guess: Guess{Action: List, Path: it.path, first: true}, since: p.now.Add(-pause)})
		} else if it.dir && i < soon && !withFiles[it.path] {
			if s, ok := p.renewal(p.place(it.path), maxAge); ok {
				p.queue(r, s)
			}
		}
	}
	// Each path leads through these.
	for above := range davpath.Ancestors(r.last) {
		dir := p.place(above)
		if s, ok := p.renewal(dir, p.opts.DirRefresh); ok && len(dir.Listing.Members) <= maxRelisted && r.pauses == 0 {
			p.queue(r, s)
		}
	}
}

// planChecks asks for what the next opens need to know, so that they do not have to wait for it.
func (p *Predictor) planChecks(r *run) {
	var folders []string
	files := map[string][]string{}
	// reached is when the run will have opened those files, if it slows down by half.
	reached, at := map[string]time.Time{}, p.now.Add(p.opts.FileRefresh/8)
	for _, it := range r.soon(p.opts.FileRefresh) {
		if dir := folderOf(it.path, false); !it.dir {
			if files[dir] = append(files[dir], it.path); len(files[dir]) == 1 {
				folders = append(folders, dir)
			}
			at = at.Add(r.pace * 3 / 2)
			reached[dir] = at
		}
	}
	// A run without order may come to any of them next, so it gains only if they can all be kept fresh.
	loose := r.order.looseFolders
	if round := p.link.listingTime * time.Duration(len(folders)/p.opts.Connections); loose && round > p.opts.FileRefresh {
		return
	}
	for _, path := range folders {
		dir := p.place(path)
		s, ok := p.renewal(dir, p.opts.FileRefresh)
		switch {
		case !ok || !loose && reached[path].Sub(dir.Listing.Time) < p.opts.FileRefresh:
		case len(dir.Listing.Members) <= min(maxRelisted, NamesPerCheck*len(files[path])):
			p.queue(r, s)
		default:
			for _, file := range files[path][:min(len(files[path]), 2*p.opts.Connections)] {
				p.queue(r, step{Guess: Guess{Action: Check, Path: file}, since: s.since})
			}
		}
	}
}

// planFetches asks for content, as far ahead as the run has earned and the cache can keep.
func (p *Predictor) planFetches(r *run) {
	room, cache := min(maxAhead, 1<<20+2*r.bytes), p.opts.CacheSize/4
	longest := int64(maxLength)
	if r.skims() {
		longest = Head
	}
	// A program that opens the same files again shows nothing about new ones.
	files := r.window(r.newHits)
	for _, it := range r.items {
		length := min(it.size, longest)
		if length == 0 || length > room || max(length, leastCached) > cache {
			continue
		}
		if files--; files < 0 {
			return
		}
		room, cache = room-length, cache-max(length, leastCached)
		p.queue(r, step{Guess: Guess{Action: Fetch, Path: it.path, Length: length}, version: it.version})
	}
}
