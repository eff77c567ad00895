package davclient

import (
	"context"
	"slices"
	"sync"

	"github.com/davfs/davfs/internal/fs/davpath"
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
	if err := a.lockSettled(ctx, path); err != nil {
		return nil, err
	}
	defer a.mu.Unlock()
	if a.pending == nil {
		a.pending = map[string]chan struct{}{}
	}
	done := make(chan struct{})
	a.pending[path] = done
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.pending, path)
		close(done)
	}, nil
}

// lockSettled locks a.mu at a moment when path is not held.
func (a *tagAliases) lockSettled(ctx context.Context, path string) error {
	for {
		a.mu.Lock()
		done := a.pending[path]
		if done == nil {
			return nil
		}
		a.mu.Unlock()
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
	known, ok := a.byPath[path]
	if !ok && len(a.byPath) >= maxAliases {
		for victim := range a.byPath {
			delete(a.byPath, victim)
			break
		}
	}
	if !slices.Contains(known.actual, before) {
		known = alias{shown: before}
	}
	known.actual = append(known.actual[max(0, len(known.actual)+1-aliasHistory):], after)
	if a.byPath == nil {
		a.byPath = map[string]alias{}
	}
	a.byPath[path] = known
}

// shown translates the server's tag for callers.
func (a *tagAliases) shown(ctx context.Context, path, tag string) (string, error) {
	if err := a.lockSettled(ctx, path); err != nil {
		return "", err
	}
	defer a.mu.Unlock()
	if known := a.byPath[path]; slices.Contains(known.actual, tag) {
		return known.shown, nil
	}
	return tag, nil
}

func (a *tagAliases) showAll(ctx context.Context, folder string, members []Resource) (err error) {
	a.mu.Lock()
	none := len(a.byPath)+len(a.pending) == 0
	a.mu.Unlock()
	for i := 0; i < len(members) && !none && err == nil; i++ {
		members[i].ETag, err = a.shown(ctx, davpath.Join(folder, members[i].Name), members[i].ETag)
	}
	return err
}

// actual translates a caller's tag for the server.
func (a *tagAliases) actual(ctx context.Context, path, tag string) (string, error) {
	if err := a.lockSettled(ctx, path); err != nil {
		return "", err
	}
	defer a.mu.Unlock()
	if known, ok := a.byPath[path]; ok && known.shown == tag {
		return known.actual[len(known.actual)-1], nil
	}
	return tag, nil
}

// move follows a rename of a file or folder, or its removal if to is empty.
func (a *tagAliases) move(from, to string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	moved := map[string]alias{}
	for path, known := range a.byPath {
		if davpath.Within(path, from) {
			delete(a.byPath, path)
			moved[davpath.Moved(path, from, to)] = known
		}
	}
	for path, known := range moved {
		if to != "" {
			a.byPath[path] = known
		}
	}
}
