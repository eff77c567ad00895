package vfs

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/prefetch"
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
	n, asOf, err := fs.find(ctx, dir, name, fs.opts.DirRefresh)
	if err != nil {
		return Entry{}, err
	}
	return fs.describe(func() (Entry, error) { return fs.entry(dir, n, asOf), nil })
}

// maxAge is how long an answer is valid. A miss or a link may be on the way to an open, which a
// lookup cannot tell, so they last no longer than a file's content does.
func (fs *FS) maxAge(n *Node, otherwise time.Duration) time.Duration {
	if n == nil || n.kind == syscall.S_IFLNK {
		return min(otherwise, fs.opts.FileRefresh)
	}
	return otherwise
}

// entry is called with mu.
func (fs *FS) entry(dir, n *Node, asOf time.Time) Entry {
	e := Entry{Node: n, Valid: max(0, fs.maxAge(n, fs.opts.DirRefresh)-time.Since(asOf))}
	if brief := fs.maxAge(nil, fs.opts.DirRefresh); e.Valid < brief && fs.away() {
		e.Valid = brief // or each step of each path would come here, to learn nothing
	}
	if n != nil {
		fs.fallBack(n)
		e.Attr = fs.attr(n)
		if fs.follows(n) {
			e.Valid = min(e.Valid, fs.opts.FileRefresh)
		}
	}
	// A rename or removal that has outlived its caller will not be reported to the kernel.
	moving := n != nil && n.place.moving != nil
	invalidated := dir != nil && asOf.Before(dir.folder.staleBefore)
	if moving || invalidated {
		e.Valid = 0
	}
	return e
}

// find resolves a name from knowledge no older than maxAge, or from any while the server is away.
func (fs *FS) find(ctx context.Context, dir *Node, name string, maxAge time.Duration) (*Node, time.Time, error) {
	if len(name) > maxNameBytes {
		return nil, time.Time{}, syscall.ENAMETOOLONG
	}
	s := search{start: time.Now(), maxAge: maxAge}
	fs.loadIfAway(dir)
	for ; ; s.try++ {
		n, asOf, f, err := fs.recall(dir, name, s)
		if f == nil {
			return n, asOf, err
		}
		err = fs.awaitFolder(ctx, f, dir, !asOf.IsZero(), s)
		unlistable := errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrPartialListing)
		switch {
		case errors.Is(err, errAway):
			s.anyAge = true
		case unlistable && s.try < maxRefreshes:
			s.try = maxRefreshes - 1 // a folder that cannot be listed may still be passed through
		case err != nil:
			return nil, time.Time{}, err
		}
	}
}

// search is how far a lookup has got.
type search struct {
	start  time.Time
	maxAge time.Duration
	try    int
	anyAge bool
}

// recall is resolve, and also returns a request to wait for if that answer will not do.
func (fs *FS) recall(dir *Node, name string, s search) (n *Node, asOf time.Time, f *flight, err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if !dir.isCurrent() {
		return nil, time.Time{}, nil, dir.goneError()
	}
	listing := fs.listings.Get(dir.id)
	n, asOf = fs.resolve(dir, name, listing)
	age, lastTry := fs.maxAge(n, s.maxAge), s.try >= maxRefreshes
	since := latest(s.start.Add(-age), dir.folder.staleBefore)
	if age <= fs.opts.FileRefresh {
		since = latest(since, fs.barrier)
	}
	justAsked := s.try > 0 && !asOf.Before(s.start)
	willDo := !asOf.Before(since) || justAsked || s.anyAge || lastTry || fs.away()
	known := willDo && !asOf.IsZero()
	defer fs.noteLookup(dirName{dir, name}, n, age, !known) // after the request that is waited for
	if known {
		return n, asOf, nil, nil
	}
	dir.folder.probes++
	cheaper := listing != nil && dir.folder.probes < probeBudget(listing, age > fs.opts.FileRefresh)
	if f := dir.folder.flight; cheaper && f != nil && !f.ended() && !f.started.Before(since) {
		cheaper = len(listing.Members) > quickListing
	}
	noListing := lastTry || dir.folder.partial || fs.unlisted(name)
	if cheaper || noListing {
		return n, asOf, fs.probe(dir, name, n != nil || noListing, false), nil
	}
	return n, asOf, fs.listFlight(dir, since, false), nil
}

// probeBudget is how many single names to ask after before listing the folder again: as many as
// would cost the same, or few if the listing would last, since then it is being gone through.
func probeBudget(old *cache.Listing, lasting bool) int {
	const few = 32
	budget := (len(old.Members) + prefetch.NamesPerCheck - 1) / prefetch.NamesPerCheck
	if lasting {
		return min(budget, few)
	}
	return budget
}

