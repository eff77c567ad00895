package remote

import (
	"context"
	"slices"
	"sync"
)

const (
	maxAliases = 16_384
	// aliasHistory is how many of a file's tags are recognised. An older one can still turn up in
	// a listing that was under way during the change.
	aliasHistory = 4
)

// tagAliases lets a file keep the tag that callers know when the server gives it a new one for
// the same content. Forgetting an alias is safe: the file then looks changed.
type tagAliases struct {
	mu      sync.Mutex
	byPath  map[string]alias
	pending map[string]chan struct{} // files whose tag may be changing now; closed when known
}

type alias struct {
	shown  string
	actual []string // the newest last
}

// hold makes lookups for path wait until release is called.
func (a *tagAliases) hold(ctx context.Context, path string) (release func(), err error) {
	done := make(chan struct{})
	err = a.whenKnown(ctx, path, func() {
		if a.pending == nil {
			a.pending = map[string]chan struct{}{}
		}
		a.pending[path] = done
	})
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.pending, path)
		close(done)
	}, err
}

// whenKnown runs use under a.mu at a moment when path is not held.
func (a *tagAliases) whenKnown(ctx context.Context, path string, use func()) error {
	for {
		a.mu.Lock()
		done := a.pending[path]
		if done == nil {
			use()
		}
		a.mu.Unlock()
		if done == nil {
			return nil
		}
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// add records that the content tagged before is now tagged after.
func (a *tagAliases) add(path, before, after string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	known := a.byPath[path]
	if !slices.Contains(known.actual, before) {
		known = alias{shown: before}
	}
	known.actual = append(known.actual[max(0, len(known.actual)+1-aliasHistory):], after)
	a.byPath = bounded(a.byPath, path, maxAliases)
	a.byPath[path] = known
}

// replace has the file that callers know as now go by an earlier tag.
func (a *tagAliases) replace(path, before, now string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	actual := []string{now}
	if known, ok := a.byPath[path]; ok && known.shown == now {
		actual = known.actual
	}
	a.byPath = bounded(a.byPath, path, maxAliases)
	a.byPath[path] = alias{shown: before, actual: actual}
}

// shown translates the server's tag for callers.
func (a *tagAliases) shown(ctx context.Context, path, tag string) (string, error) {
	err := a.whenKnown(ctx, path, func() {
		if known := a.byPath[path]; slices.Contains(known.actual, tag) {
			tag = known.shown
		}
	})
	return tag, err
}

func (a *tagAliases) none() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.byPath)+len(a.pending) == 0
}

// actual translates a caller's tag for the server.
func (a *tagAliases) actual(ctx context.Context, path, tag string) (string, error) {
	err := a.whenKnown(ctx, path, func() {
		if known, ok := a.byPath[path]; ok && known.shown == tag {
			tag = known.actual[len(known.actual)-1]
		}
	})
	return tag, err
}
