package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/call"
)

const (
	maxNameBytes = 255
	// quickListing is the size up to which a listing that is under way ends before a new request would.
	quickListing = 1000
	// maxRefreshes bounds the tries at a name that keeps being invalidated.
	maxRefreshes = 4
	rootWait     = 2 * time.Second
)

// Lookup returns what a name in a folder leads to. For a name that does not exist it returns an
// Entry without a Node.
func (fs *FS) Lookup(ctx context.Context, dir *Node, name string) (Entry, error) {
	n, asOf, err := fs.resolver.find(ctx, dir, name, fs.settings.DirRefresh)
	if err != nil {
		return Entry{}, err
	}
	return fs.tree.describe(func() (Entry, error) { return fs.tree.entry(dir, n, asOf), nil })
}

// Getattr answers from memory, since lookups keep a node fresh, unless it is the root, which has no
// lookup, or has been invalidated.
func (fs *FS) Getattr(ctx context.Context, n *Node) (Entry, error) {
	fs.resolver.refreshAttr(ctx, n)
	fs.files.followAppend(ctx, n, false)
	return fs.tree.describe(func() (Entry, error) { return fs.tree.ownEntry(n) })
}

// Readlink returns a link's target.
func (fs *FS) Readlink(n *Node) string { return get(fs.tree, n.meta).Link }

// search is how far a lookup has got.
type search struct {
	start  time.Time
	maxAge time.Duration
	try    int
	anyAge bool
}

// find resolves a name from knowledge no older than maxAge, or from any while the server is away.
func (r *resolver) find(ctx context.Context, dir *Node, name string, maxAge time.Duration) (*Node, time.Time, error) {
	if len(name) > maxNameBytes {
		return nil, time.Time{}, syscall.ENAMETOOLONG
	}
	s := search{start: time.Now(), maxAge: maxAge}
	r.loadIfAway(dir)
	for ; ; s.try++ {
		n, asOf, request, err := r.recall(dir, name, s)
		if request == nil {
			return n, asOf, err
		}
		switch err = r.awaitFolder(ctx, request, dir, !asOf.IsZero(), s); {
		case errors.Is(err, call.ErrAway):
			s.anyAge = true
		case Unlistable(err) && s.try < maxRefreshes:
			s.try = maxRefreshes - 1
		case err != nil:
			return nil, time.Time{}, err
		}
	}
}

// recall answers from memory, and also returns a request to wait for if that answer will not do.
func (r *resolver) recall(dir *Node, name string, s search) (n *Node, asOf time.Time, request *call.Shared, err error) {
	t := r.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	if !dir.isCurrent() {
		return nil, time.Time{}, nil, dir.goneError()
	}
	listing := t.listings.Get(dir.id)
	n, asOf = t.resolveIn(dir, name, listing)
	age, lastTry := t.maxAge(n, s.maxAge), s.try >= maxRefreshes
	since := latest(s.start.Add(-age), dir.folder.staleBefore)
	if age <= r.settings.FileRefresh {
		since = latest(since, t.lastLock)
	}
	justAsked := s.try > 0 && !asOf.Before(s.start)
	willDo := !asOf.Before(since) || justAsked || s.anyAge || lastTry || r.calls.Away()
	known, stored := willDo && !asOf.IsZero(), n != nil && !n.ahead()
	// Deferred, so that guesses go out after the request that is waited for.
	defer t.events.Looked.publish(Lookup{Subject{dir}, name, stored && !n.IsDir(), stored && n.IsDir(), age, !known})
	if known {
		return n, asOf, nil, nil
	}
	dir.folder.stats++
	cheaper := listing != nil && dir.folder.stats < r.statBudget(listing, age > r.settings.FileRefresh)
	if cheaper && dir.folder.listing.RunningSince(since) {
		cheaper = len(listing.Members) > quickListing
	}
	noListing := lastTry || dir.folder.partial || t.unlisted(name)
	if cheaper || noListing {
		return n, asOf, r.startStat(dirName{dir, name}, n != nil || noListing, false), nil
	}
	return n, asOf, r.startListing(dir, since, false), nil
}

// statBudget is how many single names to ask after before listing the folder again: as many as
// would cost the same, or few if the listing would last, since then it is being gone through.
func (r *resolver) statBudget(old *cache.Listing, lasting bool) int {
	const few = 32
	budget := (len(old.Members) + r.settings.NamesPerStat - 1) / r.settings.NamesPerStat
	if lasting {
		return min(budget, few)
	}
	return budget
}

