package vfs

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
)

// Survey reads the mount by path, for work in the background. It changes nothing, and shares its
// listings with programs. Unless awaited is set, its requests go behind those that someone waits for.
type Survey struct {
	tree     *tree
	resolver *resolver
	calls    *call.Runner
	// missLife is how long a name that is free is believed to be.
	missLife time.Duration
}

// Survey returns one for a reader who comes round at that interval.
func (fs *FS) Survey(interval time.Duration) Survey {
	return Survey{fs.tree, fs.resolver, fs.calls, interval / 2}
}

// View is a path as the mount shows it.
type View struct {
	Time time.Time
	// Self is nil if there is nothing at the path. Its name is empty.
	Self *Member
	// Members has the mount's own changes laid over Listing, which is the server's word and came with Tag.
	// Listing is nil for a file.
	Members []Member
	Listing *cache.Listing
	Tag     string
	// Anchor keeps the mount's knowledge of the path for as long as it is held.
	Anchor *Node
}

// Member is one name.
type Member struct {
	Name string
	State
	// Pending means that the server has yet to get it.
	Pending bool
}

// State is what tells one version of a name from another. Folders have only one.
type State struct {
	Dir     bool
	Version version.Version
}

// Alike reports whether nothing tells two states apart.
func (s State) Alike(other State) bool {
	return s.Dir == other.Dir && s.Version.Compare(other.Version).Alike()
}

// MemberOf describes a resource.
func MemberOf(name string, res *davclient.Resource) Member {
	if res.Dir {
		return Member{Name: name, State: State{Dir: true}}
	}
	return Member{Name: name, State: State{Version: remote.VersionOf(*res)}, Pending: res.Placeholder}
}

func (n *Node) member(name string) Member {
	m := MemberOf(name, &n.res)
	m.Dir, m.Pending = n.IsDir(), m.Pending || n.isNew() || n.renames > 0
	return m
}

// Changes is davclient's, for a path that no queued change is about to alter.
func (s Survey) Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error) {
	ctx, _ = davclient.Speculative(ctx)
	err = s.calls.Request(ctx, func(ctx context.Context) (err error) {
		if s.resolver.journal.NamePending(path) {
			return errOvertaken
		}
		paths, next, err = s.resolver.client.Changes(ctx, path, token, deep)
		return err
	})
	return paths, next, err
}

// TryFolderTags has the client find out whether folder ETags can be relied on, unless the mount is read-only.
func (s Survey) TryFolderTags(ctx context.Context) {
	if !s.calls.ReadOnly.Load() && s.resolver.client.AwayCause() == nil {
		_ = s.calls.Request(davclient.Impatient(ctx), func(ctx context.Context) error { // listings can prove it too
			s.resolver.client.TryShortcut(ctx, davclient.FolderTags)
			return nil
		})
	}
}

// Look describes a path from what was asked no earlier than since. It fails rather than leave a member out.
func (s Survey) Look(ctx context.Context, path string, since time.Time, awaited bool) (View, error) {
	began := time.Now()
	for try := 0; ; try++ {
		at, n, err := s.known(ctx, path, awaited)
		if err != nil {
			return View{}, err
		}
		var view View
		var request *call.Shared
		s.tree.locked(func() {
			switch {
			case n != nil && n.IsDir():
				view, request, err = s.viewFolder(n, since, began, awaited)
			case at.dir != nil:
				view, request, err = s.viewName(at, since, awaited)
			default:
				view.Time = time.Now() // a folder above it is gone
			}
		})
		if request != nil {
			err = s.await(ctx, request)
		} else if err == nil {
			return view, nil
		}
		// What the name leads to now is for its folder to say.
		replaced := errors.Is(err, davclient.ErrNotFound) || errors.Is(err, errOvertaken)
		if err != nil && !replaced || try == maxRefreshes {
			return View{}, cmp.Or(err, errOvertaken)
		}
	}
}

// AmbiguousAt returns when the server gave the version of the file at a path, if that is ambiguous.
func (s Survey) AmbiguousAt(ctx context.Context, path string, awaited bool) (checked time.Time, err error) {
	_, n, err := s.known(ctx, path, awaited)
	s.tree.locked(func() {
		if n != nil && !n.IsDir() && n.res.Unsettled && !n.ahead() {
			checked = n.checked
		}
	})
	return checked, err
}

// Open returns the server's version of the file at a path, as the mount knows it. Its Cached is nil if
// there is no content. It must be closed.
func (s Survey) Open(ctx context.Context, path string, awaited bool) (v content.View, err error) {
	_, n, err := s.known(ctx, path, awaited)
	if n == nil || n.IsDir() {
		return v, err
	}
	s.tree.locked(func() {
		switch v.Base = s.tree.base(n); {
		case !n.isCurrent():
			err = davclient.ErrChanged
		case n.isNew():
		case n.res.Size == 0:
			s.tree.content.Cache.Remove(n.path())
		default:
			v.Cached, v.Fetch = s.tree.content.Cache.Open(n.path(), v.Base.Cached.Key(), n.res.Size), s.resolver.fetcher(n, n.res)
		}
	})
	return v, err
}

