package content

import (
	"context"
	"io"
	"log/slog"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Store is what the files of one mount share: the cache, and the state folder with their drafts.
type Store struct {
	Cache   *cache.Store
	Journal *journal.Journal
	Client  *davclient.Client
	Calls   *call.Runner
	// ShedListings frees disk space when the cache has none to give, and reports whether it could.
	ShedListings func() bool
	StateDir     string
	Logger       *slog.Logger
}

// openCached opens a version in the cache. Without a path, it leaves the path's own version there.
func (s *Store) openCached(path string, base Base) *cache.Content {
	const nameless = "\x00"
	if path == "" {
		path = nameless
		defer s.Cache.Remove(nameless)
	}
	return s.Cache.Open(path, base.Cached.Key(), base.Size)
}

// Adopt makes delivered content the cache's copy of the version that now holds it.
func (s *Store) Adopt(path string, base Base, b *spool.Blob) {
	if b.Size() == 0 {
		return
	}
	has := func(off, end int64) bool { return len(b.Missing(ranges.Range{Start: off, End: end})) == 0 }
	b.OnFree(s.Cache.Adopt(path, base.Cached.Key(), b.Filename(), b.Size(), has))
}

// Download writes a range of a version to w.
func (s *Store) Download(ctx context.Context, path string, res davclient.Resource, off, length int64, w io.Writer) error {
	err := s.Client.Get(ctx, path, res, off, length, w)
	if s.Client.Capabilities().IgnoresRanges {
		s.Cache.AvoidRanges()
	}
	return err
}

// WithBlob runs work with a new blob (see Journal.NewBlob), which then goes unless it has been retained.
func (s *Store) WithBlob(inherited int64, after *spool.Blob, work func(*spool.Blob) error) error {
	return s.Calls.Run(func() error {
		var b *spool.Blob
		err := s.OnDisk(func() (err error) {
			b, err = s.Journal.NewBlob(inherited, after)
			return err
		})
		if err != nil {
			return err
		}
		defer b.Release()
		return work(b)
	})
}

// discard drops a reference to a blob, if there is one. Freeing a large file takes too long to do under a mutex.
func (s *Store) discard(b *spool.Blob) {
	const large = 8 << 20
	if b != nil && (b.Size() <= large || !s.Calls.Background(b.Release)) {
		b.Release()
	}
}

// OnDisk runs a write to the state folder. If the disk is full, the caches make way.
func (s *Store) OnDisk(write func() error) error {
	err := write()
	if disk.IsFull(err) && s.Cache.Shed() {
		err = write()
	}
	if disk.IsFull(err) && s.ShedListings() {
		err = write()
	}
	return s.LogIfFull(err)
}

// KeepRoom holds up a writer with write-back while the disk is nearly full of content that is on its way.
func (s *Store) KeepRoom(ctx context.Context) {
	const reserve = 4 << 20
	for disk.Free(s.StateDir) < reserve {
		if s.Calls.Away() || s.Journal.Backlog().Bytes == 0 || !s.Cache.Shed() && !s.Journal.AwaitDelivery(ctx) {
			return
		}
	}
}

// LogIfFull says in the log that a full disk is ours, which the errno cannot.
func (s *Store) LogIfFull(err error) error {
	if disk.IsFull(err) {
		s.Logger.Error("the local disk is full (not the server's); free some space or set cache_dir", "dir", s.StateDir)
	}
	return err
}
