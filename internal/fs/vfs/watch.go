package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/changes"
)

// leastInterval keeps dir_refresh=0 from having the server asked without a pause.
const leastInterval = time.Second

// Watch calls tell with the changes at and below a path, by anyone, until ctx ends or tell fails.
// Its first call has none, and means that all later ones will be told.
func (fs *FS) Watch(ctx context.Context, path string, tell func([]report.NameChange) error) error {
	follower := fs.finder.Follow(path)
	defer follower.Close()
	follower.Refresh(time.Time{})
	if err := follower.Await(ctx, true); err != nil {
		return err
	}
	if picture := follower.Picture(); picture.Rootless {
		return picture.Err
	}
	for err := tell(nil); ; {
		if err != nil {
			return err
		}
		select {
		case <-follower.News():
		case <-ctx.Done():
			return ctx.Err()
		case <-fs.ctx.Done():
			return fs.ctx.Err()
		}
		found, lost := follower.Take()
		if err = lost; len(found) > 0 {
			err = cmp.Or(tell(found), lost)
		}
	}
}

// looker is the filesystem as the Finder sees it. It goes by the paths that the mount shows, and
// shares its listings with programs.
type looker struct{ *FS }

// folderTag is a folder's ETag as its own listing gave it.
type folderTag struct {
	tag    string
	listed time.Time
}

func (fs looker) Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error) {
	ctx, _ = davclient.Speculative(ctx)
	err = fs.request(ctx, func(ctx context.Context) (err error) {
		if fs.journal.NamePending(path) {
			return errOvertaken
		}
		paths, next, err = fs.client.Changes(ctx, path, token, deep)
		return err
	})
	return paths, next, err
}

func (fs looker) Look(ctx context.Context, path string, since time.Time, awaited bool) (changes.View, error) {
	began := time.Now()
	for try := 0; ; try++ {
		at, n, err := fs.known(ctx, path, awaited)
		if err != nil {
			return changes.View{}, err
		}
		var view changes.View
		var f *flight
		fs.locked(func() {
			switch {
			case n != nil && n.folder != nil:
				view, f, err = fs.viewFolder(n, since, began, awaited)
			case at.dir != nil:
				view, f, err = fs.viewName(at, since, awaited)
			default:
				view.Time = time.Now() // a folder above it is gone
			}
		})
		if f != nil {
			err = fs.awaitLook(ctx, f)
		} else if err == nil {
			return view, nil
		}
		// What the name leads to now is for its folder to say.
		replaced := errors.Is(err, davclient.ErrNotFound) || errors.Is(err, errOvertaken)
		if err != nil && !replaced || try == maxRefreshes {
			return changes.View{}, cmp.Or(err, errOvertaken)
		}
	}
}

func (fs *FS) awaitLook(ctx context.Context, f *flight) error {
	err := fs.await(ctx, f, true)
	if errors.Is(err, errAway) {
		return cmp.Or(fs.awayError(), davclient.ErrUnreachable)
	}
	return err
}

func (fs *FS) awayError() error {
	if cause := fs.client.AwayCause(); cause != nil {
		return fmt.Errorf("%w: %s", davclient.ErrUnreachable, cause.Error())
	}
	return nil
}

// known resolves a path from what the mount knows, however old, and asks only where that is nothing
// or void. The node is nil for a free name, and the folder too if that is missing.
func (fs *FS) known(ctx context.Context, path string, awaited bool) (at dirName, n *Node, err error) {
	n = fs.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if n == nil || n.folder == nil {
			return dirName{}, nil, nil
		}
		at = dirName{n, name}
		if n, err = fs.knownName(ctx, at, awaited); err != nil {
			return dirName{}, nil, err
		}
	}
	return at, n, nil
}

