package vfs

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
)

// Dir is a folder's members at the time it was opened.
type Dir struct {
	fs      *FS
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
	dir, err := fs.snapshot(ctx, n, fs.opts.DirRefresh)
	if err == nil {
		fs.locked(func() { fs.noteOpenedDir(n, dir.listing.Time.After(start)) })
	}
	return dir, err
}

func (fs *FS) snapshot(ctx context.Context, n *Node, maxAge time.Duration) (*Dir, error) {
	s := search{start: time.Now(), maxAge: maxAge}
	fs.loadIfAway(n)
	for {
		dir, f, err := fs.recallDir(n, s)
		if f == nil {
			return dir, err
		}
		err = fs.awaitFolder(ctx, f, n, dir.listing != nil, s)
		s.anyAge = errors.Is(err, errAway)
		if err != nil && !s.anyAge {
			return nil, err
		}
	}
}

// recallDir answers from memory or, if that will not do, returns a request to wait for.
func (fs *FS) recallDir(n *Node, s search) (*Dir, *flight, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if !n.isCurrent() {
		return nil, nil, n.goneError()
	}
	dir := &Dir{fs: fs, node: n, listing: &cache.Listing{}, Epoch: n.epoch}
	if n.onServer {
		dir.listing = fs.listings.Get(n.id)
		since := latest(s.start.Add(-s.maxAge), n.folder.staleBefore)
		tooOld := dir.listing != nil && dir.listing.Time.Before(since) && dir.listing.Time.Before(s.start) && !s.anyAge && !fs.away()
		if dir.listing == nil || tooOld {
			return dir, fs.listFlight(n, since, false), nil
		}
	}
	dir.members = fs.members(n, dir.listing)
	return dir, nil, nil
}

// members is called with mu.
func (fs *FS) members(dir *Node, listing *cache.Listing) []cache.Member {
	overridden := map[string]bool{}
	var added []cache.Member
	for name, f := range dir.folder.facts {
		void := f.place != nil && f.node() == nil
		covered := !f.outranks(listing.Time) && !fs.unlisted(name)
		if covered || void {
			continue
		}
		overridden[name] = true
		if f.place != nil {
			res := f.place.current.res
			res.Name = name
			added = append(added, cache.Member{Position: cache.Position(name), Resource: &res})
		}
	}
	if len(overridden) == 0 {
		return listing.Members
	}
	members := slices.DeleteFunc(slices.Clone(listing.Members), func(m cache.Member) bool { return overridden[m.Name] })
	members = append(members, added...)
	slices.SortFunc(members, func(a, b cache.Member) int { return cmp.Compare(a.Position, b.Position) })
	return members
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
	d.fs.mu.Lock()
	defer d.fs.mu.Unlock()
	entry := DirEntry{Name: m.Name, Position: m.Position, Kind: d.fs.kindOf(m.Resource)}
	if p := d.node.folder.children.Get(m.Name); p != nil {
		entry.Ino = p.ino
	} else {
		entry.Ino = d.fs.inodeFor(d.node, m.Name)
	}
	return entry, true
}

// Inodes returns the inode numbers of the folder and of its parent.
func (d *Dir) Inodes() (self, parent uint64) {
	d.fs.mu.Lock()
	defer d.fs.mu.Unlock()
	p := d.node.place
	return p.ino, cmp.Or(p.parent, d.node).place.ino
}

// Lookup describes a member without a request.
func (d *Dir) Lookup(name string) (Entry, error) {
	return d.fs.describe(func() (Entry, error) { return d.entry(name) })
}

// entry is called with mu.
func (d *Dir) entry(name string) (Entry, error) {
	fs := d.fs
	// Facts are dropped when a newer listing comes, so ours is good only until then.
	listing := d.listing
	if d.node.epoch != d.Epoch {
		listing = fs.listings.Get(d.node.id)
	}
	n, asOf := fs.resolve(d.node, name, listing)
	if n == nil {
		return Entry{}, syscall.ENOENT
	}
	return fs.entry(d.node, n, asOf), nil
}

// SyncDir waits for the changes to a folder's names.
func (fs *FS) SyncDir(ctx context.Context, n *Node) error {
	return fs.deliverOrFlush(ctx, func(ctx context.Context) error {
		return fs.call(func() error { return fs.journal.SyncFolder(ctx, get(fs, n.path)) })
	}, func() error { return nil })
}

// requireEmpty fails for a folder that this mount knows to have members. The journal asks the
// server before it acts; a caller that will not wait for that gets the answer of a fresh listing.
func (fs *FS) requireEmpty(ctx context.Context, n *Node) error {
	if !fs.waits(ctx) {
		dir, err := fs.snapshot(ctx, n, fs.opts.FileRefresh)
		if errors.Is(err, davclient.ErrNotFound) {
			return syscall.ESTALE
		}
		hasMembers := err == nil && len(dir.members) > 0
		if hasMembers || errors.Is(err, davclient.ErrPartialListing) {
			return syscall.ENOTEMPTY
		}
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for name, f := range n.folder.facts {
		unlistedMember := f.node() != nil && fs.unlisted(name)
		if f.owned() || unlistedMember {
			return syscall.ENOTEMPTY
		}
	}
	return nil
}
