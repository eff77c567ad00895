// Package vfs is the filesystem without the kernel: names, open files, and the rules in docs/semantics.md.
//
// Lock order: a lock set's mutex, a file's mutex, FS.mu, then the locks inside the journal, the lock
// table and the caches. FS.mu is never held during a request to the server or a call to the kernel.
package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/locks"
)

const (
	defaultCacheSize  = 1 << 30
	defaultMaxBacklog = 1 << 30
	// listingBudget holds about 300,000 names.
	listingBudget = 48 << 20
	// releaseGrace is how long Close spends on locks when the server is known to be away.
	releaseGrace = time.Second
)

// Options configures a mount.
type Options struct {
	// StateDir holds what the server has not confirmed, and CacheDir what can be fetched again.
	StateDir, CacheDir string
	// Identity is the URL and user that the state belongs to.
	Identity              string
	CacheSize, MaxBacklog int64
	UID, GID              uint32
	FileMode, DirMode     uint32

	ReadOnly, Writeback, UseLocks, Symlinks, PartialUpdates bool

	LockOwner                                     string
	LockTimeout, FileRefresh, DirRefresh, Timeout time.Duration
	Logger                                        *slog.Logger
	// ExtraQuota, if set, gives limits from outside WebDAV.
	ExtraQuota func(context.Context) (bytes, files davclient.Quota, ok bool)
	// OnQuota, if set, is told of each quota reading.
	OnQuota func(path string, quota davclient.Quota)
}

// FS is one mounted WebDAV tree.
type FS struct {
	opts     Options
	client   *davclient.Client
	logger   *slog.Logger
	journal  *journal.Journal
	locks    *locks.Table
	owner    string
	listings *cache.Listings
	store    *cache.Store
	root     *Node
	started  time.Time
	ctx      context.Context //nolint:containedctx // shared requests outlive the calls that start them
	cancel   context.CancelFunc
	tasks    sync.WaitGroup
	room     room

	// mu guards the rest, and every Node, place, folder, file and Handle.
	mu sync.Mutex
	// displaced holds the inode numbers in use that no longer follow from a name.
	displaced *weakMap[uint64]
	recent    recentPlaces
	// unstored holds the places whose mode or time the server has no room for.
	unstored map[*place]struct{}
	open     map[*Node]struct{} // the nodes that have handles
	// barrier is when a file lock was last taken. Opens after it see all that was saved before it.
	barrier   time.Time
	checkouts checkouts
	downloads map[*Node]*transfer
	ahead     prefetcher
}

// New opens the state and starts to deliver what an earlier mount left. It needs no network.
func New(client *davclient.Client, opts Options) (*FS, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	opts.CacheSize = cmp.Or(opts.CacheSize, defaultCacheSize)
	opts.MaxBacklog = cmp.Or(opts.MaxBacklog, defaultMaxBacklog)
	opts.Timeout = cmp.Or(opts.Timeout, time.Minute)
	opts.LockTimeout = cmp.Or(opts.LockTimeout, 5*time.Minute)
	fs := &FS{
		opts: opts, client: client, logger: opts.Logger, started: time.Now(), unstored: map[*place]struct{}{}, open: map[*Node]struct{}{},
		displaced: &weakMap[uint64]{}, downloads: map[*Node]*transfer{},
	}
	var err error
	if fs.journal, err = journal.Open(opts.StateDir, opts.Identity, fs.logger); err != nil {
		return nil, err
	}
	if fs.store, err = cache.OpenStore(filepath.Join(opts.CacheDir, "files"), opts.CacheSize); err == nil {
		fs.listings, err = cache.NewListings(listingBudget)
	}
	if err != nil {
		return nil, errors.Join(err, fs.journal.Close())
	}
	fs.ctx, fs.cancel = context.WithCancel(context.Background())
	fs.owner = fmt.Sprintf("%s (davfs %s)", cmp.Or(opts.LockOwner, defaultOwner()), fs.journal.Instance())
	fs.locks = locks.NewTable(client, locks.Options{
		Owner: fs.owner, Timeout: opts.LockTimeout, Record: fs.journal.RecordLock, Logger: fs.logger,
	})
	fs.root = fs.newNode(&place{ino: 1}, syscall.S_IFDIR)
	fs.root.res, fs.root.onServer = davclient.Resource{Dir: true, ModTime: time.Now()}, true
	fs.reportKept()
	fs.journal.Start(journal.Link{Client: client, Locks: fs.locks, MaxBacklog: opts.MaxBacklog, Unattended: fs.invalidatePath})
	return fs, nil
}

func defaultOwner() string {
	host, _ := os.Hostname()
	if me, err := user.Current(); err == nil {
		return me.Username + "@" + host
	}
	return host
}

func (fs *FS) reportKept() {
	if kept := fs.Status().Kept; len(kept) > 0 {
		var bytes int64
		for _, each := range kept {
			bytes += each.Size
		}
		fs.logger.Warn("content that is not on the server is kept; see `davfs recover`", "files", len(kept), "bytes", bytes)
	}
}

// Root returns the mount's root folder.
func (fs *FS) Root() *Node { return fs.root }

// Client returns the connection to the server.
func (fs *FS) Client() *davclient.Client { return fs.client }

// ReadOnly reports whether the mount refuses changes.
func (fs *FS) ReadOnly() bool { return fs.opts.ReadOnly }

// Close delivers what it can and releases the locks. It is called once the kernel has let go.
// It fails if changes are left undelivered, which then stay in the state folder.
func (fs *FS) Close(ctx context.Context) error {
	fs.closeHandles()
	err := fs.journal.Sync(ctx)
	fs.journal.Stop()
	if left := fs.journal.Backlog(); left.Changes > 0 {
		err = fmt.Errorf("%d changes are not on the server yet; the next mount delivers them: %w", left.Changes, err)
	}

	patience := fs.opts.Timeout
	if fs.client.AwayCause() != nil || ctx.Err() != nil {
		patience = releaseGrace
	}
	releaseCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	fs.mu.Lock()
	fs.cancel()
	fs.mu.Unlock()
	fs.tasks.Wait()
	fs.locks.Close(releaseCtx)

	if storeErr := fs.store.Close(); storeErr != nil {
		fs.logger.Warn("the cache will start empty next time", "err", storeErr)
	}
	fs.listings.Close()
	return errors.Join(err, fs.journal.Close())
}

// closeHandles stands in for the releases that the kernel drops when it unmounts. A draft that
// was never closed is left to be recovered.
func (fs *FS) closeHandles() {
	fs.mu.Lock()
	var handles []*Handle
	for n := range fs.open {
		for h := range n.file.handles {
			if n.file.state != dirty || h.closed || !h.write {
				handles = append(handles, h)
			}
		}
	}
	fs.mu.Unlock()
	for _, h := range handles {
		h.Release(fs.ctx)
	}
}

// background runs task unless the filesystem is closed. It is called with mu.
func (fs *FS) background(task func()) {
	if fs.ctx.Err() == nil {
		fs.tasks.Go(task)
	}
}

// ctxMutex is a mutex whose wait can be given up.
type ctxMutex chan struct{}

func (m ctxMutex) lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	default:
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m ctxMutex) unlock() { <-m }
