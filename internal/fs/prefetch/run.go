package prefetch

import (
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// The number of uses from which a run is guessed for. Three files, or their folders, are no pattern.
	foldersByOpen   = 3
	foldersByLookup = 4
	filesByOpen     = 4

	maxRuns = 16
	// guessesPerUse is the most guesses that a use earns. The first uses in a row that come as
	// planned earn fewer, since any program does that now and then.
	guessesPerUse = 16
	// firstCredit is what a run may guess before any guess has come true.
	firstCredit = 6
	// mostPassed is how many planned items a use may pass over and still count as planned.
	mostPassed = 2
	maxCredit  = 1024
	// maxLeap is how much of its plan a run may pass over in one step. More may be another program.
	maxLeap = 32
	// memory is about how many uses a run's pace is taken from.
	memory = 24
)

// use is one step of some program.
type use struct {
	path string
	dir  bool
	size int64
	// needed is how many uses like it make a pattern.
	needed int
	// before is when the file was last opened.
	before time.Time
}

// run is one program's way through a tree, or at least what looks like it.
type run struct {
	// walks means that its uses are folders. Otherwise they are files.
	walks bool
	// scope is the folder that it is going through. Nothing outside is guessed.
	scope string
	// span is the folder that all of its uses are in, if it has strayed from its first scope.
	span    string
	strayed bool

	last        string
	began, used time.Time
	uses        int
	// planned counts those that came where its plan had them.
	planned     int
	established bool
	// parked means that another run has taken over from it, maybe in error.
	parked bool

	evidence evidence
	order    order
	taste    taste
	// bytes is the size of its files, and skimmed the number of large ones since one was read on.
	bytes   int64
	skimmed int
	// missedAt is the number of its uses when it last looked for a name that its folder does not have.
	missedAt int
	// pace is the time from one use to the next, and pauses the number in a row that came late.
	pace   time.Duration
	pauses int
	// hits counts the uses that were expected, newHits those of them that were no repeats, and
	// streak the latest in a row.
	hits, newHits, streak int
	// credit is how many more guesses it may make, and wage what its latest use has added to that.
	credit, wage float64

	plan
}

// folder is where the run is.
func (r *run) folder() string { return folderOf(r.last, r.walks) }

func folderOf(path string, isDir bool) string {
	if !isDir {
		path, _ = davpath.Split(path)
	}
	return path
}

// skims reports whether the program seems to read only the heads of files.
func (r *run) skims() bool { return r.skimmed > 2 }

// misses reports whether a walk looks for the same name in each folder, as git does for .gitignore.
func (r *run) misses() bool { return r.missedAt > 0 && r.uses-r.missedAt <= 2 }

func (p *Predictor) active(r *run) bool { return p.now.Sub(r.used) <= pause }

// guessing leaves a walk that is made again to the trail, which knows what it left out.
func (p *Predictor) guessing(r *run) bool {
	return r.established && !r.parked && p.active(r) && (!r.walks || p.trail.retraced < retracedAfter)
}

// reading reports whether a run of files is on its way through a folder, and so sees to the listings.
func (p *Predictor) reading(dir string) bool {
	return slices.ContainsFunc(p.runs, func(r *run) bool {
		if r.walks || !p.guessing(r) {
			return false
		}
		return davpath.Within(r.last, dir) || r.order.looseFolders && davpath.Within(dir, r.scope) || r.find(dir, true) >= 0
	})
}

// follow adds a use to the run that it belongs to.
func (p *Predictor) follow(u use) {
	p.runs = slices.DeleteFunc(p.runs, func(r *run) bool { return p.now.Sub(r.used) > lifetime })
	if p.caughtUp(u) {
		return
	}
	r, at, expected := p.expecting(u)
	if r == nil {
		r = p.nearest(u)
	}
	switch {
	case r == nil:
		r = p.newRun(u)
	case !r.established && !u.before.Before(r.began):
		return // the same few files again and again
	case !expected || at > maxLeap && !r.order.looseFiles:
		r = p.fork(r, u)
	}
	p.runs = slices.Insert(slices.DeleteFunc(p.runs, func(other *run) bool { return other == r }), 0, r)
	if len(p.runs) > maxRuns {
		p.runs = slices.Delete(p.runs, maxRuns, len(p.runs))
	}
	p.advance(r, u, at, expected)
	if r.established {
		p.revise(r)
	}
}

// caughtUp reports whether a use is of a guessed file that a run has only just passed over. Workers
// that share a list do that all the time, and it is no evidence against the list's order.
func (p *Predictor) caughtUp(u use) bool {
	if rec := p.records.get(u.path); u.dir || rec.length == 0 || p.now.Sub(rec.passed) > pause {
		return false
	}
	i := slices.IndexFunc(p.runs, func(r *run) bool { return !r.walks && p.guessing(r) && davpath.Within(u.path, r.scope) })
	if i < 0 {
		return false
	}
	r := p.runs[i]
	p.noteFile(r, u, -1, false)
	r.count(p.now, u, true)
	r.earn(true)
	p.revise(r)
	return true
}

// expecting returns the run that has the use soonest in its plan, and where. Failing that, it
// returns one that is in the same folder, and -1.
func (p *Predictor) expecting(u use) (best *run, at int, ok bool) {
	at = -1
	for _, r := range p.runs {
		if r.walks != u.dir {
			continue
		}
		i := r.find(u.path, u.dir)
		if i < 0 && !u.dir && r.folder() == folderOf(u.path, false) {
			if best == nil || at > maxLeap {
				best, at = r, -1
			}
		} else if i >= 0 && (best == nil || i < at || at < 0 && i <= maxLeap && !r.parked) {
			best, at = r, i
		}
	}
	return best, at, best != nil
}

