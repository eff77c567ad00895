package changes

import (
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// Budget is how many requests an idle mount makes in each interval, however much is followed.
	Budget = 10
	// namesPerRequest is how many names in a listing count as one more request.
	namesPerRequest = 500
	// auditEvery is the number of intervals between two listings that check what a shortcut says.
	auditEvery = 6
	// A folder that has changed within hotFor intervals has its turn hotWeight times as often.
	hotFor, hotWeight = 30, 8
	// topWeight is that of a tree's top, whose listing may hint at any change below, and so prove folder tags.
	topWeight     = 64
	parallelLooks = 8
	// awayPoll is how soon the end of an outage is noticed. It takes no request.
	awayPoll = time.Second
)

// schedule decides which folder is next.
type schedule struct {
	// due holds the folders to look at outside the budget, and busy those being looked at.
	due, busy map[*folder]struct{}
	running   bool
	round     int
	began     time.Time
	credit    int
	// audit means that this round has yet to list a folder that a shortcut answers for.
	audit bool
	away  bool
}

// want has a folder looked at, by a listing no older than since. It is called with mu.
func (f *Finder) want(d *folder, since time.Time) {
	if f.folders[d.path] == d {
		d.wanted = latest(d.wanted, since)
		f.due[d] = struct{}{}
		signal(f.wake)
	}
}

func (f *Finder) run() {
	f.source.TryFolderTags(f.ctx) // before any listing could show the trial's files
	timer := time.NewTimer(f.interval)
	defer timer.Stop()
	for {
		pause, again := f.step()
		if !again {
			return
		}
		timer.Reset(pause)
		select {
		case <-f.wake:
		case <-timer.C:
		case <-f.ctx.Done():
			return
		}
	}
}

// step starts the looks that are due, and returns the time until more may be.
func (f *Finder) step() (pause time.Duration, again bool) {
	away := f.server.AwayCause() != nil
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.followers) == 0 || f.ctx.Err() != nil {
		f.running = false
		return 0, false
	}
	if f.away && !away {
		f.resume()
	}
	if f.away = away; time.Since(f.began) >= f.interval {
		f.round++
		f.began, f.credit, f.audit = time.Now(), min(Budget, f.credit+Budget), f.round%auditEvery == 0
	}
	for d := range f.due {
		if len(f.busy) == parallelLooks {
			break
		}
		if _, busy := f.busy[d]; !busy {
			f.start(d, latest(d.listed, d.wanted), false)
		}
	}
	for !away && f.credit > 0 && len(f.busy) < parallelLooks {
		d, audit := f.next()
		if d == nil {
			break
		}
		byReport := !audit && !d.outdated() && f.reportWillDo(d)
		if f.credit--; !byReport {
			f.credit -= len(d.members.told) / namesPerRequest
		}
		d.visited = time.Now()
		// A listing that a program has just asked for serves as well.
		f.start(d, latest(latest(d.wanted, d.hinted), latest(d.listed, time.Now().Add(-f.interval/2))), byReport)
	}
	if pause = f.interval - time.Since(f.began); away {
		pause = min(pause, awayPoll)
	}
	return pause, true
}

// resume makes up for an outage.
func (f *Finder) resume() {
	f.began = time.Time{}
	for _, d := range f.folders {
		if d.err != nil {
			f.want(d, time.Time{})
		}
	}
}

// outdated reports whether there is reason to list the folder again.
func (d *folder) outdated() bool {
	return d.err != nil || d.listed.Before(d.wanted) || d.listed.Before(d.hinted)
}

// next returns the folder whose turn it is: one that is hinted at, or else the one longest unseen.
func (f *Finder) next() (_ *folder, audit bool) {
	var hinted, oldest, vouched *folder
	var longest float64
	trust := f.trust()
	for _, d := range f.folders {
		switch _, busy := f.busy[d]; {
		case busy:
		case d.err == nil && d.listed.Before(d.hinted):
			if hinted == nil || d.listed.Before(hinted.listed) {
				hinted = d
			}
		case !latest(d.visited, d.listed).Before(f.began):
		default:
			voucher := f.voucher(d, trust)
			if voucher != nil && (vouched == nil || d.listed.Before(vouched.listed)) {
				vouched = d
			}
			age := time.Since(latest(d.visited, d.listed)).Seconds()
			if f.parent(d) == nil {
				age *= topWeight
			} else if time.Since(d.changed) < hotFor*f.interval {
				age *= hotWeight
			}
			if (voucher == nil || voucher == d) && age >= longest {
				oldest, longest = d, age
			}
		}
	}
	switch {
	case hinted != nil:
		return hinted, false
	case f.audit && vouched != nil:
		f.audit = false
		return vouched, true
	}
	return oldest, false
}

func (f *Finder) start(d *folder, since time.Time, byReport bool) {
	delete(f.due, d)
	f.busy[d] = struct{}{}
	awaited := f.anyFollower(func(each *Follower) bool { return each.waiters > 0 && davpath.Within(d.path, each.root) })
	f.tasks.Go(func() {
		if !byReport || !f.askForReport(d) {
			f.look(d, since, awaited)
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.busy, d)
		for follower := range f.followers {
			follower.notifyWaiters()
		}
		signal(f.wake)
	})
}

func (f *Finder) look(d *folder, since time.Time, awaited bool) {
	if f.beginReports(d, since) {
		since = time.Now() // the token covers only what comes after a listing
	}
	view, err := f.source.Look(f.ctx, d.path, since, awaited)
	var found outline
	if err == nil {
		found = outlineOf(view)
	}
	var judge func()
	f.locked(func() {
		switch {
		case f.folders[d.path] != d:
		case err != nil:
			f.fail(d, err)
		default:
			d.err, judge = nil, f.weigh(d, found)
			f.take(d, view)
		}
	})
	if judge != nil {
		judge()
	}
}

func (f *Finder) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}
