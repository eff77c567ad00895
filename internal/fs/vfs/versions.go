package vfs

import (
	"context"
	"io"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
)

// A version is ambiguous while the server's clock cannot tell it from the next. Its content is cached
// under a key that nothing else will have, and is compared with the server's before it is used again.

// base returns the node's version on the server and in the cache.
func (t *tree) base(n *Node) content.Base {
	cached := remote.VersionOf(n.res)
	if n.cachedAs != nil {
		cached = *n.cachedAs
	} else if cached.Ambiguous {
		cached = cached.Private(t.started.UnixNano(), n.id, n.epoch.Load(), n.saves)
	}
	return content.Base{Resource: n.res, Cached: cached}
}

// rebase tells an open file of the node's version.
func (t *tree) rebase(n *Node) {
	if n.file != nil {
		n.file.Rebase(t.base(n), n.removed())
	}
}

// wholeInCache returns the version of n's name that the cache has all of, and how it stands to n's.
func (t *tree) wholeInCache(n *Node) (version.Version, version.Likeness) {
	whole := version.FromKey(t.content.Cache.WholeVersion(n.path()))
	return whole, whole.Compare(remote.VersionOf(n.res))
}

// cachedWhileAmbiguous is the length of a small file's copy that opening its settled version will drop
// from the cache, or 0. What was saved must stay readable offline, so that much is fetched again.
func (t *tree) cachedWhileAmbiguous(n *Node) int64 {
	whole, likeness := t.wholeInCache(n)
	if whole.Ambiguous && likeness.Alike() && whole.Size <= verify.ReadBackLimit && whole.Key() != t.base(n).Cached.Key() {
		return whole.Size
	}
	return 0
}

// compareAmbiguous returns ErrChanged if n's content has changed under the same tag, date and size.
func (s *files) compareAmbiguous(ctx context.Context, n *Node) error {
	var res davclient.Resource
	var asOf time.Time
	var needless, same bool
	s.tree.locked(func() { res, asOf, needless = n.res, n.checked, n.match == matches || n.ahead() || n.removed() })
	if needless {
		return nil
	}
	err := s.calls.UnlessAway(ctx, func(ctx context.Context) (err error) {
		same, err = ask(ctx, s.resolver, n, func(ctx context.Context, path string) (bool, error) { return s.client.Unchanged(ctx, path, res) })
		return err
	})
	s.tree.locked(func() {
		if err == nil && !same {
			n.match, err = differs, davclient.ErrChanged
		} else if err == nil && n.checked.Equal(asOf) {
			n.match = matches
		}
	})
	return call.IgnoreAway(err)
}

// reuseAmbiguous lets a node use content that was cached while its version was ambiguous, which would
// be fetched again if there were a server. The version counts as ambiguous once more, so the
// server's content is compared with this before it is believed or replaced. It does the same for a
// version that has no ETag, since another file can have its date and size.
func (s *files) reuseAmbiguous(ctx context.Context, n *Node) {
	t := s.tree
	var was davclient.Resource
	var whole version.Version
	cached := get(t, func() *cache.Content {
		if !n.isCurrent() || n.isNew() || n.hasLocal() {
			return nil
		}
		var likeness version.Likeness
		was = n.res
		whole, likeness = t.wholeInCache(n)
		dateAlone := was.ETag == "" && !was.Unsettled
		if whole.Size == 0 || !likeness.Alike() || whole.Key() == t.base(n).Cached.Key() && !dateAlone {
			return nil
		}
		return s.content.Cache.Open(n.path(), whole.Key(), whole.Size)
	})
	if cached == nil {
		return
	}
	defer cached.Close()
	res, err := was.WithContent(cachedReader(func(p []byte, off int64) (int, error) {
		return cached.ReadAt(ctx, p, off, func(context.Context, int64, int64, io.Writer) error { return call.ErrAway })
	}))
	t.locked(func() {
		if err == nil && n.res == was {
			n.res, n.cachedAs, n.match = res, &whole, unchecked
			t.rebase(n)
		}
	})
}

type cachedReader func(p []byte, off int64) (int, error)

func (read cachedReader) ReadAt(p []byte, off int64) (int, error) { return read(p, off) }

// fallBack takes a file back to the last whole version that is kept of it, if the server is away and
// has left us only word of a newer one.
func (t *tree) fallBack(n *Node) {
	if n.kind != syscall.S_IFREG || n.res.Size == 0 || !t.calls.Away() || !n.isCurrent() || n.ahead() || n.isOpen() {
		return
	}
	if whole, likeness := t.wholeInCache(n); whole.Size == 0 || likeness.Alike() && !whole.Ambiguous {
		return
	}
	held := t.lastWhole(n.path())
	kept := version.FromKey(held.Version, held.Size)
	if held.Size == 0 || kept.Compare(remote.VersionOf(n.res)).Alike() {
		return
	}
	// A change to it must be conditional on the version that it was made to.
	old := davclient.Resource{Name: n.res.Name, ID: n.res.ID, Meta: n.res.Meta, Executable: n.res.Executable, ReadOnly: n.res.ReadOnly, Size: held.Size}
	if old.ETag, old.ModTime = kept.Origin(); old.ETag != "" && old.ModTime.IsZero() {
		old.ModTime = held.Written // with the newer one's time, a backup would take it for that
	}
	n.res, n.match, n.cachedAs = old, matches, nil
	n.setTime(time.Time{})
	n.epoch.Add(1)
	n.dentry.parent.expire()
	t.rebase(n)
}
