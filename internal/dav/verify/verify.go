// Package verify checks after a save that the server holds what was sent.
package verify

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/remote"
)

const (
	// ReadBackLimit is the size up to which reading a save back is cheap.
	ReadBackLimit = remote.MaxCompared
	// LongGap is the time between a save and our look at it in which another may well have come.
	LongGap = remote.LongestLag
)

// ErrShortStore means that the server has kept only the start of a file.
var ErrShortStore = errors.New("the server stored only part of the file")

// ErrOtherContent means that the file holds something else, and nothing shows that it ever held the save.
var ErrOtherContent = errors.New("the server reports success, but has other content")

// Files is the server.
type Files interface {
	Stat(ctx context.Context, path string) (remote.Resource, error)
	Get(ctx context.Context, path string, version remote.Resource, off, length int64, w io.Writer) error
	Unchanged(ctx context.Context, path string, version remote.Resource) (bool, error)
	Saved(path string, stored remote.Resource, content io.ReaderAt) remote.Resource
}

// Content is a file of ours, of which only the changed ranges may be at hand.
type Content interface {
	io.ReaderAt
	Size() int64
	Partial() bool
	// Incomparable means that what is missing could differ on the server, so that nothing there counts as ours.
	Incomparable() bool
	Missing(within ranges.Range) ranges.Set
}

// Checker checks the saves to one server. It is safe for concurrent use.
type Checker struct {
	files Files
	log   *slog.Logger
	// tagsMislead is set once the ETag in a PUT's reply has been seen not to be the file's.
	tagsMislead atomic.Bool
	// alteredSaves counts the saves in a row that had their own tag, and other content than was sent.
	alteredSaves atomic.Int32
	replies      recentReplies
}

// New makes no request.
func New(files Files, log *slog.Logger) *Checker { return &Checker{files: files, log: log} }

// TrustsTags reports whether the ETag in a PUT's reply has always been the file's.
func (c *Checker) TrustsTags() bool { return !c.tagsMislead.Load() }

// Save is what is known of a save that was answered with success.
type Save struct {
	Path    string
	Content Content
	Locked  bool
	// Replaced is the file that was there before, on which others may be at work.
	Replaced *remote.Resource
	// Tag is from the reply.
	Tag string
	// Listing, if set, is asked for the members of the folder, sorted by name, which may spare a look.
	Listing func() []remote.Resource
}

// Check returns the version that the save has become, and whether that holds just what was sent. It
// returns nil if the version may be another client's, so that nothing of ours may be based on it.
func (c *Checker) Check(ctx context.Context, s Save) (saved *remote.Resource, exact bool, err error) {
	const mostLooks = 4
	answered, repeated := time.Now(), c.replies.repeats(s.Path, s.Tag)
	for range mostLooks {
		// A file that changes or goes as it is read shows nothing either way.
		if saved, exact, err = c.checkOnce(ctx, s, answered, repeated); !errors.Is(err, fault.ErrPrecondition) {
			break
		}
		s.Listing = nil
	}
	return saved, exact, err
}

func (c *Checker) checkOnce(ctx context.Context, s Save, answered time.Time, repeated bool) (_ *remote.Resource, exact bool, err error) {
	size := s.Content.Size()
	stored, err := c.find(ctx, s)
	if err != nil {
		return nil, false, err
	}
	// Without a lock, what we see may be a save that came straight after ours.
	doubtful := s.Replaced != nil && size <= ReadBackLimit || time.Since(answered) > LongGap
	byTag := s.Tag != "" && stored.ETag != "" && c.TrustsTags() && !repeated
	if byTag {
		doubtful = s.Tag != stored.ETag
	}
	sameVersion := s.Replaced != nil && remote.SameFile(*s.Replaced, stored)
	match := Equal
	if mayBeTheirs := doubtful && !s.Locked; stored.Size != size || sameVersion || repeated || mayBeTheirs {
		if match, err = c.Compare(ctx, s.Path, s.Content, stored); err != nil {
			return nil, false, err
		}
	}
	switch {
	case match == Equal:
		c.alteredSaves.Store(0)
		if byTag && doubtful {
			c.tagsMislead.Store(true)
		}
		return c.Confirm(s.Path, s.Content, stored), true, nil
	case match == Prefix:
		return nil, false, fmt.Errorf("%w: %d of %d bytes", ErrShortStore, stored.Size, size)
	case sameVersion && c.isUntouched(ctx, s, stored):
		return nil, false, fmt.Errorf("saving %q: %w", s.Path, fault.ErrNoEffect)
	case s.Locked, byTag && !doubtful && c.tagVouches(stored):
		c.log.Info("the server changed the file as it stored it", "path", s.Path, "sent", size, "stored", stored.Size)
		return &stored, false, nil
	case !c.buildsOnOurs(ctx, s, stored):
		return nil, false, fmt.Errorf("saving %q: %w", s.Path, ErrOtherContent)
	}
	return nil, false, nil
}

