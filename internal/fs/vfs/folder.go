package vfs

import (
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/call"
)

// folder is what a Node that is a folder has besides. Its members are one listing, which never
// changes, and the updates laid over it.
type folder struct {
	children *weakmap.Map[string, dentry]
	// updates are what we know of single names that the cached listing may not.
	updates map[string]*update
	// staleBefore voids what was learned before it.
	staleBefore time.Time
	// listing is the latest request for one.
	listing *call.Shared
	// stats counts the names asked about one by one since the last listing.
	stats int
	// partial means that the server will not list all of it, so its names are asked about one by one.
	partial bool
	// etag is the folder's own, as the listing made at etagTime gave it.
	etag     string
	etagTime time.Time
}

// dirName is a name in a folder.
type dirName struct {
	dir  *Node
	name string
}

func (n *Node) dirName() dirName { return dirName{n.dentry.parent, n.dentry.name} }

func (d dirName) path() string { return davpath.Join(d.dir.path(), d.name) }

// update says that a name leads to a dentry or, if that is nil, to nothing.
type update struct {
	dentry *dentry
	at     time.Time
	// pending means that the server has yet to remove the name.
	pending bool
}

// node is what the name leads to. It is nil also if that has been marked stale.
func (u *update) node() *Node {
	if u.dentry == nil {
		return nil
	}
	return u.dentry.current
}

func (u *update) ahead() bool { return u.node() != nil && u.node().ahead() }

// outranks reports whether the update is to be believed over a listing made at that time.
func (u *update) outranks(listed time.Time) bool {
	return u.pending || !listed.After(u.at) || u.ahead()
}

// child returns the node that a name is known to lead to, or nil.
func (n *Node) child(name string) *Node {
	if d := n.folder.children.Get(name); d != nil {
		return d.current
	}
	return nil
}

func (n *Node) update(name string, d *dentry, at time.Time) *update {
	if n.folder.updates == nil {
		n.folder.updates = map[string]*update{}
	}
	u := &update{dentry: d, at: at}
	n.folder.updates[name] = u
	n.epoch.Add(1)
	return u
}

func (n *Node) expire() {
	n.folder.staleBefore = time.Now()
	n.epoch.Add(1)
}

func (d *dentry) inTree() bool { return d.parent.folder.children.Get(d.name) == d }

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
