package pins

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Progress is how far a call of Add has got. It may be read meanwhile.
type Progress struct {
	// Pinned is set once the pin is stored, and so outlasts the call. Until then the totals are unknown.
	Pinned                 atomic.Bool
	Files, Bytes           atomic.Int64
	LocalFiles, LocalBytes atomic.Int64
}

// Add pins a path, and returns when all of it is local. If it cannot be listed or does not fit,
// there is no new pin. After any later failure the pin stays, and is completed in the background.
func (s *Set) Add(ctx context.Context, path string, progress *Progress) error {
	return s.Calls.Request(ctx, func(ctx context.Context) error { return s.add(ctx, path, progress) })
}

func (s *Set) add(ctx context.Context, path string, progress *Progress) error {
	p, err := s.admit(ctx, path)
	if err != nil {
		return err
	}
	progress.Pinned.Store(true)
	for {
		err = s.fetchNow(ctx, p, progress)
		if p.ctx.Err() == nil || s.Calls.Cancelled() {
			return err
		}
		s.locked(func() {
			if p = p.successor; p != nil {
				p.commands++
			}
		})
		if p == nil {
			return errors.New("the pin was ended meanwhile")
		}
	}
}

// admit measures a tree and, if it fits, stores its pin, which it counts as being fetched.
func (s *Set) admit(ctx context.Context, path string) (*pin, error) {
	if err := s.Calls.AwayError(); err != nil {
		return nil, err
	}
	// Its listings must not be evicted as they come.
	s.locked(func() {
		s.trying = append(s.trying, path)
		s.publish()
	})
	defer s.locked(func() {
		i := slices.Index(s.trying, path)
		s.trying = slices.Delete(s.trying, i, i+1)
		s.publish()
	})
	began := time.Now()
	trial := &pin{path: path, follower: s.Finder.Follow(path)}
	defer trial.follower.Close()
	trial.follower.Refresh(began)
	if err := trial.follower.Await(ctx, true); err != nil {
		return nil, err
	}
	picture := trial.follower.Picture()
	if picture.Rootless {
		return nil, picture.Err
	}
	found := s.survey(trial, picture)
	if _, err := s.fitting(found); err != nil {
		return nil, err
	}
	if err := s.listAbove(ctx, path, true); err != nil {
		return nil, err
	}

	s.mu.Lock()
	isNew := s.byPath[path] == nil
	p := s.begin(record{Path: davpath.Bytes(path), Files: found.files, Size: found.size})
	p.commands++
	write := s.draft()
	s.mu.Unlock()
	err := write()
	if err != nil {
		s.locked(func() {
			if p.commands--; isNew && s.byPath[path] == p {
				s.finish(p)
			}
		})
	}
	return p, err
}

func (s *Set) fetchNow(ctx context.Context, p *pin, progress *Progress) error {
	defer s.locked(func() { p.commands-- })
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.ctx, cancel)()
	_, err := s.update(ctx, p, progress)
	return err
}
