package vfs

import (
	"container/heap"
	"context"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/davpath"
)

const (
	// patternAfter is the number of folders, or of small files, opened in a row that make a pattern.
	patternAfter = 3
	// streakGap is the pause that ends a pattern, and with it all fetching ahead.
	streakGap = time.Second
	// smallFile is the size up to which a reader's next files are fetched.
	smallFile = headSize
	// creditPerUse is how many more may be fetched ahead for each that a program has opened.
	creditPerUse = 16
	// At most this many are fetched and unused, which makes 32 MiB of files at the very worst.
	maxUnused = 256
	// maxQueued bounds the memory that plans take.
	maxQueued   = 4096
	maxInFlight = 32
)

// prefetcher lists folders ahead of a walk, and fetches small files ahead of a reader.
type prefetcher struct {
	folders, files streak
	// seen are the folders of this walk whose files have not been planned.
	seen     []*Node
	inFlight int
}

// streak is one pattern of use, and what has been planned and fetched for it.
type streak struct {
	id     uint64
	length int
	last   time.Time
	latest *Node
	queue  plan
	unused map[dirName]struct{}
}

// walkMarks say for which streaks a folder has been opened or planned.
type walkMarks struct{ opened, folders, files uint64 }

// step is one thing to fetch. Steps are taken in the order in which a depth-first walk would need them.
type step struct {
	dir    *Node
	member cache.Member
	order  []uint64
}

// extend counts one more use, or starts over if it does not continue the streak.
func (s *streak) extend(n *Node, continues bool) {
	now := time.Now()
	if now.Sub(s.last) > streakGap || !continues {
		*s = streak{id: s.id + 1, unused: map[dirName]struct{}{}}
	}
	if s.last = now; n != s.latest {
		s.length++
	}
	s.latest = n
	delete(s.unused, dirName{n.place.parent, n.place.name})
}

func (s *streak) established() bool {
	return s.length >= patternAfter && time.Since(s.last) <= streakGap
}

func (s *streak) mayFetch() bool {
	return s.established() && len(s.queue) > 0 && len(s.unused) < min(maxUnused, creditPerUse*s.length)
}

func (fs *FS) noteOpenDir(dir *Node, listing *cache.Listing) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	walk := &fs.ahead.folders
	parent := dir.place.parent
	again := dir.folder.walk.opened == walk.id && time.Since(walk.last) <= streakGap
	if again && walk.id > 0 {
		walk.last = time.Now()
		return
	}
	before := walk.id
	walk.extend(dir, parent != nil && (parent.folder.walk.opened == walk.id || walk.latest != nil && walk.latest.place.parent == parent))
	if walk.id != before {
		fs.ahead.seen = nil
	}
	dir.folder.walk.opened = walk.id
	if !walk.established() {
		return
	}
	fs.planFolder(dir, listing)
	for ; parent != nil && parent.folder.walk.opened == walk.id; parent = parent.place.parent {
		fs.planFolder(parent, fs.listings.Get(parent.id))
	}
	fs.fetchAhead()
}

func (fs *FS) noteRead(n *Node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.res.Size > smallFile || n.owned() {
		return
	}
	a, dir := &fs.ahead, n.place.parent
	walking := time.Since(a.folders.last) <= streakGap && dir.folder.walk.opened == a.folders.id
	if walking {
		a.folders.last = time.Now() // a walk that is busy reading has not ended
	}
	a.files.extend(n, walking || a.files.latest != nil && a.files.latest.place.parent == dir)
	if n.readIn = a.files.id; !a.files.established() {
		return
	}
	fs.planFiles(dir, fs.listings.Get(dir.id))
	if walking {
		for _, other := range a.seen {
			fs.planFiles(other, fs.listings.Get(other.id))
		}
		a.seen = nil
	}
	fs.fetchAhead()
}

// The rest is called with mu.

func (fs *FS) planFolder(dir *Node, listing *cache.Listing) {
	a := &fs.ahead
	if listing == nil || dir.folder.walk.folders == a.folders.id {
		return
	}
	dir.folder.walk.folders = a.folders.id
	a.folders.queue.add(dir, listing, func(res *davclient.Resource) bool { return res.Dir })
	if a.files.established() {
		fs.planFiles(dir, listing)
	} else if len(a.seen) < maxQueued {
		a.seen = append(a.seen, dir)
	}
}

