// Package pins keeps chosen files and folders whole on the local disk, and current.
package pins

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/fs/changes"
)

// comeback is how long the name of a pinned file is pinned again if it returns. Editors and git
// save by renaming or removing a file and making another.
const comeback = 10 * time.Second

// Mount is the filesystem. Only Keep and Away are called under the Set's lock.
type Mount interface {
	// Keep exempts what is at and below those paths from eviction, in place of the last call's.
	Keep(paths []string)
	Away() error
	// Fetch makes a file's present version whole in the store, and returns its name there. That is
	// empty if there is nothing to hold, or the version may yet change unnoticed.
	Fetch(ctx context.Context, path string, awaited bool, progress *atomic.Int64) (version string, err error)
	// DropIfGone removes a path from the store if it is known not to be a file.
	DropIfGone(path string)
	// ListAbove lists the folders that lead to a path.
	ListAbove(ctx context.Context, path string, awaited bool) error
	// Flush returns once the content and listings so far would outlast a power cut.
	Flush() error
}

// Options configure a Set.
type Options struct {
	Mount  Mount
	Store  *cache.Store
	Finder *changes.Finder
	// CacheDir is on the disk that the pins must fit.
	CacheDir string
	// Interval is how often a pin that is behind is tried again.
	Interval time.Duration
	// Backlog means that an earlier mount left changes queued, which may have taken files out of a pin.
	Backlog bool
	Tasks   *task.Group
	Logger  *slog.Logger
}

// Set is a mount's pins. Its lock comes after the mount's, and before the Finder's.
type Set struct {
	Options
	ctx  context.Context //nolint:containedctx // pins are kept current for as long as the mount lasts
	list *List

	// mu guards the rest, and every pin.
	mu     sync.Mutex
	byPath map[string]*pin
	// trying holds the paths that are being measured for a pin.
	trying []string
	// vacated holds the names that pinned files have lately left.
	vacated map[string]time.Time
	saved   time.Time
}

// pin is one path's pin. A rename ends it, and begins its successor.
type pin struct {
	path      string
	follower  *changes.Follower
	ctx       context.Context //nolint:containedctx // it ends with the pin
	end       context.CancelFunc
	successor *pin
	// inherited checks, once, that what an earlier mount fetched is still there.
	inherited sync.Once

	record
	// stored is the record as it was last written.
	stored record
	// reachable means that its listings, and those above it, have not been deleted since they were made.
	reachable bool
	// commands counts the calls of Add that are fetching it.
	commands int
	err      error
	// failing keeps the log from repeating itself.
	failing bool
	// accepted holds the store's names for versions, where they are not the listing's.
	accepted map[string]alias
}

type alias struct {
	listed changes.State
	held   string
}

