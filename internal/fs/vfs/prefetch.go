package vfs

import (
	"cmp"
	"context"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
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

// predictor says which folders to list ahead of a walk, and which small files to fetch ahead of a
// reader. It makes no request. It reads the tree, so FS.mu guards it.
type predictor struct {
	// listing returns what is cached of a folder, or nil.
	listing        func(folder uint64) *cache.Listing
	folders, files *streak
	// seen are the folders of this walk whose files have not been planned.
	seen     []*Node
	inFlight int
}

// streak is one pattern of use, and what has been planned and fetched for it.
type streak struct {
	length int
	last   time.Time
	latest *Node
	// queue has the next step last.
	queue  []*step
	unused map[dirName]struct{}
	// opened and planned hold node ids.
	opened, planned map[uint64]bool
}

// step is one thing to fetch. Steps are taken in the order in which a depth-first walk would need them.
type step struct {
	dirName
	res    *davclient.Resource
	order  []uint64
	streak *streak
}

func (s *streak) live() bool { return time.Since(s.last) <= streakGap }

// extend counts one more use, in a new streak if it does not continue this one.
func (s *streak) extend(n *Node, continues bool) *streak {
	if !s.live() || !continues {
		s = &streak{unused: map[dirName]struct{}{}, opened: map[uint64]bool{}, planned: map[uint64]bool{}}
	}
	if n != s.latest {
		s.length++
	}
	s.last, s.latest, s.opened[n.id] = time.Now(), n, true
	delete(s.unused, n.dirName())
	return s
}

func (s *streak) established() bool { return s.length >= patternAfter && s.live() }

func (s *streak) lastIn(dir *Node) bool { return s.latest != nil && s.latest.place.parent == dir }

// peek returns the next step, or nil if none may be taken now.
func (s *streak) peek() *step {
	if !s.established() || len(s.queue) == 0 || len(s.unused) >= min(maxUnused, creditPerUse*s.length) {
		return nil
	}
	return s.queue[len(s.queue)-1]
}

// plan queues the wanted members of a folder, and reports whether that was yet to be done.
func (s *streak) plan(dir *Node, listing *cache.Listing, wanted func(*davclient.Resource) bool) bool {
	if listing == nil || s.planned[dir.id] {
		return false
	}
	s.planned[dir.id] = true
	var order []uint64
	for n := dir; n.place.parent != nil; n = n.place.parent {
		order = append(order, cache.Position(n.place.name))
	}
	slices.Reverse(order)
	for _, m := range listing.Members {
		if len(s.queue) < maxQueued && wanted(m.Resource) {
			next := &step{dirName{dir, m.Name}, m.Resource, append(slices.Clip(order), m.Position), s}
			at, _ := slices.BinarySearchFunc(s.queue, next, func(a, b *step) int { return slices.Compare(b.order, a.order) })
			s.queue = slices.Insert(s.queue, at, next)
		}
	}
	return true
}

func (p *predictor) openedDir(dir *Node) {
	before, parent := p.folders, dir.place.parent
	if before.opened[dir.id] && before.live() {
		before.last = time.Now()
		return
	}
	continues := parent != nil && (before.opened[parent.id] || before.lastIn(parent))
	p.folders = before.extend(dir, continues)
	if p.folders != before {
		p.seen = nil
	}
	for ; dir != nil && p.folders.established() && p.folders.opened[dir.id]; dir = dir.place.parent {
		p.planFolder(dir)
	}
}

func (p *predictor) openedFile(n *Node) {
	if n.res.Size > smallFile || n.owned() {
		return
	}
	dir := n.place.parent
	walking := p.folders.live() && p.folders.opened[dir.id]
	if walking {
		p.folders.last = time.Now() // a walk that is busy reading has not ended
	}
	p.files = p.files.extend(n, walking || p.files.lastIn(dir))
	if !p.files.established() {
		return
	}
	p.planFiles(dir)
	if walking {
		for _, other := range p.seen {
			p.planFiles(other)
		}
		p.seen = nil
	}
}

func (p *predictor) planFolder(dir *Node) {
	added := p.folders.plan(dir, p.listing(dir.id), func(res *davclient.Resource) bool { return res.Dir })
	if added && p.files.established() {
		p.planFiles(dir)
	} else if added && len(p.seen) < maxQueued {
		p.seen = append(p.seen, dir)
	}
}

func (p *predictor) planFiles(dir *Node) {
	p.files.plan(dir, p.listing(dir.id), func(res *davclient.Resource) bool {
		return !res.Dir && res.Size > 0 && res.Size <= smallFile && !res.Unsettled
	})
}

// next takes the step that is due off its queue. It returns nil if there is none.
func (p *predictor) next() *step {
	folder, file := p.folders.peek(), p.files.peek()
	due := cmp.Or(folder, file)
	if due == nil || p.inFlight >= maxInFlight {
		return nil
	}
	if file != nil && slices.Compare(file.order, due.order) < 0 && len(p.folders.unused) > creditPerUse {
		due = file
	}
	s := due.streak
	s.queue = slices.Delete(s.queue, len(s.queue)-1, len(s.queue))
	return due
}

func (p *predictor) started(s *step) {
	s.streak.unused[s.dirName] = struct{}{}
	p.inFlight++
}

// ended is told of a step's end, and of the folder that it has listed, if any.
func (p *predictor) ended(s *step, listed *Node) {
	p.inFlight--
	if listed != nil && s.streak == p.folders {
		p.planFolder(listed)
	}
}

// prefetch tells the predictor of something, and takes the steps that are then due.
func (fs *FS) prefetch(tell func(*predictor)) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	tell(&fs.predictor)
	for !fs.away() && fs.ctx.Err() == nil {
		next := fs.predictor.next()
		if next == nil {
			return
		}
		var listed *Node
		var wait func()
		switch {
		case !next.dir.isCurrent():
		case next.res.Dir:
			listed, wait = fs.listAhead(next)
		default:
			wait = fs.readAhead(next)
		}
		if wait != nil {
			fs.predictor.started(next)
			fs.background(func() {
				wait()
				fs.prefetch(func(p *predictor) { p.ended(next, listed) })
			})
		}
	}
}

