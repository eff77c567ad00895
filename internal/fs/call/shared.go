package call

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Shared is a request whose answer several callers may wait for.
type Shared struct {
	Started time.Time
	// promote and giveUp are set if it began as a guess. Once it is promoted, giveUp does nothing.
	promote, giveUp func()
	done            chan struct{}
	err             error
}

// Share runs a request on the mount's own context. A guess goes behind requests that someone waits for.
func (r *Runner) Share(guess bool, request func(context.Context) error) *Shared {
	s := &Shared{Started: time.Now(), done: make(chan struct{})}
	ctx, cancel := context.WithCancel(r.ctx)
	if guess {
		var promote func()
		var decided sync.Once
		ctx, promote = davclient.Speculative(ctx)
		s.promote, s.giveUp = func() { decided.Do(promote) }, func() { decided.Do(cancel) }
	}
	run := func() {
		defer close(s.done)
		defer cancel()
		s.err = request(ctx)
	}
	if !r.Background(run) {
		s.err = journal.ErrClosed
		close(s.done)
	}
	return s
}

// Insist returns s for a caller who waits. A guess may be about to fail on its single try, which is
// no verdict, so request is then made in its place.
func (r *Runner) Insist(s *Shared, request func(context.Context) error) *Shared {
	if s.promote == nil {
		return s
	}
	s.promote()
	return r.Share(false, func(ctx context.Context) error {
		if <-s.done; s.err == nil {
			return nil
		}
		return request(ctx)
	})
}

// Await waits for s. If the caller has something to fall back on, an outage gives ErrAway at once.
func (r *Runner) Await(ctx context.Context, s *Shared, fallback bool) error {
	var away <-chan struct{}
	if fallback {
		away = r.client.Away()
	}
	select {
	case <-s.done:
		if fallback && errors.Is(s.err, davclient.ErrUnreachable) {
			return ErrAway
		}
		return s.err
	case <-away:
		return ErrAway
	case <-ctx.Done():
		return ctx.Err()
	}
}

// RunningSince reports whether s is in flight, and was sent no earlier than since. s may be nil.
func (s *Shared) RunningSince(since time.Time) bool {
	if s == nil || s.Started.Before(since) {
		return false
	}
	select {
	case <-s.done:
		return false
	default:
		return true
	}
}

// Outlast waits for s, and ends it with the context if it is still a guess.
func (s *Shared) Outlast(ctx context.Context) {
	select {
	case <-s.done:
	case <-ctx.Done():
		if s.giveUp != nil {
			s.giveUp()
		}
	}
}

// Mutex is a mutex whose wait can be given up. It is made with a capacity of 1.
type Mutex chan struct{}

// Lock fails only if it has to wait and ctx ends.
func (m Mutex) Lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	default:
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock releases it.
func (m Mutex) Unlock() { <-m }
