// Package vfs is the filesystem without the kernel: names, open files, and the rules in docs/semantics.md.
//
// Lock order: a lock set's mutex, a file's mutex, FS.mu, then those inside downloads, the journal, the
// lock table, the pins, the owners and the caches. Whoever takes one releases it. FS.mu is never held during a request to
// the server, a copy or fsync of content, or a call to the kernel that can block.
package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/downloads"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/listingdb"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/pins"
	"github.com/davfs/davfs/internal/fs/room"
	"github.com/davfs/davfs/internal/fs/savetimes"
	"github.com/davfs/davfs/locks"
)

const (
	defaultCacheSize  = 1 << 30
	defaultMaxBacklog = 1 << 30
	defaultMaxConns   = 16
	// listingBudget holds about 300,000 names.
	listingBudget = 48 << 20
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
	// OwnersFile holds the owners that this machine remembers. By default it is in StateDir.
	OwnersFile string
	// AllowOther is whether the kernel lets other users in. StoreOwners sends numeric ids to the
	// server, and believes them. FolderGroups gives new files their folder's group.
	AllowOther, StoreOwners, FolderGroups bool

	ReadOnly, Writeback, UseLocks, Symlinks, PartialUpdates bool
	// NoPrefetch turns off all fetching ahead. MaxConns is the client's, and sets how much is guessed at once.
	NoPrefetch bool
	MaxConns   int
	// FollowAppends lets descriptors carry on into what others append.
	FollowAppends bool

	LockOwner                                     string
	LockTimeout, FileRefresh, DirRefresh, Timeout time.Duration
	// Inode32 keeps inode numbers within 32 bits.
	Inode32 bool
	// Disk holds the journal. By default it is the local one.
	Disk   disk.Disk
	Logger *slog.Logger
	// ExtraQuota, if set, gives limits from outside WebDAV.
	ExtraQuota func(context.Context) (bytes, files davclient.Quota, ok bool)
	// OnQuota, if set, is told of each quota reading.
	OnQuota func(path string, quota davclient.Quota)
	// OnOutcome, if set, is told how each change ends.
	OnOutcome func(journal.Outcome)
	// OnPanic, if set, is told of a panic in background work. Only Abandon may follow.
	OnPanic task.OnPanic
}

// FS is one mounted WebDAV tree.
type FS struct {
	opts      Options
	client    *davclient.Client
	logger    *slog.Logger
	journal   *journal.Journal
	locks     *locks.Table
	owner     string
	listings  *cache.Listings
	store     *cache.Store
	root      *Node
	started   time.Time
	ctx       context.Context //nolint:containedctx // shared requests outlive the calls that start them
	cancel    context.CancelFunc
	tasks     task.Group
	calls     sync.WaitGroup // see call
	closing   atomic.Bool
	switches  switches
	downloads downloads.Progress[*Node]
	room      room.Tracker
	batches   batch.Set

	// remembered has the listings on disk.
	remembered *listingdb.DB
	saveTimes  *savetimes.Table
	finder     *changes.Finder
	pins       *pins.Set
	owners     *owners.Table
	accounts   owners.Accounts

	// mu guards the rest, and every Node, place, folder, file and Handle.
	mu sync.Mutex
	// displaced holds the inode numbers in use that no longer follow from a name.
	displaced *weakmap.Map[uint64, place]
	recent    recentPlaces
	unbound   unboundFolders
	// unstored holds the places whose mode or time the server has no room for.
	unstored map[*place]struct{}
	open     map[*Node]struct{} // the nodes that have handles
	// barrier is when a file lock was last taken. Opens after it see all that was saved before it.
	barrier   time.Time
	checkouts checkouts
	guesses   guesses
	habits    habits
}

// New opens the state and starts to deliver what an earlier mount left. It needs no network.
func New(client *davclient.Client, opts Options) (*FS, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	opts.CacheSize = cmp.Or(opts.CacheSize, defaultCacheSize)
	opts.MaxBacklog = cmp.Or(opts.MaxBacklog, defaultMaxBacklog)
	opts.MaxConns = cmp.Or(opts.MaxConns, defaultMaxConns)
	opts.Timeout = cmp.Or(opts.Timeout, time.Minute)
	opts.LockTimeout = cmp.Or(opts.LockTimeout, 5*time.Minute)
	fs := &FS{
		opts: opts, client: client, logger: opts.Logger, started: time.Now(), unstored: map[*place]struct{}{}, open: map[*Node]struct{}{},
		unbound: unboundFolders{}, displaced: &weakmap.Map[uint64, place]{}, tasks: task.Group{OnPanic: opts.OnPanic},
	}
	fs.switches.set(Switches{opts.ReadOnly, opts.Writeback, opts.NoPrefetch})
	var err error
	fs.journal, err = journal.OpenOn(disk.OrLocal(opts.Disk), opts.StateDir, opts.Identity, fs.logger)
	if err != nil {
		return nil, err
	}
	fs.owners, err = owners.Open(cmp.Or(opts.OwnersFile, filepath.Join(opts.StateDir, "owners")), fs.logger)
	if err != nil {
		return nil, errors.Join(err, fs.journal.Close())
	}
	pinned, err := pins.Load(opts.StateDir)
	if err == nil {
		fs.store, err = cache.OpenPinnedStore(filepath.Join(opts.CacheDir, "files"), opts.CacheSize, pinned.Paths())
	}
	if err == nil {
		fs.listings, err = cache.NewListings(listingBudget)
	}
	if err != nil {
		fs.owners.Close()
		return nil, errors.Join(err, fs.journal.Close())
	}
	fs.remembered, fs.saveTimes = fs.openRemembered(), savetimes.Open(filepath.Join(opts.CacheDir, "save-times"))
	fs.ctx, fs.cancel = context.WithCancel(context.Background())
	fs.owner = fmt.Sprintf("%s (davfs %s)", cmp.Or(opts.LockOwner, defaultOwner()), fs.journal.Instance())
	fs.locks = locks.NewTable(client, locks.Options{
		Owner: fs.owner, Timeout: opts.LockTimeout, Record: fs.journal.RecordLock, Logger: fs.logger,
	})
	fs.guesses = fs.newGuesses()
	fs.root = fs.newNode(&place{ino: 1}, syscall.S_IFDIR)
	fs.root.res, fs.root.onServer = davclient.Resource{Dir: true, ModTime: time.Now()}, true
	fs.locked(func() {
		fs.startPins(pinned)
		fs.restore()
	})
	fs.reportKept()
	fs.journal.Start(journal.Link{Client: client, Locks: fs.locks, MaxBacklog: opts.MaxBacklog, OnPanic: opts.OnPanic, OnOutcome: opts.OnOutcome})
	return fs, nil
}

func defaultOwner() string {
	host, _ := os.Hostname()
	if name := account.OwnName(); name != "" {
		return name + "@" + host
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

// DirRefresh is how long a listing is believed.
func (fs *FS) DirRefresh() time.Duration { return fs.opts.DirRefresh }

// ReadOnly reports whether the mount refuses changes.
func (fs *FS) ReadOnly() bool { return fs.switches.readOnly.Load() }

// locked runs do with mu.
func (fs *FS) locked(do func()) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	do()
}

// get returns what read does with mu.
func get[T any](fs *FS, read func() T) T {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return read()
}

// openNodes returns the nodes that have handles and pass a test, which is run with mu.
func (fs *FS) openNodes(wanted func(*Node) bool) []*Node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(fs.open)), func(n *Node) bool { return !wanted(n) })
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