// listAhead and readAhead are called with mu. They return the wait for what they start, or nil if it is needless.
func (fs *FS) listAhead(next *step) (n *Node, wait func()) {
	n, _ = fs.resolve(next.dir, next.name, fs.listings.Get(next.dir.id))
	if n == nil || n.folder == nil || !n.onServer || next.streak.opened[n.id] {
		return nil, nil
	}
	fs.recent.add(n.place)
	since := latest(time.Now().Add(-fs.opts.DirRefresh/2), n.folder.staleBefore)
	if listing := fs.listings.Get(n.id); listing != nil && listing.Time.After(since) {
		return n, func() {}
	}
	f := fs.listFlight(n, since, true)
	return n, func() { <-f.done }
}

func (fs *FS) readAhead(next *step) (wait func()) {
	res, n, path := *next.res, next.dir.child(next.name), next.path()
	used := n != nil && (n.file != nil || next.streak.opened[n.id] || n.res.Version() != res.Version())
	if used || next.dir.folder.facts[next.name] != nil || fs.kindOf(&res) != syscall.S_IFREG {
		return nil
	}
	content := fs.store.Open(path, res.Version(), res.Size)
	content.Prefetch(0, res.Size, func(ctx context.Context, off, length int64, w io.Writer) error {
		defer fs.opts.OnPanic.Catch()
		return fs.request(ctx, func(ctx context.Context) error { return fs.client.Get(ctx, path, res, off, length, w) })
	})
	return func() {
		content.Wait(fs.ctx)
		content.Close()
	}
}
