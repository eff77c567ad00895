package vfs

import (
	"context"
	"io"
	"strings"
	"syscall"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
)

// Guesses fills the caches with what programs may ask for next. A guess is checked as any other answer
// is, so it can be wasted but never wrong. Its methods are called during an event, or within Locked.
//
// Those that start a guess return nil if it is needless. Otherwise they return the wait for it, which
// gives it up if its context ends.
type Guesses struct {
	tree     *tree
	resolver *resolver
}

// Guesses returns the means to guess.
func (fs *FS) Guesses() Guesses { return Guesses{fs.tree, fs.resolver} }

// Locked runs do as an event's subscriber is run.
func (g Guesses) Locked(do func()) { g.tree.locked(do) }

// Folder returns the cached listing and the inode number of a folder, if the mount has met it.
func (g Guesses) Folder(path string) (*cache.Listing, uint64) {
	if n := g.folderAt(path, false); n != nil {
		return g.tree.listings.Get(n.id), n.dentry.ino
	}
	return nil, 0
}

// folderAt returns the folder that a path is known to lead to, or nil. With fromListings, it makes
// the nodes that only a listing has so far, and wants one that the server has.
func (g Guesses) folderAt(path string, fromListings bool) *Node {
	dir := g.tree.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		n := dir.child(name)
		if n == nil && fromListings {
			n, _ = g.tree.resolve(dir, name)
		}
		if n == nil || !n.IsDir() {
			return nil
		}
		dir = n
	}
	if fromListings && !dir.onServer() {
		return nil
	}
	return dir
}

// List starts the listing of a folder.
func (g Guesses) List(path string) (wait func(context.Context)) {
	dir := g.folderAt(path, true)
	if dir == nil || dir.folder.partial {
		return nil
	}
	g.tree.unbound.add(dir)
	return g.resolver.startListing(dir, dir.folder.staleBefore, true).Outlast
}

// Check starts to ask after one name.
func (g Guesses) Check(path string) (wait func(context.Context)) {
	parent, name := davpath.Split(path)
	if dir := g.folderAt(parent, true); dir != nil {
		return g.resolver.startStat(dirName{dir, name}, true, true).Outlast
	}
	return nil
}

// Fetch starts the download of a file's first bytes, in parts of that size.
func (g Guesses) Fetch(path string, length, part int64) (wait func(context.Context)) {
	r := g.resolver
	parent, name := davpath.Split(path)
	dir := g.folderAt(parent, true)
	if dir == nil {
		return nil
	}
	listing := g.tree.listings.Get(dir.id)
	if listing == nil || listing.Find(name) == nil {
		return nil
	}
	res, n, u := *listing.Find(name), dir.child(name), dir.folder.updates[name]
	// What this mount knows of the name since the listing must keep its place in the cache.
	superseded := u != nil && u.node() == nil || n != nil && (n.ahead() || n.compare(res) == version.Different && n.checked.After(listing.Time))
	inUse := n != nil && n.file != nil
	if superseded || inUse || res.Unsettled || g.tree.kindOf(&res) != syscall.S_IFREG {
		return nil
	}
	cached := r.content.Cache.Open(path, remote.VersionOf(res).Key(), res.Size)
	fetch := func(ctx context.Context, off, length int64, w io.Writer) error {
		defer r.calls.Tasks.OnPanic.Catch()
		return r.calls.Request(ctx, func(ctx context.Context) error { return r.content.Download(ctx, path, res, off, length, w) })
	}
	if r.client.Capabilities().IgnoresRanges {
		part = length
	}
	for off := int64(0); off < length; off += part {
		cached.Prefetch(off, min(part, length-off), fetch)
	}
	return func(ctx context.Context) {
		cached.Wait(ctx)
		cached.Close()
	}
}
