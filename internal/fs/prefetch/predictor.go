// Package prefetch says what to fetch before programs ask for it. It does no I/O and reads no clock.
//
// A [Predictor] is told what programs use, but not which program: it sorts the uses into runs by
// where they fall. A run learns the order in which its program goes through the tree, and plans
// what comes next in that order. Beside the runs, a trail remembers which folders were used after
// which, for work that is done again.
//
// Paths are those of package davpath. A guess can only be wasted, never wrong in its result: the
// caller checks whatever it serves.
package prefetch

import (
	"slices"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// Head is how much of a file an open fetches.
	Head = 128 << 10
	// ReadOnMark is the offset that a program which looks only at heads does not get to, even with the kernel's help.
	ReadOnMark int64 = 3 * Head
	// Part is the size of the ranges in which to make a Fetch, so that a few files fill a long link.
	Part = 2 << 20
	// NamesPerCheck is how many entries of a listing cost about as much as asking after one name.
	NamesPerCheck = 100

	// pause is the gap between two uses from which a program counts as having stopped, for now.
	pause = 2 * time.Second
	// lifetime is how long a program may stop and still take up its run again.
	lifetime = 30 * time.Second
	// remembered is how many files, and how many folders, the predictor knows of at the least.
	remembered = 4096
)

// Folder is what the caller has cached of a folder.
type Folder struct {
	// Listing may be of any age, or nil.
	Listing *cache.Listing
	Inode   uint64
}

// Options describe the predictor's caller.
type Options struct {
	Folder func(path string) Folder
	// Inode returns the number that a name is likely to have in the folder with that number.
	Inode func(dir uint64, name string) uint64
	// FileRefresh and DirRefresh are the ages up to which a listing will do for an open, and for the rest.
	FileRefresh, DirRefresh time.Duration
	// Connections is how many requests can be under way at once.
	Connections int
	// CacheSize is how much content the caller can keep.
	CacheSize int64
}

// Action is a kind of request.
type Action uint8

const (
	// List gets a folder's listing.
	List Action = iota
	// Check asks after one name, where a listing would cost more.
	Check
	// Fetch gets the start of a file, or all of it.
	Fetch
)

// Guess is one request to make ahead of need.
type Guess struct {
	Action Action
	Path   string
	// Length is the number of bytes to Fetch.
	Length int64

	run *run // nil if it is from the trail
	// first means that the folder has no listing yet.
	first bool
}

type request struct {
	action Action
	path   string
}

// flight is a guess that is under way.
type flight struct {
	guess *Guess
	// wanted is when it was last found in a plan.
	began, wanted time.Time
}

// record is what is known of one file or folder.
type record struct {
	// used is when a program last used it, and usedBelow anything in a subfolder of it.
	used, usedBelow time.Time
	// opened is when a program last opened it as a folder, as opposed to using names in it.
	opened time.Time
	// changed is when this mount last changed anything in it.
	changed time.Time
	// asked is when it was last listed or checked on a guess.
	asked time.Time
	// length bytes of version were guessed at the time fetched.
	fetched time.Time
	version string
	length  int64
	// passed is when a run that had planned it went by without it.
	passed time.Time
}

// Predictor turns what programs use into guesses. It is not safe for concurrent use.
type Predictor struct {
	opts Options
	now  time.Time
	// runs has the latest used first.
	runs    []*run
	turn    int // shares the guesses among the runs
	trail   trail
	records recent[string, record]
	sorted  recent[sortedKey, sortedMembers]
	flights map[request]*flight
	link    link
	leaps   leaps
}

// New returns a predictor that has seen nothing.
func New(opts Options) *Predictor {
	return &Predictor{opts: opts, flights: map[request]*flight{}, link: link{bytes: firstInFlight}}
}

// Lookup is a use of a name in a folder.
type Lookup struct {
	Dir, Name string
	// Folder and File say what the name leads to, if that is known.
	Folder, File bool
	// Strict means that the answer must be within FileRefresh.
	Strict bool
	// Waits means that the server has to be asked.
	Waits bool
}

// misses reports whether the name is known not to exist, which is good for no longer than an open is.
func (l Lookup) misses() bool { return l.Strict && !l.Folder && !l.File }

// Looked is told of each lookup: before any wait for the server, and again after it.
func (p *Predictor) Looked(now time.Time, l Lookup) {
	p.now = now
	p.retrace(l)
	if l.File {
		p.entered(l.Dir, foldersByLookup)
	}
	if l.misses() {
		for _, r := range p.runs {
			if r.walks && r.last == l.Dir {
				r.outdated, r.missedAt = r.outdated || !r.misses(), r.uses
			}
		}
	}
}