// DropIfGone removes a path from the cache if this mount has learned that it is not a file.
func (s Survey) DropIfGone(path string) {
	t := s.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.root
	for name := range strings.SplitSeq(path, "/") {
		if n == nil || !n.IsDir() {
			n = nil
			break
		}
		var asOf time.Time
		if n, asOf = t.resolve(n, name); asOf.Before(t.started) {
			return
		}
	}
	if n == nil || n.IsDir() {
		t.content.Cache.Remove(path)
	}
}

func (s Survey) await(ctx context.Context, request *call.Shared) error {
	err := s.calls.Await(ctx, request, true)
	if errors.Is(err, call.ErrAway) {
		return cmp.Or(s.calls.AwayError(), davclient.ErrUnreachable)
	}
	return err
}

// known resolves a path from what the mount knows, however old, and asks only where that is nothing
// or void. The node is nil for a free name, and the folder too if that is missing.
func (s Survey) known(ctx context.Context, path string, awaited bool) (at dirName, n *Node, err error) {
	n = s.tree.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if n == nil || !n.IsDir() {
			return dirName{}, nil, nil
		}
		at = dirName{n, name}
		if n, err = s.knownName(ctx, at, awaited); err != nil {
			return dirName{}, nil, err
		}
	}
	return at, n, nil
}

func (s Survey) knownName(ctx context.Context, at dirName, awaited bool) (n *Node, err error) {
	t, began := s.tree, time.Now()
	for range maxRefreshes {
		var request *call.Shared
		unlistable := err != nil
		t.locked(func() {
			var asOf time.Time
			n, asOf = t.resolve(at.dir, at.name)
			if child := at.dir.child(at.name); asOf.IsZero() && child != nil {
				n, asOf = child, child.checked
			}
			since := latest(t.started, earliest(began, at.dir.folder.staleBefore))
			// A missing folder is asked after each time, since nothing else would find its return.
			switch fresh := !asOf.Before(since); {
			case fresh && (n != nil || time.Since(asOf) < s.missLife || !asOf.Before(began)):
			case s.calls.Away():
				err = s.calls.AwayError()
			case fresh || unlistable || at.dir.folder.partial || t.unlisted(at.name):
				request = s.resolver.startStat(at, true, !awaited)
			default:
				request = s.resolver.startListing(at.dir, since, !awaited)
			}
		})
		if request == nil {
			return n, err
		}
		if err = s.await(ctx, request); err != nil && !Unlistable(err) {
			return nil, err
		}
	}
	return nil, cmp.Or(err, errOvertaken)
}

// viewName describes a file or a free name, or returns a request to wait for first. It is called with the tree's mutex.
func (s Survey) viewName(at dirName, since time.Time, awaited bool) (View, *call.Shared, error) {
	n, asOf := s.tree.resolve(at.dir, at.name)
	switch tooOld := asOf.Before(latest(since, s.tree.started)); {
	case n != nil && n.IsDir():
		return View{}, nil, errOvertaken
	case tooOld && s.calls.Away():
		return View{}, nil, s.calls.AwayError()
	case tooOld:
		return View{}, s.resolver.startStat(at, true, !awaited), nil
	case n == nil:
		return View{Time: asOf, Anchor: at.dir}, nil, nil
	}
	return View{Time: asOf, Self: new(n.member("")), Anchor: n}, nil, nil
}

// viewFolder is viewName for a folder.
func (s Survey) viewFolder(n *Node, since, began time.Time, awaited bool) (View, *call.Shared, error) {
	if !n.isCurrent() {
		return View{}, nil, errOvertaken
	}
	listing := &cache.Listing{Time: time.Now()}
	view := View{Self: new(n.member("")), Anchor: n}
	if n.onServer() {
		since = latest(latest(since, s.tree.started), earliest(began, n.folder.staleBefore))
		if listing = s.tree.listings.Get(n.id); listing == nil || listing.Time.Before(since) {
			if err := s.calls.AwayError(); err != nil {
				return View{}, nil, err
			}
			return View{}, s.resolver.startListing(n, since, !awaited), nil
		}
		if view.Listing = listing; n.folder.etagTime.Equal(listing.Time) {
			view.Tag = n.folder.etag
		}
	}
	view.Time = listing.Time
	for _, m := range s.tree.members(n, listing) {
		member := MemberOf(m.Name, m.Resource)
		if u := n.folder.updates[m.Name]; u != nil && u.ahead() {
			member = u.node().member(m.Name)
		}
		view.Members = append(view.Members, member)
	}
	return view, nil, nil
}