func (fs *FS) knownName(ctx context.Context, at dirName, awaited bool) (n *Node, err error) {
	began, unlistable := time.Now(), false
	for range maxRefreshes {
		var f *flight
		fs.locked(func() {
			var asOf time.Time
			n, asOf = fs.resolve(at.dir, at.name, fs.listings.Get(at.dir.id))
			if child := at.dir.child(at.name); asOf.IsZero() && child != nil {
				n, asOf = child, child.checked
			}
			since := latest(fs.started, earliest(began, at.dir.folder.staleBefore))
			// A missing folder is asked after each time, since nothing else would find its return.
			switch fresh := !asOf.Before(since); {
			case fresh && (n != nil || time.Since(asOf) < fs.interval()/2 || !asOf.Before(began)):
			case fs.away():
				err = fs.awayError()
			case fresh || unlistable || at.dir.folder.partial || fs.unlisted(at.name):
				f = fs.lookFlight(at, awaited)
			default:
				f = fs.listFlight(at.dir, since, !awaited)
			}
		})
		if f == nil {
			return n, err
		}
		err = fs.awaitLook(ctx, f)
		unlistable = errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrPartialListing)
		if err != nil && !unlistable {
			return nil, err
		}
	}
	return nil, cmp.Or(err, errOvertaken)
}

// The rest of this file is called with mu.

func (fs *FS) interval() time.Duration { return max(fs.opts.DirRefresh, leastInterval) }

func (fs *FS) lookFlight(at dirName, awaited bool) *flight {
	return fs.launch(!awaited, func(ctx context.Context) error {
		seen, err := fs.look(ctx, at.dir, at.name)
		if err == nil {
			fs.locked(func() { fs.learn(at.dir, at.name, seen.res, seen.asked) })
		}
		return err
	})
}

// viewName describes a file or a free name, or returns a request to wait for first.
func (fs *FS) viewName(at dirName, since time.Time, awaited bool) (changes.View, *flight, error) {
	n, asOf := fs.resolve(at.dir, at.name, fs.listings.Get(at.dir.id))
	switch {
	case n != nil && n.folder != nil:
		return changes.View{}, nil, errOvertaken
	case asOf.Before(latest(since, fs.started)) && fs.away():
		return changes.View{}, nil, fs.awayError()
	case asOf.Before(latest(since, fs.started)):
		return changes.View{}, fs.lookFlight(at, awaited), nil
	case n == nil:
		return changes.View{Time: asOf, Anchor: at.dir}, nil, nil
	}
	return changes.View{Time: asOf, Self: new(entryOf("", n)), Anchor: n}, nil, nil
}

// viewFolder describes a folder, or returns a request to wait for first.
func (fs *FS) viewFolder(n *Node, since, began time.Time, awaited bool) (changes.View, *flight, error) {
	if !n.isCurrent() {
		return changes.View{}, nil, errOvertaken
	}
	listing := &cache.Listing{Time: time.Now()}
	view := changes.View{Self: new(entryOf("", n)), Anchor: n}
	if n.onServer {
		since = latest(latest(since, fs.started), earliest(began, n.folder.staleBefore))
		if listing = fs.listings.Get(n.id); listing == nil || listing.Time.Before(since) {
			if err := fs.awayError(); err != nil {
				return changes.View{}, nil, err
			}
			return changes.View{}, fs.listFlight(n, since, !awaited), nil
		}
		if view.Listing = listing; n.folder.tag.listed.Equal(listing.Time) {
			view.Tag = n.folder.tag.tag
		}
	}
	view.Time = listing.Time
	for _, m := range fs.members(n, listing) {
		entry := changes.EntryOf(m.Name, m.Resource)
		if f := n.folder.facts[m.Name]; f != nil && f.owned() {
			entry = entryOf(m.Name, f.node())
		}
		view.Members = append(view.Members, entry)
	}
	return view, nil, nil
}

func entryOf(name string, n *Node) changes.Entry {
	entry := changes.EntryOf(name, &n.res)
	entry.Dir, entry.Pending = n.folder != nil, entry.Pending || n.isNew() || n.renames > 0
	return entry
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
