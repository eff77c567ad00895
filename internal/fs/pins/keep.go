package pins

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/vfs"
)

const (
	parallelFiles = 12
	// A pin is gone through after each change and now and then. It then rests so many times as long as that took.
	restAfterChange, restWhenIdle = 5, 100
	// recheck is how soon the end of an outage, or of a command's own fetching, is noticed.
	recheck = time.Second
	// saveEvery bounds how far the stored time of a current pin lags.
	saveEvery = 5 * time.Minute
)

// survey is a tree set against what the store has of it.
type survey struct {
	files       int
	size, local int64
	missing     []wanted
}

type wanted struct {
	path string
	vfs.State
	// lacking is how many more bytes it takes.
	lacking int64
}

func (s *Set) survey(p *pin, picture changes.Picture) survey {
	found := survey{files: len(picture.Files)}
	for path, state := range picture.Files {
		h, size := s.holding(path), state.Version.Size
		held := h.Size == size && (size == 0 || h.Version == state.Version.Key())
		if !held && h.Size > 0 {
			s.locked(func() { held = p.accepted[path].listed.Alike(state) && p.accepted[path].held == h.Version })
		}
		if found.size += size; held {
			found.local += size
		} else {
			found.missing = append(found.missing, wanted{path, state, max(0, size-h.Partial)})
		}
	}
	slices.SortFunc(found.missing, func(a, b wanted) int { return cmp.Compare(a.lacking, b.lacking) })
	return found
}

func (s *Set) heldBytes(root string) (bytes int64) {
	for _, path := range s.Store.Paths(root) {
		bytes += s.holding(path).Size
	}
	return bytes
}

// checkInherited takes back a pin's last time if the cache has been deleted since.
func (s *Set) checkInherited(p *pin) {
	p.inherited.Do(func() {
		held := s.heldBytes(p.path)
		s.locked(func() {
			if held < p.Size && (held == 0 || !s.Backlog) {
				p.Current = time.Time{}
			}
		})
	})
}

// noteCurrent records that the store has all of a picture. It is called with mu.
func (p *pin) noteCurrent(picture changes.Picture, found survey) {
	if picture.Err == nil && picture.AsOf.After(p.Current) && p.reachable && p.ctx.Err() == nil {
		p.Files, p.Size, p.Current = found.files, found.size, picture.AsOf
	}
}

// keep runs for as long as the pin lasts.
func (s *Set) keep(p *pin) {
	s.checkInherited(p)
	for p.ctx.Err() == nil {
		var commanded bool
		_, _ = p.follower.Take() // the picture has them all
		if s.locked(func() { commanded = p.commands > 0 }); commanded || s.Calls.AwayError() != nil {
			pause(p.ctx, recheck, nil)
			continue
		}
		took, err := s.update(p.ctx, p, nil)
		if err != nil && s.Calls.AwayError() != nil {
			continue
		}
		pause(p.ctx, restAfterChange*took, nil)
		pause(p.ctx, max(s.Interval, restWhenIdle*took), p.follower.News())
	}
}

func pause(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	}
}

// update fetches what the pin lacks, and returns how long it took to find that out. If asked is set, someone waits for it.
func (s *Set) update(ctx context.Context, p *pin, asked *Progress) (took time.Duration, err error) {
	awaited, progress := asked != nil, cmp.Or(asked, &Progress{})
	defer func() { s.noteOutcome(ctx, p, err, awaited) }()
	if err := s.relistIfLost(ctx, p, awaited); err != nil {
		return 0, err
	}
	if err := p.follower.Await(ctx, awaited); err != nil {
		return 0, err
	}
	began := time.Now()
	picture := p.follower.Picture()
	found := s.survey(p, picture)
	for _, path := range s.Store.Paths(p.path) {
		if _, listed := picture.Files[path]; !listed {
			s.Names.DropIfGone(path)
		}
	}
	took = time.Since(began)
	if s.lost(p) {
		return s.update(ctx, p, asked)
	}
	progress.Files.Store(int64(found.files))
	progress.Bytes.Store(found.size)
	progress.LocalFiles.Store(int64(found.files - len(found.missing)))
	progress.LocalBytes.Store(found.local)

	fitting, noRoom := s.fitting(found)
	err = cmp.Or(s.fetchAll(ctx, p, fitting, awaited, progress), noRoom)
	if err == nil && (awaited || len(fitting) > 0) {
		err = s.Calls.Run(func() error { return errors.Join(s.Store.Flush(), s.Listings.Flush()) })
	}
	if err == nil {
		s.locked(func() { p.noteCurrent(picture, found) })
	}
	return took, cmp.Or(err, picture.Err)
}

func (s *Set) lost(p *pin) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !p.reachable
}

// relistIfLost lists the tree again after the cache was deleted, since the stored listings were in it too.
func (s *Set) relistIfLost(ctx context.Context, p *pin, awaited bool) error {
	if !s.lost(p) {
		return nil
	}
	if err := s.listAbove(ctx, p.path, awaited); err != nil {
		return err
	}
	s.locked(func() { p.reachable = true })
	p.follower.Refresh(time.Now())
	return nil
}

// fetchAll goes on after a failure, unless the server is away. It returns the first.
func (s *Set) fetchAll(ctx context.Context, p *pin, files []wanted, awaited bool, progress *Progress) error {
	var group errgroup.Group
	var first sync.Once
	var failure error
	group.SetLimit(parallelFiles)
	for _, file := range files {
		if err := cmp.Or(ctx.Err(), s.Calls.AwayError()); err != nil {
			first.Do(func() { failure = err })
			break
		}
		group.Go(func() error {
			defer s.Calls.Tasks.OnPanic.Catch()
			key, err := s.fetchFile(ctx, file.path, awaited, &progress.LocalBytes)
			if err != nil {
				first.Do(func() { failure = fmt.Errorf("cannot fetch %q: %w", "/"+file.path, err) })
				return nil
			}
			progress.LocalFiles.Add(1)
			s.locked(func() {
				if delete(p.accepted, file.path); key != file.Version.Key() && key != "" {
					p.accepted[file.path] = alias{file.State, key}
				}
			})
			return nil
		})
	}
	_ = group.Wait() // none fails
	return failure
}

// noteOutcome logs a pin's falling behind, once, if the cause will not pass. It stores the list if that is due.
func (s *Set) noteOutcome(ctx context.Context, p *pin, err error, awaited bool) {
	if ctx.Err() != nil || s.Calls.AwayError() != nil {
		return
	}
	s.mu.Lock()
	_, local := errors.AsType[*fs.PathError](err)
	lasting := local || errors.Is(err, syscall.ENOSPC) || errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrPartialListing)
	if lasting && !awaited && !p.failing {
		s.Logger.Warn("a pin cannot be brought up to date; what it has stays", "pin", "/"+p.path, "err", err)
	}
	p.err, p.failing = err, lasting || p.failing && err != nil
	resized := p.Size != p.stored.Size || p.Current.IsZero() != p.stored.Current.IsZero()
	var write func() error
	if awaited || resized || time.Since(s.saved) > saveEvery {
		write = s.draft()
	}
	s.mu.Unlock()
	if write != nil {
		s.warn(write())
	}
}
