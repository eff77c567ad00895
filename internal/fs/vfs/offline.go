package vfs

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strings"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
)

// A caller with write-back is offline while the server is away. Its changes are then all queued, also
// those that it would otherwise have the server confirm, and what needs the server fails at once.

// online reports whether the caller's change can be put to the server before the call returns.
func (fs *FS) online(ctx context.Context) bool { return fs.waits(ctx) || !fs.away() }

// confirmed runs a change that only the server can vouch for, and so awaits it if it is online.
// If the server turns out to be away, it runs it again to be queued.
func (fs *FS) confirmed(ctx context.Context, change func(awaited bool) error) error {
	online := fs.online(ctx)
	err := change(online)
	if online && errors.Is(err, davclient.ErrUnreachable) && !fs.waits(ctx) {
		return change(false)
	}
	return err
}

// unlessAway runs work that can be done without. It returns errAway if the server is, or comes to be, away.
func (fs *FS) unlessAway(ctx context.Context, work func(context.Context) error) error {
	away := fs.client.Away()
	if fs.away() {
		return errAway
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-away:
			cancel(errAway)
		case <-ctx.Done():
		}
	}()
	err := work(ctx)
	if errors.Is(err, davclient.ErrUnreachable) && fs.away() || err != nil && errors.Is(context.Cause(ctx), errAway) {
		return errAway
	}
	return err
}

func ignoreAway(err error) error {
	if errors.Is(err, errAway) {
		return nil
	}
	return err
}

// unlessOffline is unlessAway for a caller whose changes are written back. Any other needs the server.
func (fs *FS) unlessOffline(ctx context.Context, work func(context.Context) error) error {
	if fs.waits(ctx) {
		return work(ctx)
	}
	return fs.unlessAway(ctx, work)
}

// deliverOrFlush runs a wait for the server. Offline, the changes so far are put safely on the local
// disk instead: editors take a failed fsync for a failed save.
func (fs *FS) deliverOrFlush(ctx context.Context, deliver func(context.Context) error, submit func() error) error {
	if err := fs.unlessOffline(ctx, deliver); !errors.Is(err, errAway) {
		return err
	}
	if err := submit(); err != nil {
		return err
	}
	return fs.call(func() error { return cmp.Or(fs.owners.Flush(), fs.onLocalDisk(fs.journal.Flush)) })
}

// youngMark ends the version in the key of content that was cached while its version was unsettled.
const youngMark = "~"

// reviveYoung lets a node use content that was cached while its version was unsettled, which would
// be fetched again if there were a server. The version counts as unsettled once more, so the
// server's content is compared with this before it is believed or replaced. It does the same for a
// version that has no ETag, since another file can have its date and size.
func (fs *FS) reviveYoung(ctx context.Context, n *Node) {
	fs.mu.Lock()
	was := n.res
	content, key := fs.youngContent(n)
	fs.mu.Unlock()
	if content == nil {
		return
	}
	defer content.Close()
	res, err := was.WithContent(cachedReader(func(p []byte, off int64) (int, error) {
		return content.ReadAt(ctx, p, off, func(context.Context, int64, int64, io.Writer) error { return errAway })
	}))
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if err == nil && n.res == was {
		n.res, n.revived, n.match = res, key, unchecked
		fs.followVersion(n)
	}
}

// youngContent returns what reviveYoung can use, or nil. It is called with mu.
func (fs *FS) youngContent(n *Node) (content *cache.Content, key string) {
	if !n.isCurrent() || n.isNew() || n.hasLocal() {
		return nil, ""
	}
	path := n.path()
	key, size := fs.store.WholeVersion(path)
	whole := size > 0 && size == n.res.Size
	sameVersion := key == n.res.Version() || strings.HasPrefix(key, n.res.Version()+youngMark)
	dateAlone := n.res.ETag == "" && !n.res.Unsettled
	if !whole || !sameVersion || key == fs.versionKey(n) && !dateAlone {
		return nil, ""
	}
	return fs.store.Open(path, key, n.res.Size), key
}

type cachedReader func(p []byte, off int64) (int, error)

func (read cachedReader) ReadAt(p []byte, off int64) (int, error) { return read(p, off) }