// probe asks the server after one name. It is called with mu.
func (fs *FS) probe(dir *Node, name string, expected, speculative bool) *flight {
	return fs.launch(speculative, func(ctx context.Context) error {
		seen, err := fs.look(ctx, dir, name)
		if err != nil && !errors.Is(err, davclient.ErrBadName) {
			return err
		}
		// A server that ignores case answers for another name. Only a listing tells.
		if seen.res != nil && !expected {
			return fs.list(ctx, dir)
		}
		fs.locked(func() { fs.learn(dir, name, seen.res, seen.asked) })
		return nil
	})
}

// revalidate checks a node against the server if what we know is older than file_refresh.
// It returns ESTALE if the name now leads to another node, or none.
func (fs *FS) revalidate(ctx context.Context, n *Node) error {
	for {
		fs.mu.Lock()
		at, unlinked := n.dirName(), n.place.unlinked
		fs.mu.Unlock()
		if at.dir == nil || unlinked {
			return nil
		}
		found, _, err := fs.find(ctx, at.dir, at.name, fs.opts.FileRefresh)
		if found == n {
			return nil
		}
		if renamed := get(fs, n.dirName) != at; renamed {
			continue
		}
		if err == nil || errors.Is(err, davclient.ErrNotFound) {
			return syscall.ESTALE
		}
		return err
	}
}

// Getattr answers from memory, since lookups keep a node fresh, unless it is the root, which has no
// lookup, or has been invalidated.
func (fs *FS) Getattr(ctx context.Context, n *Node) (Entry, error) {
	fs.refreshAttr(ctx, n)
	fs.followAppend(ctx, n, false)
	return fs.describe(func() (Entry, error) { return fs.ownEntry(n) })
}

// ownEntry is entry for a node that was not reached by name. It is called with mu.
func (fs *FS) ownEntry(n *Node) (Entry, error) {
	if !n.isCurrent() {
		// Only a descriptor may see it. The kernel knows of a removal that came through it.
		kernelKnows := n.place.unlinked && !n.place.removedUnseen
		if !n.inUse() && !kernelKnows {
			return Entry{}, syscall.ESTALE
		}
		return Entry{Node: n, Attr: fs.attr(n), Grown: n.file != nil && n.file.end.grown}, nil
	}
	asOf, listedRoot := n.checked, n == fs.root && !n.checked.IsZero()
	if n.owned() || n.isOpen() || listedRoot {
		asOf = time.Now()
	}
	e := fs.entry(nil, n, asOf)
	if n == fs.root {
		e.Valid = min(e.Valid, fs.opts.FileRefresh)
	}
	return e, nil
}

// refreshAttr reports no failure: what we know is then the best answer, and a mount point can be
// examined whatever the server does.
func (fs *FS) refreshAttr(ctx context.Context, n *Node) {
	fs.mu.Lock()
	var rootListing *flight
	if n == fs.root && n.checked.IsZero() && !n.folder.partial && !fs.away() {
		rootListing = fs.listFlight(n, time.Time{}, false)
	}
	invalidated := n != fs.root && n.isCurrent() && !n.owned() && !n.isOpen() && n.checked.Before(n.place.parent.folder.staleBefore)
	fs.mu.Unlock()
	if rootListing != nil {
		ctx, cancel := context.WithTimeout(ctx, rootWait)
		defer cancel()
		_ = fs.await(ctx, rootListing, true)
	} else if invalidated {
		_ = fs.revalidate(ctx, n)
	}
}

// Readlink returns a link's target.
func (fs *FS) Readlink(n *Node) string { return get(fs, n.meta).Link }

// walk resolves a path from the root, as freshly as an open would.
func (fs *FS) walk(ctx context.Context, path string) (*Node, error) {
	n := fs.root
	if path == "" {
		return n, nil
	}
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." {
			return nil, syscall.EINVAL
		}
		if n.folder == nil {
			return nil, syscall.ENOTDIR
		}
		next, _, err := fs.find(ctx, n, name, fs.opts.FileRefresh)
		if next == nil {
			return nil, cmp.Or[error](err, syscall.ENOENT)
		}
		n = next
	}
	return n, nil
}

// Stat returns the attributes of the file or folder at a path.
func (fs *FS) Stat(ctx context.Context, path string) (Attr, error) {
	n, err := fs.walk(ctx, path)
	if err != nil {
		return Attr{}, err
	}
	e, err := fs.Getattr(ctx, n)
	return e.Attr, err
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