// startStat asks the server after one name.
func (r *resolver) startStat(at dirName, expected, guess bool) *call.Shared {
	return r.calls.Share(guess, func(ctx context.Context) error {
		seen, err := r.look(ctx, at)
		if err != nil && !errors.Is(err, davclient.ErrBadName) {
			return err
		}
		// A server that ignores case answers for another name. Only a listing tells.
		if seen.res != nil && !expected {
			return r.list(ctx, at.dir)
		}
		r.tree.locked(func() { r.tree.learn(at.dir, at.name, seen.res, seen.asked) })
		return nil
	})
}

// revalidate checks a node against the server if what we know is older than file_refresh.
// It returns ESTALE if the name now leads to another node, or none.
func (r *resolver) revalidate(ctx context.Context, n *Node) error {
	for {
		var at dirName
		var removed bool
		if r.tree.locked(func() { at, removed = n.dirName(), n.removed() }); at.dir == nil || removed {
			return nil
		}
		found, _, err := r.find(ctx, at.dir, at.name, r.settings.FileRefresh)
		if found == n {
			return nil
		}
		if renamed := get(r.tree, n.dirName) != at; renamed {
			continue
		}
		if err == nil || errors.Is(err, davclient.ErrNotFound) {
			return syscall.ESTALE
		}
		return err
	}
}

// refreshAttr reports no failure: what we know is then the best answer, and a mount point can be
// examined whatever the server does.
func (r *resolver) refreshAttr(ctx context.Context, n *Node) {
	var rootListing *call.Shared
	var invalidated bool
	r.tree.locked(func() {
		if n != r.tree.root {
			invalidated = n.isCurrent() && !n.ahead() && !n.isOpen() && n.checked.Before(n.dentry.parent.folder.staleBefore)
		} else if n.checked.IsZero() && !n.folder.partial && !r.calls.Away() {
			rootListing = r.startListing(n, time.Time{}, false)
		}
	})
	if rootListing != nil {
		ctx, cancel := context.WithTimeout(ctx, rootWait)
		defer cancel()
		_ = r.calls.Await(ctx, rootListing, true)
	} else if invalidated {
		_ = r.revalidate(ctx, n)
	}
}

// awaitFolder waits for a request about dir's members. Unless the caller knows something to fall
// back on, it looks for that on the disk once the server is away.
func (r *resolver) awaitFolder(ctx context.Context, request *call.Shared, dir *Node, known bool, s search) error {
	err := r.calls.Await(ctx, request, true)
	if !errors.Is(err, call.ErrAway) || known {
		return err
	}
	// Another caller may have loaded it first, so the first look is always worth a second try.
	if r.loadListing(dir) || !s.anyAge && get(r.tree, func() bool { return r.tree.listings.Get(dir.id) != nil }) {
		return call.ErrAway
	}
	return r.calls.Await(ctx, request, false)
}

// loadIfAway spares a request that is bound to fail.
func (r *resolver) loadIfAway(dir *Node) {
	if r.calls.Away() {
		r.loadListing(dir)
	}
}

// loadListing brings what the disk has of a folder into memory, and reports whether that is news.
func (r *resolver) loadListing(dir *Node) bool {
	t := r.tree
	t.mu.Lock()
	if !dir.onServer() || t.listings.Get(dir.id) != nil {
		t.mu.Unlock()
		return false
	}
	path := dir.path()
	t.mu.Unlock()
	// It is dated before this mount, so that it serves only while the server is away.
	longAgo := time.Unix(1, 0)
	members, whole := t.stored.Get(path)
	listing := cache.NewListing(longAgo, members)

	t.mu.Lock()
	defer t.mu.Unlock()
	if dir.path() != path || t.listings.Get(dir.id) != nil {
		return true
	}
	if whole {
		t.listings.Put(dir.id, listing)
		return true
	}
	// The folder could not be listed, and these were asked about one by one.
	before := len(dir.folder.updates)
	for _, m := range listing.Members {
		if dir.folder.updates[m.Name] == nil {
			t.learn(dir, m.Name, m.Resource, longAgo)
		}
	}
	return len(dir.folder.updates) > before
}