// tagVouches reports whether other content under the save's own tag is the server's doing. An ambiguous
// tag could also be that of someone's save straight after ours, but not time after time.
func (c *Checker) tagVouches(stored remote.Resource) bool {
	return c.alteredSaves.Add(1) > 1 || !stored.Unsettled
}

// buildsOnOurs reports whether someone has added to the save.
func (c *Checker) buildsOnOurs(ctx context.Context, s Save, stored remote.Resource) bool {
	return stored.Size > s.Content.Size() && !s.Content.Partial() &&
		c.files.Get(ctx, s.Path, stored, 0, s.Content.Size(), &comparer{content: s.Content}) == nil
}

// isUntouched reports whether stored, which has the version of the file that the save was to replace,
// is that very file.
func (c *Checker) isUntouched(ctx context.Context, s Save, stored remote.Resource) bool {
	if !s.Replaced.Unsettled && !stored.Unsettled {
		return true
	}
	// An ambiguous version can stay the same through a save that the server alters to its size.
	unchanged, err := c.files.Unchanged(ctx, s.Path, *s.Replaced)
	return unchanged || err != nil
}

// Confirm returns the version to base further changes on, for a file that holds just ours.
func (c *Checker) Confirm(path string, ours Content, stored remote.Resource) *remote.Resource {
	var whole io.ReaderAt
	if !ours.Partial() {
		whole = ours
	}
	stored = c.files.Saved(path, stored, whole)
	return &stored
}

func (c *Checker) find(ctx context.Context, s Save) (remote.Resource, error) {
	if s.Listing != nil {
		_, name := davpath.Split(s.Path)
		members := s.Listing()
		i, found := slices.BinarySearchFunc(members, name, func(r remote.Resource, name string) int { return strings.Compare(r.Name, name) })
		// A listing may hide a name or lag behind, so only good news is taken from it.
		if found && !members[i].Dir && !members[i].Placeholder && members[i].Size == s.Content.Size() {
			return members[i], nil
		}
	}
	stored, err := c.Look(ctx, s.Path, s.Content.Size())
	if err == nil && stored.Dir {
		err = fmt.Errorf("saving %q: it is a folder: %w", s.Path, fault.ErrPrecondition)
	}
	return stored, err
}

// Look returns what the server has at path, where a file of that size is expected.
func (c *Checker) Look(ctx context.Context, path string, size int64) (remote.Resource, error) {
	stored, err := c.files.Stat(ctx, path)
	// Some servers deny for a moment what they have just accepted.
	for pause := 50 * time.Millisecond; errors.Is(err, fault.ErrNotFound) && pause < LongGap && ctx.Err() == nil; pause *= 2 {
		time.Sleep(pause)
		stored, err = c.files.Stat(ctx, path)
	}
	if err != nil || stored.Size == size {
		return stored, err
	}
	// Reading a byte shows whether it is only the listed length that is wrong.
	switch err := c.files.Get(ctx, path, stored, 0, 1, io.Discard); {
	case errors.Is(err, fault.ErrChanged):
		return c.files.Stat(ctx, path)
	case errors.Is(err, fault.ErrNotFound):
		return stored, fmt.Errorf("%q is listed, but its content is not found: %w", path, fault.ErrPrecondition)
	}
	return stored, nil
}