// Start begins to keep the listed pins current, until ctx ends.
func Start(ctx context.Context, list *List, opts Options) *Set {
	s := &Set{Options: opts, ctx: ctx, list: list, byPath: map[string]*pin{}, vacated: map[string]time.Time{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	if paths := list.Paths(); len(paths) > 0 {
		s.Mount.Keep(paths)
	}
	for _, r := range list.loaded {
		s.begin(r)
	}
	return s
}

func (s *Set) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// begin returns the pin of a record's path, which it makes if need be. It is called with mu.
func (s *Set) begin(r record) *pin {
	path := string(r.Path)
	if p := s.byPath[path]; p != nil {
		return p
	}
	p := &pin{path: path, record: r, stored: r, reachable: true, follower: s.Finder.Follow(path), accepted: map[string]alias{}}
	p.ctx, p.end = context.WithCancel(s.ctx)
	s.byPath[path] = p
	if s.ctx.Err() == nil {
		s.Tasks.Go(func() { s.keep(p) })
	}
	return p
}

// finish is called with mu.
func (s *Set) finish(p *pin) {
	delete(s.byPath, p.path)
	p.end()
	p.follower.Close()
}

// publish tells the mount what is pinned now. It is called with mu.
func (s *Set) publish() { s.Mount.Keep(slices.AppendSeq(slices.Clone(s.trying), maps.Keys(s.byPath))) }

// draft is called with mu.
func (s *Set) draft() (write func() error) {
	records := []record{}
	for _, path := range slices.Sorted(maps.Keys(s.byPath)) {
		p := s.byPath[path]
		records, p.stored = append(records, p.record), p.record
	}
	s.saved = time.Now()
	return s.list.draft(records)
}

// storeSoon is for callers that hold the mount's lock, and so cannot wait for the disk. It is called with mu.
func (s *Set) storeSoon() {
	s.publish()
	write := s.draft()
	if s.ctx.Err() == nil {
		s.Tasks.Go(func() { s.warn(write()) })
	}
}

func (s *Set) warn(err error) {
	if err != nil {
		s.Logger.Warn("the next mount may not have the pins as they are now", "err", err)
	}
}

// Close stores when each pin was last current.
func (s *Set) Close() {
	var write func() error
	s.locked(func() {
		if len(s.byPath) > 0 {
			write = s.draft()
		}
	})
	if write != nil {
		s.warn(write())
	}
}

// Remove ends the pin of exactly that path.
func (s *Set) Remove(path string) error {
	s.mu.Lock()
	p, outer := s.byPath[path], s.covering(path)
	if p == nil {
		defer s.mu.Unlock()
		if len(outer) > 0 {
			return fmt.Errorf("it has no pin of its own, but is part of the pin of %q", "/"+outer[0].path)
		}
		return errors.New("it is not pinned")
	}
	s.finish(p)
	s.publish()
	write := s.draft()
	s.mu.Unlock()
	return write()
}

// covering returns the pins at and above a path. It is called with mu.
func (s *Set) covering(path string) (found []*pin) {
	if len(s.byPath) == 0 {
		return nil
	}
	for _, each := range slices.AppendSeq([]string{path}, davpath.Ancestors(path)) {
		if p := s.byPath[each]; p != nil {
			found = append(found, p)
		}
	}
	return found
}

// Holding is what the store has of a pinned file, and nothing for any other.
func (s *Set) Holding(path string) cache.Holding {
	var pinned bool
	if s.locked(func() { pinned = len(s.covering(path)) > 0 }); !pinned {
		return cache.Holding{}
	}
	return s.holding(path)
}

func (s *Set) holding(path string) cache.Holding {
	h := s.Store.Holding(path)
	if h.Lost {
		s.locked(func() {
			for _, p := range s.covering(path) {
				p.Current, p.reachable = time.Time{}, false
			}
		})
	}
	return h
}

// Moved follows the mount's rename of a file or folder.
func (s *Set) Moved(from, to string, folder bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	moved := s.within(from)
	oldParent, _ := davpath.Split(from)
	newParent, _ := davpath.Split(to)
	for _, p := range moved {
		s.finish(p)
		r := p.record
		r.Path = davpath.Bytes(davpath.Moved(p.path, from, to))
		p.successor = s.begin(r)
		// The listings that lead to another folder may have been evicted.
		p.successor.reachable = p.reachable && oldParent == newParent
		if !folder {
			s.vacate(from)
		}
	}
	if s.comeBack(to) || len(moved) > 0 {
		s.storeSoon()
	}
}

// Removed ends the pins in what the mount has removed.
func (s *Set) Removed(path string, folder bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	gone := s.within(path)
	for _, p := range gone {
		if s.finish(p); !folder {
			s.vacate(path)
		}
	}
	if len(gone) > 0 {
		s.storeSoon()
	}
}

// Made is told of each name that the mount makes.
func (s *Set) Made(path func() string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.vacated) > 0 && s.comeBack(path()) {
		s.storeSoon()
	}
}

// within, vacate and comeBack are called with mu.
func (s *Set) within(root string) []*pin {
	return slices.DeleteFunc(slices.Collect(maps.Values(s.byPath)), func(p *pin) bool { return !davpath.Within(p.path, root) })
}

func (s *Set) vacate(path string) { s.vacated[path] = time.Now() }

func (s *Set) comeBack(path string) bool {
	maps.DeleteFunc(s.vacated, func(_ string, at time.Time) bool { return time.Since(at) > comeback })
	_, vacated := s.vacated[path]
	if vacated {
		delete(s.vacated, path)
		s.begin(record{Path: davpath.Bytes(path)})
	}
	return vacated
}

// Describe lists the pins, with no request.
func (s *Set) Describe() []report.Pin {
	var all []*pin
	s.locked(func() { all = s.within("") })
	described := make([]report.Pin, len(all))
	for i, p := range all {
		described[i] = s.describe(p)
	}
	slices.SortFunc(described, func(a, b report.Pin) int { return strings.Compare(a.Path, b.Path) })
	return described
}

func (s *Set) describe(p *pin) report.Pin {
	s.checkInherited(p)
	picture := p.follower.Picture()
	found := s.survey(p, picture)
	if picture.AsOf.IsZero() {
		found.local = s.heldBytes(p.path)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !p.Current.IsZero() && len(found.missing) == 0 {
		p.noteCurrent(picture, found)
	}
	described := report.Pin{Path: p.path, Files: found.files, Size: found.size, LocalBytes: found.local, LastCurrent: p.Current}
	if picture.AsOf.IsZero() {
		described.Files, described.Size = max(p.Files, found.files), max(p.Size, found.size, found.local)
	}
	if err := cmp.Or(s.Mount.Away(), picture.Err, p.err); err != nil {
		described.Error = err.Error()
	}
	return described
}
