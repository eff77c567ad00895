// Package prefetch says which folders to list ahead of a walk, and which small files to fetch ahead of
// a reader. It does no I/O.
package prefetch

import (
	"cmp"
	"slices"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
)

const (
	// patternAfter is the number of folders, or of small files, opened in a row that make a pattern.
	patternAfter = 3
	// streakGap is the pause that ends a pattern, and with it all fetching ahead.
	streakGap = time.Second
	// SmallFile is the size up to which a reader's next files are fetched.
	SmallFile = 128 << 10
	// creditPerUse is how many more may be fetched ahead for each that a program has opened.
	creditPerUse = 16
	// At most this many are fetched and unused, which makes 32 MiB of files at the very worst.
	maxUnused = 256
	// maxQueued bounds the memory that plans take.
	maxQueued   = 4096
	maxInFlight = 32
)

// Tree is what the predictor reads of its caller's nodes. The zero N stands for none.
type Tree[N comparable] struct {
	ID func(N) uint64
	// Place returns the folder that a node is in, and its name there.
	Place func(N) (dir N, name string)
	// Listing returns what is cached of the folder with that id, or nil.
	Listing func(folder uint64) *cache.Listing
}

func (t *Tree[N]) parent(n N) (dir N, ok bool) {
	var none N
	dir, _ = t.Place(n)
	return dir, dir != none
}

// Predictor is told what programs open, and says what to fetch next. Its caller guards it, and the tree.
type Predictor[N comparable] struct {
	tree           *Tree[N]
	folders, files *streak[N]
	// seen are the folders of this walk whose files have not been planned.
	seen     []N
	inFlight int
}

// New returns a predictor that has seen nothing.
func New[N comparable](tree Tree[N]) *Predictor[N] {
	return &Predictor[N]{tree: &tree, folders: newStreak(&tree), files: newStreak(&tree)}
}

// OpenedDir is told that a program has opened a folder.
func (p *Predictor[N]) OpenedDir(dir N) {
	before := p.folders
	if before.has(dir) && before.live() {
		before.last = time.Now()
		return
	}
	parent, hasParent := p.tree.parent(dir)
	continues := hasParent && (before.has(parent) || before.lastIn(parent))
	p.folders = before.extend(dir, continues)
	if p.folders != before {
		p.seen = nil
	}
	for more := true; more && p.folders.established() && p.folders.has(dir); dir, more = p.tree.parent(dir) {
		p.planFolder(dir)
	}
}

// OpenedFile is told that a program has opened a file to read the server's content.
func (p *Predictor[N]) OpenedFile(n N, size int64) {
	if size > SmallFile {
		return
	}
	dir, _ := p.tree.Place(n)
	walking := p.folders.live() && p.folders.has(dir)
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

func (p *Predictor[N]) planFolder(dir N) {
	added := p.folders.plan(dir, func(res *davclient.Resource) bool { return res.Dir })
	if added && p.files.established() {
		p.planFiles(dir)
	} else if added && len(p.seen) < maxQueued {
		p.seen = append(p.seen, dir)
	}
}

func (p *Predictor[N]) planFiles(dir N) {
	p.files.plan(dir, func(res *davclient.Resource) bool {
		return !res.Dir && res.Size > 0 && res.Size <= SmallFile && !res.Unsettled
	})
}

// Next takes the step that is due off its queue. It returns nil if there is none.
func (p *Predictor[N]) Next() *Step[N] {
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

// Started is told that a step is being taken, as opposed to passed over.
func (p *Predictor[N]) Started(s *Step[N]) {
	s.streak.unused[member[N]{s.Dir, s.Resource.Name}] = struct{}{}
	p.inFlight++
}

// Ended is told of a step's end, and of the folder that it has listed, if any.
func (p *Predictor[N]) Ended(s *Step[N], listed N) {
	p.inFlight--
	var none N
	if listed != none && s.streak == p.folders {
		p.planFolder(listed)
	}
}