func (fs *FS) planFiles(dir *Node, listing *cache.Listing) {
	files := &fs.ahead.files
	if listing == nil || dir.folder.walk.files == files.id {
		return
	}
	dir.folder.walk.files = files.id
	files.queue.add(dir, listing, func(res *davclient.Resource) bool {
		return fs.kindOf(res) == syscall.S_IFREG && res.Size > 0 && res.Size <= smallFile && !res.Unsettled
	})
}

func (fs *FS) fetchAhead() {
	a := &fs.ahead
	for a.inFlight < maxInFlight && !fs.away() {
		s, start := &a.folders, fs.listAhead
		if !s.mayFetch() || a.files.mayFetch() && slices.Compare(a.files.queue[0].order, s.queue[0].order) < 0 && len(s.unused) > creditPerUse {
			s, start = &a.files, fs.readAhead
		}
		if !s.mayFetch() {
			return
		}
		next, _ := heap.Pop(&s.queue).(step)
		if !next.dir.isCurrent() {
			continue
		}
		wait := start(next)
		if wait == nil {
			continue
		}
		s.unused[dirName{next.dir, next.member.Name}] = struct{}{}
		a.inFlight++
		fs.background(func() {
			then := wait()
			fs.mu.Lock()
			defer fs.mu.Unlock()
			a.inFlight--
			then()
			fs.fetchAhead()
		})
	}
}

// landing waits for something fetched ahead, and returns what to do about it under mu.
type landing func() (then func())

func (fs *FS) listAhead(next step) landing {
	n, _ := fs.resolve(next.dir, next.member.Name, fs.listings.Get(next.dir.id))
	walk := fs.ahead.folders.id
	if n == nil || n.folder == nil || !n.onServer || n.folder.walk.opened == walk {
		return nil
	}
	fs.recent.add(n.place)
	plan := func() {
		if fs.ahead.folders.id == walk {
			fs.planFolder(n, fs.listings.Get(n.id))
		}
	}
	since := latest(time.Now().Add(-fs.opts.DirRefresh/2), n.folder.staleBefore)
	if listing := fs.listings.Get(n.id); listing != nil && listing.Time.After(since) {
		return func() func() { return plan }
	}
	f := fs.listFlight(n, since, true)
	return func() func() {
		<-f.done
		return plan
	}
}

func (fs *FS) readAhead(next step) landing {
	dir, res := next.dir, *next.member.Resource
	if _, changed := dir.folder.facts[res.Name]; changed {
		return nil
	}
	if p := dir.folder.children.get(res.Name); p != nil && p.current != nil {
		if n := p.current; n.file != nil || n.readIn == fs.ahead.files.id || n.res.Version() != res.Version() {
			return nil
		}
	}
	content := fs.store.Open(davpath.Join(dir.path(), res.Name), res.Version(), res.Size)
	content.Prefetch(0, res.Size, func(ctx context.Context, off, length int64, w io.Writer) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(fs.ctx, cancel)()
		fs.mu.Lock()
		path := davpath.Join(dir.path(), res.Name)
		fs.mu.Unlock()
		return fs.client.Get(ctx, path, res, off, length, w)
	})
	return func() func() {
		content.Wait(fs.ctx)
		return content.Close
	}
}

// plan is a heap of steps.
type plan []step

func (p *plan) add(dir *Node, listing *cache.Listing, wanted func(*davclient.Resource) bool) {
	var order []uint64
	for n := dir; n.place.parent != nil; n = n.place.parent {
		order = append(order, cache.Position(n.place.name))
	}
	slices.Reverse(order)
	for _, m := range listing.Members {
		if len(*p) < maxQueued && wanted(m.Resource) {
			heap.Push(p, step{dir, m, append(slices.Clip(order), m.Position)})
		}
	}
}

func (p *plan) Len() int           { return len(*p) }
func (p *plan) Less(i, j int) bool { return slices.Compare((*p)[i].order, (*p)[j].order) < 0 }
func (p *plan) Swap(i, j int)      { (*p)[i], (*p)[j] = (*p)[j], (*p)[i] }

func (p *plan) Push(x any) {
	next, _ := x.(step)
	*p = append(*p, next)
}

func (p *plan) Pop() any {
	last := (*p)[len(*p)-1]
	*p = (*p)[:len(*p)-1]
	return last
}
