package vfs

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/fs/call"
)

// Dir is a folder's members at the time it was opened.
type Dir struct {
	tree    *tree
	node    *Node
	listing *cache.Listing
	members []cache.Member
	// Epoch is the folder's when the members were taken.
	Epoch uint64
}

// DirEntry is one member. Position is where reading resumes after it.
type DirEntry struct {
	Name     string
	Position uint64
	Ino      uint64
	Kind     uint32
}

// OpenDir lists a folder, with this mount's own changes laid over the server's listing.
func (fs *FS) OpenDir(ctx context.Context, n *Node) (*Dir, error) {
	start := time.Now()
	dir, err := fs.resolver.readDir(ctx, n, fs.settings.DirRefresh)
	if err == nil {
		fs.tree.locked(func() {
			fs.tree.events.Opened.publish(Opening{Subject: Subject{n}, Waited: dir.listing.Time.After(start)})
		})
	}
	return dir, err
}

// SyncDir waits for the changes to a folder's names.
func (fs *FS) SyncDir(ctx context.Context, n *Node) error { return fs.queue.syncDir(ctx, n) }

func (r *resolver) readDir(ctx context.Context, n *Node, maxAge time.Duration) (*Dir, error) {
	s := search{start: time.Now(), maxAge: maxAge}
	r.loadIfAway(n)
	for {
		dir, request, err := r.recallDir(n, s)
		if request == nil {
			return dir, err
		}
		err = r.awaitFolder(ctx, request, n, dir.listing != nil, s)
		s.anyAge = errors.Is(err, call.ErrAway)
		if err != nil && !s.anyAge {
			return nil, err
		}
	}
}

// recallDir answers from memory or, if that will not do, returns a request to wait for.
func (r *resolver) recallDir(n *Node, s search) (*Dir, *call.Shared, error) {
	t := r.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	if !n.isCurrent() {
		return nil, nil, n.goneError()
	}
	dir := &Dir{tree: t, node: n, listing: &cache.Listing{}, Epoch: n.epoch.Load()}
	if n.onServer() {
		dir.listing = t.listings.Get(n.id)
		since := latest(s.start.Add(-s.maxAge), n.folder.staleBefore)
		tooOld := dir.listing != nil && dir.listing.Time.Before(since) && dir.listing.Time.Before(s.start) && !s.anyAge && !r.calls.Away()
		if dir.listing == nil || tooOld {
			return dir, r.startListing(n, since, false), nil
		}
	}
	dir.members = t.members(n, dir.listing)
	return dir, nil, nil
}

// Seek returns the index of the first member after a position.
func (d *Dir) Seek(position uint64) int {
	index, _ := slices.BinarySearchFunc(d.members, position+1, func(m cache.Member, position uint64) int {
		return cmp.Compare(m.Position, position)
	})
	return index
}

// At returns the member at an index, or false past the end.
func (d *Dir) At(index int) (DirEntry, bool) {
	if index >= len(d.members) {
		return DirEntry{}, false
	}
	m := d.members[index]
	d.tree.mu.Lock()
	defer d.tree.mu.Unlock()
	entry := DirEntry{Name: m.Name, Position: m.Position, Kind: d.tree.kindOf(m.Resource)}
	if known := d.node.folder.children.Get(m.Name); known != nil {
		entry.Ino = known.ino
	} else {
		entry.Ino = d.tree.inodeFor(d.node, m.Name)
	}
	return entry, true
}

// Inodes returns the inode numbers of the folder and of its parent.
func (d *Dir) Inodes() (self, parent uint64) {
	d.tree.mu.Lock()
	defer d.tree.mu.Unlock()
	return d.node.dentry.ino, cmp.Or(d.node.dentry.parent, d.node).dentry.ino
}

// Lookup describes a member without a request.
func (d *Dir) Lookup(name string) (Entry, error) {
	t := d.tree
	return t.describe(func() (Entry, error) {
		// Updates are dropped when a newer listing comes, so ours is good only until then.
		listing := d.listing
		if d.node.epoch.Load() != d.Epoch {
			listing = t.listings.Get(d.node.id)
		}
		n, asOf := t.resolveIn(d.node, name, listing)
		if n == nil {
			return Entry{}, syscall.ENOENT
		}
		return t.entry(d.node, n, asOf), nil
	})
}