// nearest returns the active run that is closest to a use in the tree, or nil.
func (p *Predictor) nearest(u use) (best *run) {
	shared := -1
	for _, r := range p.runs {
		if r.walks != u.dir || !p.active(r) {
			continue
		}
		// One that has been taken over from knows less than its successor, unless it is much nearer.
		d := 2 * depth(commonFolder(r.last, u.path))
		if r.parked {
			d--
		}
		if d > shared {
			best, shared = r, d
		}
	}
	return best
}

// fork continues a run with a use that it did not expect. The use may as well be another
// program's, so the run itself stays as it is, for its own program to come back to.
func (p *Predictor) fork(r *run, u use) *run {
	next := *r
	r.parked = true
	next.taste, next.streak, next.outdated = r.taste.clone(), 0, true
	if davpath.Within(u.path, r.scope) {
		return &next
	}
	// Two folders are no reason to go into their siblings, but three are. Nor is work on one folder
	// after another that changes them: it is slow, and says little of what is read next.
	both := commonFolder(r.scope, u.path)
	switch {
	case p.now.Sub(p.records.get(both).changed) < lifetime:
		return p.newRun(u)
	case r.strayed && davpath.Within(both, r.span):
		next.scope = both
	default:
		next.scope, next.span, next.strayed = folderOf(u.path, u.dir), both, true
	}
	if r.established {
		next.established, next.began, next.plan = false, p.now, plan{}
		next.planned, next.wage = 0, 0
		next.uses, next.hits, next.newHits, next.bytes, next.missedAt, next.credit = 0, 0, 0, 0, 0, 0
	}
	return &next
}

func (p *Predictor) newRun(u use) *run {
	return &run{walks: u.dir, scope: folderOf(u.path, u.dir), last: u.path, began: p.now, used: p.now}
}

// advance moves a run on to a use, which is at that index of its plan, or -1.
func (p *Predictor) advance(r *run, u use, at int, expected bool) {
	order := r.order
	planned := at >= 0 && (at <= mostPassed || order.looseFiles && !order.looseFolders)
	// Going down one path is no pattern.
	descends := r.walks && davpath.Within(u.path, r.last)
	p.weigh(r, u.path)
	if !r.walks {
		p.noteFile(r, u, at, r.order == order && !order.looseFiles)
	}
	if r.order != order || at < 0 || r.items[at].path != u.path || r.items[at].closed || !p.active(r) {
		r.outdated = true
	}
	if r.moved++; at >= 0 && !order.looseFiles && r.items[at].path == u.path {
		r.items = r.items[at+1:]
		r.moved += at
	}
	if dir := folderOf(u.path, u.dir); dir != r.folder() || r.uses == 0 {
		r.taste.entered(dir, r.scope)
		for above := range davpath.Ancestors(dir) {
			p.records.at(above).usedBelow = p.now
		}
	}
	r.last, r.parked = u.path, false
	r.count(p.now, u, expected)
	if !r.walks && p.leaps.shuffled {
		r.wage, planned = guessesPerUse, true
	}
	if !descends || r.wage >= guessesPerUse/2 {
		r.earn(planned)
	}
}

// earn doubles what a use is worth with each that was planned, and lowers it with each that was not.
func (r *run) earn(planned bool) {
	switch {
	case !r.established:
	case planned:
		r.planned++
		r.wage = min(guessesPerUse, max(1, 2*r.wage))
		r.credit = min(maxCredit, r.credit+r.wage)
	default:
		r.wage /= 2
	}
}

// count adds a use to a run's figures.
func (r *run) count(now time.Time, u use, expected bool) {
	r.uses++
	if gap := now.Sub(r.used); gap > pause/2 {
		r.pauses++
	} else {
		r.pauses, r.pace = 0, r.pace+(gap-r.pace)/time.Duration(min(r.uses, memory))
	}
	if expected {
		r.hits++
		r.streak++
	}
	if expected && u.before.Before(r.began) {
		r.newHits++
	}
	r.used = now
	if !r.established && r.uses >= u.needed {
		r.established, r.credit = true, firstCredit
	}
}

// noteFile learns which files a run wants. inOrder means that what it passes over is not to come later.
func (p *Predictor) noteFile(r *run, u use, at int, inOrder bool) {
	if r.bytes += u.size; u.size > ReadOnMark {
		r.skimmed++
	}
	rec := p.records.at(u.path)
	if r.taste.opened(u.path, !rec.passed.IsZero()) {
		r.outdated = true
	}
	rec.passed = time.Time{}
	for _, it := range r.items[:max(0, at)] {
		if !inOrder || it.dir {
			continue
		}
		if rec := p.records.at(it.path); rec.used.Before(r.began) && rec.passed.Before(r.began) {
			rec.passed = p.now
			r.outdated = r.taste.passed(it.path) || r.outdated
		}
	}
	// A program that has walked a tree is likely to read in all of it.
	opened := p.records.get(folderOf(u.path, false)).opened
	for _, walk := range p.runs {
		if walk.walks && walk.established && !opened.Before(walk.began) && walk.scope != r.scope && davpath.Within(r.scope, walk.scope) {
			r.scope, r.outdated = walk.scope, true
		}
	}
}
