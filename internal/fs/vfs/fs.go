// Package vfs is the names of a mount, without the kernel. It has five parts, and each calls only those before it:
//
//	tree      what is known of names, in memory, under one mutex
//	resolver  asks the server about names, and teaches the tree
//	queue     hands changes to the journal, and applies their results to the tree
//	files     opens, locks and saves files, whose bytes are package content's
//	FS        the calls that programs make
//
// Features are outside. They subscribe to Events, and call FS, Survey or Guesses through interfaces of their own.
//
// Lock order: a lock set's mutex, a file's Writer, the tree's mutex, then those inside handles, files,
// subscribers, the journal, the lock table and the caches. The tree's is never held during a request to
// the server, a copy or fsync of content, or a call to the kernel that can block.
package vfs

import (
	"context"
	"log/slog"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/listingdb"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/savetimes"
	"github.com/davfs/davfs/locks"
)

// Settings say how names and files behave.
type Settings struct {
	UseLocks, Symlinks, PartialUpdates bool
	// FollowAppends lets descriptors carry on into what others append.
	FollowAppends bool
	// Inode32 keeps inode numbers within 32 bits.
	Inode32                 bool
	FileRefresh, DirRefresh time.Duration
	// HeadSize is how much an open fetches. Reads then cannot fail on a small file that changes.
	HeadSize int64
	// NamesPerStat is how many entries of a listing cost about as much as asking after one name.
	NamesPerStat int
}

// Parts are what an FS is built on. Whoever opens them closes them.
type Parts struct {
	Client         *davclient.Client
	Journal        *journal.Journal
	Calls          *call.Runner
	Locks          *locks.Table
	Content        *content.Store
	Listings       *cache.Listings
	StoredListings *listingdb.DB
	SaveTimes      *savetimes.Table
	Owners         *owners.Table
	Rules          *owners.Rules
	Space          Space
	// LastWhole returns the version of a file that is kept for outages, if there is one.
	LastWhole func(path string) cache.Holding
	// ForbidsRemoval reports whether this user may make files in a folder, but not remove them.
	ForbidsRemoval func(ctx context.Context, folder string) bool
	Logger         *slog.Logger
}

// Space knows how much room the server has.
type Space interface {
	// Usage is what df shows at a node.
	Usage(ctx context.Context, n *Node) (Usage, error)
	// At is the quota that applies at a node.
	At(ctx context.Context, n *Node) (davclient.Quota, error)
	// Due reports at once whether a file that has grown by so much is to be checked.
	Due(growth, next int64) bool
	// Check fails if that growth is bound to be refused, and returns the next one that is due.
	Check(ctx context.Context, n *Node, growth int64) (next int64, err error)
	// Explain tells a full quota from a full disk where the server has not. size is what it was asked to store.
	Explain(ctx context.Context, n *Node, size int64, err error) error
}

// Usage is what df shows.
type Usage struct{ UsedBytes, FreeBytes, UsedFiles, FreeFiles int64 }

// FS is one mounted WebDAV tree.
type FS struct {
	tree     *tree
	resolver *resolver
	queue    *queue
	files    *files

	settings Settings
	client   *davclient.Client
	journal  *journal.Journal
	calls    *call.Runner
	rules    *owners.Rules
	space    Space
	logger   *slog.Logger

	forbidsRemoval func(ctx context.Context, folder string) bool
}

// New returns an FS that shows nothing of an earlier mount until Restore.
func New(p Parts, settings Settings) *FS {
	t := &tree{
		settings: settings, client: p.Client, calls: p.Calls, content: p.Content, newID: p.Journal.NewFile, started: time.Now(),
		listings: p.Listings, stored: p.StoredListings, saveTimes: p.SaveTimes, lastWhole: p.LastWhole,
		displaced: &weakmap.Map[uint64, dentry]{}, unbound: unboundFolders{}, unstored: map[*dentry]struct{}{}, open: map[*Node]struct{}{},
	}
	t.owners = &ownership{Rules: p.Rules, table: p.Owners, forgetAttrs: t.forgetAttrs}
	t.root = t.newNode(&dentry{ino: 1}, syscall.S_IFDIR)
	t.root.res, t.root.presence = davclient.Resource{Dir: true, ModTime: time.Now()}, present
	r := &resolver{tree: t, settings: settings, client: p.Client, journal: p.Journal, calls: p.Calls, content: p.Content}
	q := &queue{tree: t, journal: p.Journal, calls: p.Calls, content: p.Content}
	f := &files{
		tree: t, resolver: r, queue: q, settings: settings, client: p.Client, calls: p.Calls, content: p.Content, space: p.Space, logger: p.Logger,
		locker: &locker{tree: t, resolver: r, settings: settings, client: p.Client, journal: p.Journal, calls: p.Calls, table: p.Locks, rules: p.Rules},
	}
	t.events.Moved.Subscribe(t.moveCached)
	t.owners.subscribe(&t.events)
	t.events.Ended.Subscribe(f.lockOnceStored)
	return &FS{
		tree: t, resolver: r, queue: q, files: f, forbidsRemoval: p.ForbidsRemoval,
		settings: settings, client: p.Client, journal: p.Journal, calls: p.Calls, rules: p.Rules, space: p.Space, logger: p.Logger,
	}
}

// Root returns the mount's root folder.
func (fs *FS) Root() *Node { return fs.tree.root }

// Events are for features to subscribe to, before Restore.
func (fs *FS) Events() *Events { return &fs.tree.events }

// Client returns the connection to the server.
func (fs *FS) Client() *davclient.Client { return fs.client }

// DirRefresh is how long a listing is believed.
func (fs *FS) DirRefresh() time.Duration { return fs.settings.DirRefresh }

// ReadOnly reports whether the mount refuses changes.
func (fs *FS) ReadOnly() bool { return fs.calls.ReadOnly.Load() }

// CalledBy returns the context for a call by a thread of a user.
func (fs *FS) CalledBy(ctx context.Context, thread uint32, caller *owners.Caller) context.Context {
	if ctx = fs.calls.ByThread(ctx, thread); caller == nil {
		return ctx
	}
	return call.ByMember(fs.rules.As(ctx, *caller), fs.rules.Member(caller.UID))
}

// Statfs returns the quota that applies at a node.
func (fs *FS) Statfs(ctx context.Context, n *Node) (Usage, error) { return fs.space.Usage(ctx, n) }
