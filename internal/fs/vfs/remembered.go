package vfs

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/fs/listingdb"
)

// The listings on disk say what the server had. They go by the paths that the mount shows, as cached
// content does, and the journal's queue is laid over them as over any listing.

// listingShare is the part of the cache's size that listings may take.
const listingShare = 4

// beforeThisMount dates what comes from the disk, so that it serves only while the server is away.
func beforeThisMount() time.Time { return time.Unix(1, 0) }

func (fs *FS) openRemembered() *listingdb.DB {
	return listingdb.Open(listingdb.Options{
		File: filepath.Join(fs.opts.CacheDir, "listings-1.db"), Identity: fs.opts.Identity,
		Limit: fs.opts.CacheSize / listingShare, OnUse: fs.store.Reserve, Logger: fs.logger, OnPanic: fs.opts.OnPanic,
	})
}

// rememberListing stores a listing, and the facts that it does not cover. It is called with mu.
func (fs *FS) rememberListing(dir *Node, listing *cache.Listing) {
	if !dir.isCurrent() {
		return
	}
	fs.remembered.Put(dir.path(), listing)
	for name := range dir.folder.facts {
		fs.rememberName(dirName{dir, name})
	}
}

// rememberName stores the fact about a name, if the server has confirmed it. It is called with mu.
func (fs *FS) rememberName(at dirName) {
	if at.dir == nil || !at.dir.isCurrent() {
		return
	}
	switch f := at.dir.folder.facts[at.name]; {
	case f == nil || f.pending:
	case f.place == nil:
		fs.remembered.Set(at.dir.path(), at.name, nil)
	case f.node() != nil && !f.node().isNew() && f.node().renames == 0:
		res := f.node().res
		res.Name = at.name
		fs.remembered.Set(at.dir.path(), at.name, &res)
	}
}

// awaitFolder is await for a request about dir's members. Unless the caller knows something to fall
// back on, it looks for that on the disk once the server is away.
func (fs *FS) awaitFolder(ctx context.Context, f *flight, dir *Node, known bool, s search) error {
	err := fs.await(ctx, f, true)
	if !errors.Is(err, errAway) || known {
		return err
	}
	// Another caller may have loaded it first, so the first look is always worth a second try.
	if fs.loadListing(dir) || !s.anyAge && get(fs, func() bool { return fs.listings.Get(dir.id) != nil }) {
		return errAway
	}
	return fs.await(ctx, f, false)
}

// loadIfAway spares a request that is bound to fail.
func (fs *FS) loadIfAway(dir *Node) {
	if fs.away() {
		fs.loadListing(dir)
	}
}

// loadListing brings what the disk has of a folder into memory, and reports whether that is news.
func (fs *FS) loadListing(dir *Node) bool {
	fs.mu.Lock()
	if !dir.onServer || fs.listings.Get(dir.id) != nil {
		fs.mu.Unlock()
		return false
	}
	path := dir.path()
	fs.mu.Unlock()
	members, whole := fs.remembered.Get(path)
	listing := cache.NewListing(beforeThisMount(), members)

	fs.mu.Lock()
	defer fs.mu.Unlock()
	if dir.path() != path || fs.listings.Get(dir.id) != nil {
		return true
	}
	if whole {
		fs.listings.Put(dir.id, listing)
		return true
	}
	// The folder could not be listed, and these were asked about one by one.
	before := len(dir.folder.facts)
	for _, m := range listing.Members {
		if dir.folder.facts[m.Name] == nil {
			fs.learn(dir, m.Name, m.Resource, beforeThisMount())
		}
	}
	return len(dir.folder.facts) > before
}
