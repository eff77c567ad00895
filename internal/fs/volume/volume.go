// Package volume puts a mount together: its stores, its names, and the features that follow them.
// It is the only package that knows them all.
package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/fs/access"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/checkout"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/listingdb"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/pins"
	"github.com/davfs/davfs/internal/fs/prefetch"
	"github.com/davfs/davfs/internal/fs/readahead"
	"github.com/davfs/davfs/internal/fs/rights"
	"github.com/davfs/davfs/internal/fs/room"
	"github.com/davfs/davfs/internal/fs/savetimes"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/locks"
)

const (
	// listingBudget holds about 300,000 names in memory.
	listingBudget = 48 << 20
	// listingShare is the part of the cache's size that listings on disk may take.
	listingShare = 4
	// leastInterval keeps dir_refresh=0 from having the server asked without a pause.
	leastInterval = time.Second
)

// Volume is one mount, without the kernel.
type Volume struct {
	*vfs.FS
	Pins      *pins.Set
	Changes   *changes.Finder
	Quotas    *room.Quotas
	Checkouts *checkout.Set

	parts     vfs.Parts
	readAhead *readahead.Reader
	timeout   time.Duration
}

// Open opens the state and starts to deliver what an earlier mount left. It needs no network.
func Open(client *davclient.Client, opts Options) (*Volume, error) {
	opts = opts.withDefaults()
	p, pinned, err := openParts(client, opts)
	if err != nil {
		return nil, err
	}
	v := &Volume{timeout: opts.Timeout, Quotas: &room.Quotas{
		Client: client, Calls: p.Calls, MaxAge: opts.FileRefresh, Extra: opts.ExtraQuota, OnReading: opts.OnQuota,
		Queued: func() int64 { return p.Journal.Backlog().Bytes },
	}}
	p.Space, p.LastWhole = v.Quotas, func(path string) cache.Holding { return v.Pins.Holding(path) }
	var folders rights.Folders
	p.ForbidsRemoval = func(ctx context.Context, folder string) bool { return folders.ForbidsRemoval(ctx, client, folder) }
	v.parts, v.FS = p, vfs.New(p, vfs.Settings{
		UseLocks: opts.UseLocks, Symlinks: opts.Symlinks, PartialUpdates: opts.PartialUpdates, FollowAppends: opts.FollowAppends,
		Inode32: opts.Inode32, FileRefresh: opts.FileRefresh, DirRefresh: opts.DirRefresh,
		HeadSize: prefetch.Head, NamesPerStat: prefetch.NamesPerCheck,
	})
	v.Restore(func() { v.startFeatures(opts, pinned) })
	v.reportKept()
	p.Journal.Start(journal.Link{Client: client, Locks: p.Locks, MaxBacklog: opts.MaxBacklog, OnPanic: opts.OnPanic, OnOutcome: opts.OnOutcome})
	return v, nil
}

func (v *Volume) startFeatures(opts Options, pinned *pins.List) {
	p, events, interval := v.parts, v.Events(), max(opts.DirRefresh, leastInterval)
	v.Quotas.Follow(v.FS, events)

	v.Checkouts = &checkout.Set{
		Names: v.FS, Queue: p.Journal, Client: p.Client, Calls: p.Calls, Table: p.Locks, Off: !opts.UseLocks, Logger: p.Logger,
	}
	v.Checkouts.Follow(events)

	v.readAhead = readahead.New(v.Guesses(), events, p.Calls, p.Content.Cache, prefetch.Options{
		FileRefresh: opts.FileRefresh, DirRefresh: opts.DirRefresh, Connections: opts.MaxConns, CacheSize: opts.CacheSize,
	})
	v.readAhead.Off.Store(opts.NoPrefetch)

	v.Changes = changes.New(p.Calls.Context(), v.Survey(interval), p.Client, interval, &p.Calls.Tasks)
	events.Changed.Subscribe(v.Changes.Touch)

	v.Pins = pins.Start(pinned, events, pins.Options{
		Names: v.Survey(interval), Calls: p.Calls, Store: p.Content.Cache, Listings: p.StoredListings, Finder: v.Changes,
		CacheDir: opts.CacheDir, Interval: interval, Backlog: p.Journal.Backlog().Changes > 0, Logger: p.Logger,
	})
}

