package changes

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// maxUntaken bounds the memory that a follower who takes nothing can cost.
const maxUntaken = 200_000

// ErrOverflow means that changes were dropped because the follower did not take them.
var ErrOverflow = errors.New("changes were lost, since the output was not read")

// Follower is one party's interest in a path and all below it.
type Follower struct {
	finder *Finder
	root   string
	news   chan struct{}

	untaken    []report.NameChange
	overflowed bool
	// waiters counts the calls of Await. progress is closed when they have something to check.
	waiters  int
	progress chan struct{}
}

// Follow begins to follow a path, which need not exist. It does not block.
func (f *Finder) Follow(root string) *Follower {
	f.mu.Lock()
	defer f.mu.Unlock()
	follower := &Follower{finder: f, root: root, news: make(chan struct{}, 1)}
	f.followers[follower] = struct{}{}
	if f.folders[root] == nil {
		f.track(root, false)
	}
	if !f.running && f.ctx.Err() == nil {
		f.running = true
		f.tasks.Go(f.run)
	}
	return follower
}

// Close ends the interest.
func (w *Follower) Close() {
	f := w.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.followers, w)
	for _, d := range f.below(w.root) {
		wanted := f.anyFollower(func(each *Follower) bool {
			return d.path == each.root || davpath.Within(d.path, each.root) && (d.path != w.root || d.self.told[""].Dir || d.listed.IsZero())
		})
		if !wanted {
			f.forget(d)
		}
	}
	signal(f.wake)
}

func (w *Follower) add(change report.NameChange) {
	if w.overflowed = w.overflowed || len(w.untaken) == maxUntaken; !w.overflowed {
		w.untaken = append(w.untaken, change)
	}
	signal(w.news)
}

// News gets a value when there may be something to Take.
func (w *Follower) News() <-chan struct{} { return w.news }

// Take returns the changes found since the last call. With ErrOverflow, later ones were lost.
func (w *Follower) Take() (found []report.NameChange, err error) {
	w.finder.locked(func() {
		if w.overflowed {
			err = ErrOverflow
		}
		found, w.untaken, w.overflowed = w.untaken, nil, false
	})
	return found, err
}

// Refresh has all of the tree listed that is not known as of some time.
func (w *Follower) Refresh(since time.Time) {
	f := w.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	trust := f.trust()
	for _, d := range f.below(w.root) {
		if d.err != nil || f.knownAsOf(d, trust).Before(since) {
			f.want(d, since)
		}
	}
}

// Await returns once each folder has been listed as asked for, or has failed to be. If urgent is
// set, someone waits for that.
func (w *Follower) Await(ctx context.Context, urgent bool) error {
	f := w.finder
	if urgent {
		f.locked(func() { w.waiters++ })
		defer f.locked(func() { w.waiters-- })
	}
	began := time.Now()
	for {
		progress := w.unfinished(began)
		if progress == nil {
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		case <-f.ctx.Done():
			return f.ctx.Err()
		}
	}
}

// unfinished returns what to wait for, or nil. What is wanted of known folders after began does not
// count, or a busy tree would never be done.
func (w *Follower) unfinished(began time.Time) <-chan struct{} {
	f := w.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	awaited := func(d *folder) bool {
		behind := d.listed.IsZero() || d.listed.Before(d.wanted) && d.listed.Before(began)
		return behind && davpath.Within(d.path, w.root)
	}
	for _, pending := range []map[*folder]struct{}{f.busy, f.due} {
		for d := range pending {
			if awaited(d) {
				if w.progress == nil {
					w.progress = make(chan struct{})
				}
				return w.progress
			}
		}
	}
	return nil
}

func (w *Follower) notifyWaiters() {
	if w.progress != nil {
		close(w.progress)
		w.progress = nil
	}
}

// Picture is what is known of a followed tree.
type Picture struct {
	// AsOf is the time before which every change is in it. It is zero while a part has never been listed.
	AsOf time.Time
	// Err is why a part could not be listed, or ENOENT if there is no tree. Rootless means that it is about the root.
	Err      error
	Rootless bool
	// Files is by path.
	Files map[string]vfs.State
}

// Picture returns what is known now.
func (w *Follower) Picture() Picture {
	f := w.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	p, trust := Picture{AsOf: time.Now(), Files: map[string]vfs.State{}}, f.trust()
	for _, d := range f.below(w.root) {
		if asOf := f.knownAsOf(d, trust); asOf.Before(p.AsOf) {
			p.AsOf = asOf
		}
		if d.err != nil && p.Err == nil {
			p.Err = fmt.Errorf("cannot list %q: %w", "/"+d.path, d.err)
		}
		d.members.addFiles(p.Files, d.path)
	}
	if root := f.folders[w.root]; root != nil {
		root.self.addFiles(p.Files, w.root)
		if root.err != nil {
			p.Err, p.Rootless = root.err, true
		} else if !root.exists && !root.listed.IsZero() {
			p.Err, p.Rootless = syscall.ENOENT, true
		}
	}
	return p
}

func (n *names) addFiles(files map[string]vfs.State, dir string) {
	for name, state := range n.told {
		if !state.Dir {
			files[davpath.Join(dir, name)] = state
		}
	}
	for name, seen := range n.ambiguous {
		files[davpath.Join(dir, name)] = seen.State
	}
}
