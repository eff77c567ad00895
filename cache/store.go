package cache

import (
	"container/list"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/allowance"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/base/ranges"
)

// Store keeps file content on disk, one version for each path, within a size limit.
type Store struct {
	dir   string
	limit int64
	tasks sync.WaitGroup
	index logfile.Log[indexedFile]
	// rewriting guards indexErr, and is taken before mu.
	rewriting sync.Mutex
	indexErr  error

	// mu guards the rest, and every Content and segment. It is not held while content is read or written.
	mu         sync.Mutex
	byPath     map[string]*Content
	lru        list.List // of *segment, most recently used first
	used       int64
	incoming   int64 // bytes that downloads are about to add
	reserved   int64
	pinned     map[string]bool // the roots
	lastID     uint64
	noRanges   bool
	flushTimer *time.Timer // set while a flush is due
	closed     bool
	ahead      allowance.Allowance
	// hits and misses count reads by whether all that they wanted was present.
	hits, misses uint64
}

// OpenStore uses dir, which is the store's alone, and picks up what the last store left there.
func OpenStore(dir string, limit int64) (*Store, error) { return OpenPinnedStore(dir, limit, nil) }

// OpenPinnedStore is OpenStore and SetPinned, with no eviction in between.
func OpenPinnedStore(dir string, limit int64, roots []string) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("content cache: %w", err)
	}
	s := &Store{dir: dir, limit: limit, byPath: map[string]*Content{}, pinned: setOf(roots)}
	if err := s.loadIndex(); err != nil {
		return nil, fmt.Errorf("content cache: %w", err)
	}
	return s, nil
}

// Open returns the content of one version, with as much of it present as the store has.
// It displaces any other version of the path, but see SetPinned. The caller must Close it.
func (s *Store) Open(path, version string, size int64) *Content {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range []*Content{s.byPath[path], s.byPath[path+spareSuffix]} {
		if c != nil && c.version == version && c.size == size {
			c.refs++
			return c
		}
	}
	c := s.newContent(version, size)
	s.spare(path, c)
	s.place(c, path)
	c.refs++
	return c
}

// Adopt makes a local file that will not change again the content of a version, in the ranges
// for which has is true. The two may share storage, so nothing is evicted from it until release is
// called. If they cannot, it is copied in the background or, failing that, simply not cached.
func (s *Store) Adopt(path, version, file string, size int64, has func(off, end int64) bool) (release func()) {
	var parts ranges.Set
	for off := int64(0); off < size; off += segmentSize {
		if end := min(size, off+segmentSize); has(off, end) {
			parts.Add(ranges.Range{Start: off, End: end})
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.newContent(version, size)
	c.refs, c.pins = 1, 1
	s.spare(path, nil) // a save is another content, whatever its version
	s.place(c, path)
	linked := os.Link(file, c.filename()) == nil
	c.onDisk = linked
	for _, part := range parts {
		if linked {
			c.markPresent(part)
		} else {
			c.startCopy(file, part)
		}
	}
	c.noteGrowth()
	c.dropSpare()
	return c.unpin
}

// startCopy fills a range as a download would, so that readers wait for it and nobody else does.
func (c *Content) startCopy(file string, r ranges.Range) {
	// Across filesystems, copying a large file costs more than it is likely to save.
	const copyLimit = 32 << 20
	if c.size > min(copyLimit, c.store.limit) && !c.pinned || c.openFile() != nil {
		return
	}
	from, err := os.Open(file) // now, since its owner may remove it at any time
	if err != nil {
		return
	}
	c.start(r, func(_ context.Context, off, length int64, w io.Writer) error {
		defer from.Close()
		if off > 0 {
			if _, err := from.Seek(off, io.SeekStart); err != nil {
				return err
			}
		}
		_, err := io.CopyN(w, from, length)
		return err
	}, false)
}

// Move follows a rename of a file or, if tree is set, a folder.
func (s *Store) Move(from, to string, tree bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.movePins(from, to)
	for _, c := range s.within(to, tree) {
		s.remove(c.path)
	}
	for _, c := range s.within(from, tree) {
		delete(s.byPath, c.path)
		s.place(c, davpath.Moved(c.path, from, to))
		c.record()
	}
}

// Remove forgets a path's content. Those who have it open keep it.
func (s *Store) Remove(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(path)
	s.remove(path + spareSuffix)
}

// AvoidRanges is for a server that sends a file from its start whatever is asked. Each download
// then takes as much as the cache can hold, and none runs ahead.
func (s *Store) AvoidRanges() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.noRanges = true
}

// Used is the number of bytes that count against the limit.
func (s *Store) Used() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used
}

// Reads counts the reads so far that found all of their bytes here, and those that had to wait for some.
func (s *Store) Reads() (hits, misses uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hits, s.misses
}

// Reserve sets that many bytes of the limit aside for something else, in place of the last call's.
func (s *Store) Reserve(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserved = bytes
	s.makeRoom()
}

// Shed evicts all that is not pinned, to make room on a full disk, and reports whether there was any.
func (s *Store) Shed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.used
	s.evictDownTo(0)
	return s.used < before
}

func (s *Store) within(root string, tree bool) []*Content {
	found := slices.DeleteFunc([]*Content{s.byPath[root], s.byPath[root+spareSuffix]}, func(c *Content) bool { return c == nil })
	if tree && len(found) == 0 {
		for path, c := range s.byPath {
			if davpath.Within(path, root) {
				found = append(found, c)
			}
		}
	}
	return found
}

func (s *Store) newContent(version string, size int64) *Content {
	return &Content{store: s, id: s.newID(), version: version, size: size, segments: map[int64]*segment{}}
}

func (s *Store) newID() uint64 {
	s.lastID++
	return s.lastID
}

func (s *Store) place(c *Content, path string) {
	s.remove(path)
	c.path, c.indexed = path, true
	s.byPath[path] = c
	c.setPinned(s.isPinned(path))
}

func (s *Store) remove(path string) {
	if c := s.byPath[path]; c != nil {
		delete(s.byPath, path)
		c.indexed = false
		c.tidy()
	}
}

func (c *Content) filename() string {
	return filepath.Join(c.store.dir, strconv.FormatUint(c.id, 10))
}