func openParts(client *davclient.Client, opts Options) (p vfs.Parts, pinned *pins.List, err error) {
	p = vfs.Parts{Client: client, Logger: opts.Logger, Rules: &owners.Rules{
		UID: opts.UID, GID: opts.GID, FileMode: opts.FileMode, DirMode: opts.DirMode,
		AllowOther: opts.AllowOther, StoreOwners: opts.StoreOwners, FolderGroups: opts.FolderGroups,
	}}
	if p.Journal, err = journal.OpenOn(disk.OrLocal(opts.Disk), opts.StateDir, opts.Identity, p.Logger); err != nil {
		return p, nil, err
	}
	if p.Owners, err = owners.Open(cmp.Or(opts.OwnersFile, filepath.Join(opts.StateDir, "owners")), p.Logger); err != nil {
		return p, nil, errors.Join(err, p.Journal.Close())
	}
	var store *cache.Store
	if pinned, err = pins.Load(opts.StateDir); err == nil {
		store, err = cache.OpenPinnedStore(filepath.Join(opts.CacheDir, "files"), opts.CacheSize, pinned.Paths())
	}
	if err == nil {
		p.Listings, err = cache.NewListings(listingBudget)
	}
	if err != nil {
		p.Owners.Close()
		return p, nil, errors.Join(err, p.Journal.Close())
	}
	p.StoredListings = listingdb.Open(listingdb.Options{
		File: filepath.Join(opts.CacheDir, "listings-1.db"), Identity: opts.Identity,
		Limit: opts.CacheSize / listingShare, OnUse: store.Reserve, Logger: p.Logger, OnPanic: opts.OnPanic,
	})
	p.SaveTimes = savetimes.Open(filepath.Join(opts.CacheDir, "save-times"))
	p.Calls = call.NewRunner(client, p.Journal, opts.OnPanic)
	p.Calls.ReadOnly.Store(opts.ReadOnly)
	p.Calls.Writeback.Store(opts.Writeback)
	p.Content = &content.Store{
		Cache: store, Journal: p.Journal, Client: client, Calls: p.Calls, ShedListings: p.StoredListings.Shed, StateDir: opts.StateDir, Logger: p.Logger,
	}
	p.Calls.KeepRoom = p.Content.KeepRoom
	owner := fmt.Sprintf("%s (davfs %s)", cmp.Or(opts.LockOwner, defaultOwner()), p.Journal.Instance())
	p.Locks = locks.NewTable(client, locks.Options{Owner: owner, Timeout: opts.LockTimeout, Record: p.Journal.RecordLock, Logger: p.Logger})
	return p, pinned, nil
}

func defaultOwner() string {
	host, _ := os.Hostname()
	if name := account.OwnName(); name != "" {
		return name + "@" + host
	}
	return host
}

// Switches are the options that Remount changes.
type Switches struct{ ReadOnly, Writeback, NoPrefetch bool }

// Remount changes all of the options, or none. Changes that are queued are still delivered.
func (v *Volume) Remount(ctx context.Context, to Switches) error {
	if !to.ReadOnly {
		v.parts.Calls.ReadOnly.Store(false)
	} else if err := v.RefuseChanges(ctx); err != nil {
		return err
	}
	v.parts.Calls.Writeback.Store(to.Writeback)
	v.readAhead.Off.Store(to.NoPrefetch)
	return nil
}

// GuardFor returns a guard for a user other than root, and whether the mount is meant for her.
func (v *Volume) GuardFor(user owners.User) (access.Guard, bool) {
	p := v.parts
	g := access.Guard{
		Names: v.FS, Journal: p.Journal, Owners: p.Owners, Rules: p.Rules, User: user, Member: p.Rules.Member(user.UID), Team: p.Rules.OpenToOthers(),
	}
	return g, p.Rules.AllowOther && (g.Member == 0 || g.Enters())
}
