package vfs

import (
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/room"
)

// Everything in this file is called with FS.mu.

// folder is what a Node that is a folder has besides.
type folder struct {
	children *weakmap.Map[string, place]
	// facts are what we know of single names that the cached listing may not.
	facts map[string]*fact
	// staleBefore voids what was learned before it.
	staleBefore time.Time
	flight      *flight
	// probes counts the names asked about one by one since the last listing.
	probes int
	// partial means that the server will not list all of it, so its names are asked about one by one.
	partial bool
	tag     folderTag
	quota   atomic.Pointer[room.Reading]
}

// dirName is a name in a folder.
type dirName struct {
	dir  *Node
	name string
}

func (n *Node) dirName() dirName { return dirName{n.place.parent, n.place.name} }

func (d dirName) path() string { return davpath.Join(d.dir.path(), d.name) }

// fact says that a name leads to a place or, if that is nil, to nothing.
type fact struct {
	place *place
	at    time.Time
	// pending means that the server has yet to remove the name.
	pending bool
}

// node is what the name leads to. It is nil also if the place's node has been marked stale.
func (f *fact) node() *Node {
	if f.place == nil {
		return nil
	}
	return f.place.current
}

func (f *fact) owned() bool { return f.node() != nil && f.node().owned() }

// outranks reports whether the fact is to be believed over a listing made at that time.
func (f *fact) outranks(listed time.Time) bool { return f.pending || !listed.After(f.at) || f.owned() }

// child returns the node that a name is known to lead to, or nil.
func (n *Node) child(name string) *Node {
	if p := n.folder.children.Get(name); p != nil {
		return p.current
	}
	return nil
}

func (n *Node) setFact(name string, p *place, at time.Time) *fact {
	if n.folder.facts == nil {
		n.folder.facts = map[string]*fact{}
	}
	f := &fact{place: p, at: at}
	n.folder.facts[name] = f
	n.epoch++
	return f
}

// unlisted reports whether the server leaves the name out of listings.
func (fs *FS) unlisted(name string) bool {
	return strings.HasPrefix(name, ".") && fs.client.Capabilities().HidesDotfiles
}

// resolve answers from memory what a name leads to, and as of when. That time is zero if it cannot.
func (fs *FS) resolve(dir *Node, name string, listing *cache.Listing) (*Node, time.Time) {
	if n := dir.child(name); n != nil && n.owned() {
		return n, time.Now()
	}
	f := dir.folder.facts[name]
	listed := listing != nil && !fs.unlisted(name)
	switch {
	case f == nil && !dir.onServer, f != nil && f.pending:
		return nil, time.Now()
	// Offline even a name that listings leave out goes by them, or editors could not make their hidden files.
	case f == nil && listing != nil && (listed || fs.away()), f != nil && listed && !f.outranks(listing.Time):
		return fs.reconcile(dir, name, listing.Find(name), listing.Time)
	case f == nil:
	case f.place == nil && !dir.onServer:
		return nil, time.Now()
	case f.place == nil:
		return nil, f.at
	case f.node() != nil:
		return f.node(), f.node().checked
	}
	return nil, time.Time{}
}

// learn applies the server's answer about one name, which is nil if it does not exist.
func (fs *FS) learn(dir *Node, name string, res *davclient.Resource, at time.Time) {
	if f := dir.folder.facts[name]; f != nil && f.outranks(at) {
		return
	}
	if n, _ := fs.reconcile(dir, name, res, at); n != nil {
		dir.setFact(name, n.place, at)
	} else {
		dir.setFact(name, nil, at)
	}
	fs.rememberName(dirName{dir, name})
}

// reconcile brings a name into line with what the server had there at some time.
func (fs *FS) reconcile(dir *Node, name string, res *davclient.Resource, at time.Time) (*Node, time.Time) {
	p := dir.folder.children.Get(name)
	if p != nil && p.current != nil {
		n := p.current
		if n.owned() {
			return n, time.Now()
		}
		if !at.After(n.checked) {
			return n, n.checked
		}
		if res != nil && fs.kindOf(res) == n.kind {
			return fs.observe(n, *res, at), at
		}
		fs.forgetAttrs(n)
		fs.owners.Forget(dirName{dir, name}.path(), n.checked)
		fs.detach(p)
		p = nil
	}
	if res == nil {
		if p != nil {
			fs.detach(p)
		}
		return nil, at
	}
	if p == nil {
		p = fs.attach(dir, name)
	}
	n := fs.newNode(p, fs.kindOf(res))
	n.res, n.checked, n.onServer = *res, at, true
	return n, at
}