// OpenedDir is told that a program has opened a folder, once it has its listing.
func (p *Predictor) OpenedDir(now time.Time, path string, waited bool) {
	p.now = now
	p.retrace(Lookup{Dir: path, Waits: waited})
	parent, _ := davpath.Split(path)
	p.records.at(parent).usedBelow = now
	p.records.at(path).opened = now
	p.entered(path, foldersByOpen)
}

func (p *Predictor) entered(dir string, needed int) {
	if !p.firstUse(dir) || p.reading(dir) {
		return
	}
	// Some programs open every folder on the way to each file.
	if !slices.ContainsFunc(p.runs, func(r *run) bool { return r.walks && p.active(r) && davpath.Within(r.last, dir) }) {
		p.follow(use{path: dir, dir: true, needed: needed})
	}
}

// Opening is told that a program is about to open a file, to read the server's content.
func (p *Predictor) Opening(now time.Time, path string, size int64) {
	p.now = now
	if f := p.flights[request{Fetch, path}]; f != nil {
		f.wanted = now
	}
	if before := p.records.get(path).used; p.firstUse(path) {
		p.leaps.opened(path)
		p.follow(use{path: path, size: size, needed: filesByOpen, before: before})
	}
}

// ReadOn is told that a program has read a file at ReadOnMark.
func (p *Predictor) ReadOn(path string) {
	for _, r := range p.runs {
		if !r.walks && r.skimmed > 0 && davpath.Within(path, r.scope) {
			r.outdated = r.outdated || r.skims()
			r.skimmed = 0
		}
	}
}

// Changed is told of each change that the mount makes.
func (p *Predictor) Changed(now time.Time, path string) {
	for dir := range davpath.Ancestors(path) {
		p.records.at(dir).changed = now
	}
}

// firstUse notes a use, and reports whether it is more than a repeat of a recent one.
func (p *Predictor) firstUse(path string) bool {
	rec := p.records.at(path)
	first := p.now.Sub(rec.used) > pause/2
	rec.used = p.now
	return first
}

// Next returns a guess to start now, of at most allowance bytes, or nil. Its end must be told to Ended.
func (p *Predictor) Next(now time.Time, allowance int64) *Guess {
	p.now = now
	if p.full() {
		return nil
	}
	g := p.take(&p.trail.due, allowance)
	for range p.runs {
		if g != nil {
			break
		}
		p.turn = (p.turn + 1) % len(p.runs)
		if r := p.runs[p.turn]; p.guessing(r) && r.credit >= 1 {
			p.revise(r)
			if g = p.take(&r.due, allowance); g != nil {
				r.credit--
			}
		}
	}
	return g
}

// full allows for a few guesses that wait, so that no connection is ever idle.
func (p *Predictor) full() bool { return len(p.flights) >= p.opts.Connections+p.opts.Connections/4 }

// hasRoom reports whether the link will carry a Fetch beside the others of its run.
func (p *Predictor) hasRoom(g Guess) bool {
	var bytes int64
	for _, f := range p.flights {
		if f.guess.run == g.run {
			bytes += f.guess.Length
		}
	}
	return bytes == 0 || bytes+g.Length <= p.link.bytes
}

// take starts the first guess of a queue that is still worth making.
func (p *Predictor) take(queue *[]step, allowance int64) *Guess {
	for len(*queue) > 0 {
		s := (*queue)[0]
		if s.Action == Fetch && !p.hasRoom(s.Guess) {
			return nil
		}
		*queue = (*queue)[1:]
		if s.Length > allowance || !p.needed(s) {
			continue
		}
		if rec := p.records.at(s.Path); s.Action == Fetch {
			rec.fetched, rec.version, rec.length = p.now, s.version, s.Length
		} else {
			rec.asked = p.now
		}
		p.flights[request{s.Action, s.Path}] = &flight{&s.Guess, p.now, p.now}
		return &s.Guess
	}
	return nil
}

// Ended is told that a guess has ended, well or not.
func (p *Predictor) Ended(now time.Time, g *Guess) {
	key := request{g.Action, g.Path}
	if f := p.flights[key]; f != nil && f.guess == g {
		delete(p.flights, key)
		p.link.carried(g, now.Sub(f.began))
	}
	if g.first && g.run != nil && p.addsToPlan(g.run, g.Path) {
		g.run.learned++
	}
}

// Expired returns the guesses under way that should be given up: nobody has come for them, and
// others are waiting for their place.
func (p *Predictor) Expired(now time.Time) []*Guess {
	p.now = now
	waiting := len(p.trail.due) > 0 || slices.ContainsFunc(p.runs, func(r *run) bool { return p.guessing(r) && len(r.due) > 0 })
	if !waiting {
		return nil
	}
	var expired []*Guess
	for key, f := range p.flights {
		if now.Sub(f.wanted) > pause {
			expired = append(expired, f.guess)
			delete(p.flights, key)
			if key.action == Fetch {
				p.records.at(key.path).length = 0
			}
		}
	}
	return expired
}
