package cache

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/base/version"
)

const (
	// spareSuffix makes the path under which a file's last whole version waits for the next
	// to be whole. No name has it, and it follows the file through renames.
	spareSuffix = "/\x00"
	// completePart bounds what a broken link costs Complete, and what a reader waits for.
	completePart, completeParts = 4 << 20, 4
)

var errUnpinned = errors.New("it is no longer pinned")

// SetPinned names the files and folders whose content is never evicted and does not count against
// the limit. There, a whole version stays until the next is whole. The names follow Move.
func (s *Store) SetPinned(roots []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pinned = setOf(roots)
	for path, c := range s.byPath {
		if c.setPinned(s.isPinned(path)); !c.pinned && strings.HasSuffix(path, spareSuffix) {
			s.remove(path)
		}
	}
	s.makeRoom()
}

func setOf(paths []string) map[string]bool {
	set := map[string]bool{}
	for _, path := range paths {
		set[path] = true
	}
	return set
}

func (s *Store) isPinned(path string) bool {
	if len(s.pinned) == 0 {
		return false
	}
	for above := range davpath.Ancestors(path) {
		if s.pinned[above] {
			return true
		}
	}
	return s.pinned[path]
}

func (s *Store) movePins(from, to string) {
	var roots []string
	for root := range s.pinned {
		if davpath.Within(root, from) {
			root = davpath.Moved(root, from, to)
		}
		roots = append(roots, root)
	}
	s.pinned = setOf(roots)
}

func (c *Content) setPinned(pinned bool) {
	if c.pinned == pinned {
		return
	}
	for _, g := range c.segments {
		c.charge(-g.cost)
	}
	c.pinned = pinned
	for _, g := range c.segments {
		c.charge(g.cost)
	}
}

// charge counts bytes against the limit.
func (c *Content) charge(bytes int64) {
	if !c.pinned {
		c.store.used += bytes
	}
}

func (c *Content) whole() bool {
	return c != nil && len(c.present) == 1 && c.present[0].Len() == c.size
}

// spare moves a path's content out of another version's way, if it is whole and still of use offline.
func (s *Store) spare(path string, next *Content) {
	if c := s.byPath[path]; c.whole() && (c.pinned || c.mayBeTheSameAs(next)) {
		delete(s.byPath, path)
		s.place(c, path+spareSuffix)
		c.record()
	}
}

// mayBeTheSameAs reports whether next may hold what c does, which was cached while its version was ambiguous. next may be nil.
func (c *Content) mayBeTheSameAs(next *Content) bool {
	was := version.FromKey(c.version, c.size)
	return next != nil && was.Ambiguous && was.Compare(version.FromKey(next.version, next.size)).Alike()
}

// dropSpare ends the wait of the version before c, once c is whole and in the index.
func (c *Content) dropSpare() {
	if c.indexed && c.whole() {
		c.store.remove(c.path + spareSuffix)
	}
}

// Holding is what a Store has of one path.
type Holding struct {
	// Version and Size are those of the latest version that it has whole. Size is 0 if there is none.
	Version string
	Size    int64
	// Written is when that was stored.
	Written time.Time
	// Partial is how much it has of another version.
	Partial int64
	// Lost means that this call found the local file deleted.
	Lost bool
}

// WholeVersion is the Version and Size of Holding, with no look at the disk.
func (s *Store) WholeVersion(path string) (version string, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.wholeAt(path); c != nil {
		return c.version, c.size
	}
	return "", 0
}

func (s *Store) wholeAt(path string) *Content {
	if c := s.byPath[path]; c.whole() {
		return c
	}
	if c := s.byPath[path+spareSuffix]; c.whole() {
		return c
	}
	return nil
}

// Holding says what the store has of a path, and makes sure that it is still on the disk.
func (s *Store) Holding(path string) Holding {
	var h Holding
	s.mu.Lock()
	if newest := s.byPath[path]; newest != nil && !newest.whole() {
		h.Partial = newest.present.Len()
	}
	c := s.wholeAt(path)
	if c == nil {
		s.mu.Unlock()
		return h
	}
	name := c.filename()
	s.mu.Unlock()
	info, err := os.Stat(name)
	if h.Lost = errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() < c.size; !h.Lost {
		if h.Version, h.Size = c.version, c.size; err == nil {
			h.Written = info.ModTime()
		}
		return h
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if h.Lost = c.indexed && c.filename() == name; h.Lost {
		s.remove(c.path)
	}
	return h
}

// Paths returns the paths at and below root of which the store has anything.
func (s *Store) Paths(root string) []string {
	s.mu.Lock()
	var paths []string
	for path := range s.byPath {
		if davpath.Within(path, root) {
			paths = append(paths, strings.TrimSuffix(path, spareSuffix))
		}
	}
	s.mu.Unlock()
	slices.Sort(paths)
	return slices.Compact(paths)
}

// Complete makes all of a pinned file present, in parts that are fetched side by side. If
// speculative is set, they go behind requests that someone waits for.
func (c *Content) Complete(ctx context.Context, fetch Fetcher, speculative bool) error {
	var started []*download
	return c.until(ctx, func() (bool, error) {
		if err := c.openFile(); err != nil || c.whole() {
			return true, err
		}
		for _, d := range started {
			if d.err != nil {
				return false, d.err
			}
		}
		if !c.pinned {
			return false, errUnpinned
		}
		for len(c.downloads) < completeParts {
			gaps := c.unrequested(ranges.Range{End: c.size})
			if len(gaps) == 0 {
				break
			}
			part := gaps[0]
			if !c.store.noRanges {
				part.End = min(part.End, part.Start+completePart)
			}
			c.start(part, fetch, speculative)
			started = append(started, c.downloads[len(c.downloads)-1])
		}
		return len(c.downloads) == 0, nil
	})
}