// observe updates a node from the server, and returns the node that its name now leads to.
func (fs *FS) observe(n *Node, res davclient.Resource, at time.Time) *Node {
	if n.kind == syscall.S_IFREG && n.hasHandle(func(h *Handle) bool { return !h.reserved }) && n.contentDiffers(res) {
		old := n
		n = fs.newNode(old.place, old.kind)
		n.res, n.mtime, n.onServer = old.res, old.mtime, true
	}
	fs.adopt(n, res, at)
	return n
}

// contentDiffers reports whether res is to count as another version than the node's. An unsettled
// one may be, but an open file gives it up only on proof.
func (n *Node) contentDiffers(res davclient.Resource) bool {
	mayDiffer := n.res.Unsettled && !n.isOpen() && !n.writeLocked()
	return res.Version() != n.res.Version() || res.Size != n.res.Size || n.match == differs || mayDiffer
}

// setVersion makes res the node's, unless that is unsettled and counts as the same. Then only the
// properties are taken: the client compares content by what was read through the node's own value.
func (n *Node) setVersion(res davclient.Resource) {
	if !n.res.Unsettled || n.contentDiffers(res) {
		n.res, n.match, n.revived = res, matches, ""
		return
	}
	n.res.Meta, n.res.Executable, n.res.ReadOnly = res.Meta, res.Executable, res.ReadOnly
	if !n.writeLocked() {
		n.match = unchecked
	}
}

// adopt makes res the node's version.
func (fs *FS) adopt(n *Node, res davclient.Resource, at time.Time) {
	if res.Meta != n.res.Meta || res.Executable != n.res.Executable {
		n.place.mode, n.place.owner, n.mtime = nil, nil, time.Time{}
	}
	modified := res.Version() != n.res.Version()
	if n.folder != nil {
		modified = !res.ModTime.Equal(n.res.ModTime)
	}
	if modified {
		n.mtime = time.Time{}
	}
	if n.folder == nil && n.contentDiffers(res) {
		n.epoch++
	}
	n.setVersion(res)
	n.checked, n.onServer, n.placeholder, n.saves, n.modeUnknown = at, true, false, n.place.saves, false
	if n.file != nil {
		fs.followVersion(n)
	}
}

// attach makes a new place under a name.
func (fs *FS) attach(dir *Node, name string) *place {
	if old := dir.folder.children.Get(name); old != nil {
		fs.detach(old)
	}
	p := &place{parent: dir, name: name, ino: fs.inodeFor(dir, name)}
	dir.folder.children.Set(name, p)
	if fs.opts.Inode32 {
		fs.displaced.Set(p.ino, p) // so few bits do not keep names apart by chance
	}
	return p
}

func (p *place) inTree() bool { return p.parent.folder.children.Get(p.name) == p }

// detach takes a place out of the tree. Its descriptors keep it.
func (fs *FS) detach(p *place) {
	if d := p.parent.folder; p.inTree() {
		d.children.Remove(p.name)
		if f := d.facts[p.name]; f != nil && f.place == p {
			delete(d.facts, p.name)
		}
	}
	p.current = nil
	fs.displaced.Set(p.ino, p)
	delete(fs.unstored, p)
}

// markStale gives up our idea of what n's name leads to. The next lookup asks the server, and
// descriptors keep n.
func (fs *FS) markStale(n *Node) {
	p := n.place
	if !n.isCurrent() || p.parent == nil {
		return
	}
	p.current = nil
	fs.forgetAttrs(n)
	if !n.onServer || n.folder != nil {
		fs.detach(p)
	}
	fs.invalidateName(p.parent, p.name)
}

// invalidateName makes the next use of a name ask the server.
func (fs *FS) invalidateName(dir *Node, name string) {
	if f := dir.folder.facts[name]; f != nil && !f.pending && f.node() == nil {
		delete(dir.folder.facts, name)
	}
	dir.expire()
	fs.forgetAttrs(dir)
	fs.forgetAttrs(dir.child(name))
}

func (n *Node) expire() {
	n.folder.staleBefore = time.Now()
	n.epoch++
}

// install makes a listing the folder's own, and drops the facts that it covers.
func (fs *FS) install(dir *Node, listing *cache.Listing) {
	old := fs.listings.Get(dir.id)
	if old != nil && old.Time.After(listing.Time) {
		return
	}
	fs.listings.Put(dir.id, listing)
	dir.folder.probes = 0
	dir.epoch++
	for name, f := range dir.folder.facts {
		hidden := f.place != nil && fs.unlisted(name)
		if !hidden && !f.outranks(listing.Time) {
			delete(dir.folder.facts, name)
		}
	}
	fs.forgetOwners(dir, old, listing)
	fs.rememberListing(dir, listing)
}
