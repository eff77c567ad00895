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
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/listingdb"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// comeback is how long the name of a pinned file is pinned again if it returns. Editors and git
// save by renaming or removing a file and making another.
const comeback = 10 * time.Second

// Names is what pins need of the mount; see vfs.Survey. It is not called under the Set's lock.
type Names interface {
	Look(ctx context.Context, path string, since time.Time, awaited bool) (vfs.View, error)
	AmbiguousAt(ctx context.Context, path string, awaited bool) (checked time.Time, err error)
	Open(ctx context.Context, path string, awaited bool) (content.View, error)
	DropIfGone(path string)
}

// Options configure a Set.
type Options struct {
	Names    Names
	Calls    *call.Runner
	Listings *listingdb.DB
	Store    *cache.Store
	Finder   *changes.Finder
	// CacheDir is on the disk that the pins must fit.
	CacheDir string
	// Interval is how often a pin that is behind is tried again.
	Interval time.Duration
	// Backlog means that an earlier mount left changes queued, which may have taken files out of a pin.
	Backlog bool
	Logger  *slog.Logger
}

// Set is a mount's pins. Its lock comes after the mount's, and before the Finder's.
type Set struct {
	Options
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
	listed vfs.State
	held   string
}

// Start begins to keep the listed pins current, until the mount ends.
func Start(list *List, events *vfs.Events, opts Options) *Set {
	s := &Set{Options: opts, list: list, byPath: map[string]*pin{}, vacated: map[string]time.Time{}}
	events.Made.Subscribe(s.made)
	events.Moved.Subscribe(func(m vfs.Move) { s.moved(m.From, m.To, m.Folder) })
	events.Found.Subscribe(s.renamedByAnother)
	events.Removed.Subscribe(func(r vfs.Removal) {
		if !r.Reused {
			s.removed(r.Path, r.Folder)
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	if paths := list.Paths(); len(paths) > 0 {
		s.exempt(paths)
	}
	for _, r := range list.loaded {
		s.begin(r)
	}
	return s
}

// exempt spares what is at and below those paths from eviction, in place of the last call's.
func (s *Set) exempt(paths []string) {
	s.Store.SetPinned(paths)
	s.Listings.Keep(paths)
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
	p.ctx, p.end = context.WithCancel(s.Calls.Context())
	s.byPath[path] = p
	if !s.Calls.Cancelled() {
		s.Calls.Tasks.Go(func() { s.keep(p) })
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
func (s *Set) publish() { s.exempt(slices.AppendSeq(slices.Clone(s.trying), maps.Keys(s.byPath))) }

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
	if !s.Calls.Cancelled() {
		s.Calls.Tasks.Go(func() { s.warn(write()) })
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

// moved follows the mount's rename of a file or folder.
func (s *Set) moved(from, to string, folder bool) {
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

// removed ends the pins in what the mount has removed.
func (s *Set) removed(path string, folder bool) {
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

// made is told of each name that the mount makes.
func (s *Set) made(name vfs.Subject) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.vacated) > 0 && s.comeBack(name.Path()) {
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
	if err := cmp.Or(s.Calls.AwayError(), picture.Err, p.err); err != nil {
		described.Error = err.Error()
	}
	return described
}
