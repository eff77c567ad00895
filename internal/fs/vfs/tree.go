package vfs

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/listingdb"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/savetimes"
)

// tree is what is known of names. It makes no request. Its methods are called with mu, except those
// that take it: locked, get, whenStable, describe and shownAttr.
type tree struct {
	settings  Settings
	client    *davclient.Client
	calls     *call.Runner
	content   *content.Store
	listings  *cache.Listings
	stored    *listingdb.DB
	saveTimes *savetimes.Table
	owners    *ownership
	lastWhole func(path string) cache.Holding
	newID     func() uint64
	events    Events
	root      *Node
	started   time.Time

	// mu guards the rest, and every Node, dentry, folder and openFile.
	mu sync.Mutex
	// displaced holds the inode numbers in use that no longer follow from a name.
	displaced *weakmap.Map[uint64, dentry]
	recent    recentDentries
	unbound   unboundFolders
	// unstored holds the names whose mode or time the server has no room for.
	unstored map[*dentry]struct{}
	open     map[*Node]struct{} // the nodes that have handles
	// lastLock is when a file lock was last taken. Opens after it see all that was saved before it.
	lastLock time.Time
}

func (t *tree) locked(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	do()
}

// get returns what read does with mu.
func get[T any](t *tree, read func() T) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	return read()
}

// whenStable runs do with mu, once no rename or removal is in flight for the nodes or above them,
// so that their paths are those that a new journal entry will meet. A node may be nil.
func (t *tree) whenStable(ctx context.Context, nodes []*Node, do func() error) error {
	for {
		t.mu.Lock()
		moving := moveInFlight(nodes...)
		if moving == nil {
			defer t.mu.Unlock()
			return do()
		}
		t.mu.Unlock()
		select {
		case <-moving:
		case <-ctx.Done():
			return ctx.Err()
		case <-t.calls.Context().Done():
			return journal.ErrClosed
		}
	}
}

func moveInFlight(nodes ...*Node) chan struct{} {
	for _, n := range nodes {
		for ; n != nil; n = n.dentry.parent {
			if n.dentry.moving != nil {
				return n.dentry.moving
			}
		}
	}
	return nil
}

func (t *tree) newNode(d *dentry, kind uint32) *Node {
	n := &Node{id: t.newID(), kind: kind, dentry: d, saves: d.saves}
	n.epoch.Store(1)
	if kind == syscall.S_IFDIR {
		n.folder = &folder{children: &weakmap.Map[string, dentry]{}}
		listings := t.listings
		runtime.AddCleanup(n, func(id uint64) { listings.Put(id, nil) }, n.id) // nothing else can find it
	}
	d.current = n
	return n
}

func (t *tree) kindOf(res *davclient.Resource) uint32 {
	switch {
	case res.Dir:
		return syscall.S_IFDIR
	case t.settings.Symlinks && res.Meta != "" && meta.Of(*res).Link != "":
		return syscall.S_IFLNK
	}
	return syscall.S_IFREG
}

// unlisted reports whether the server leaves the name out of listings.
func (t *tree) unlisted(name string) bool {
	return strings.HasPrefix(name, ".") && t.client.Capabilities().HidesDotfiles
}

// resolve answers from memory what a name leads to, and as of when. That time is zero if it cannot.
func (t *tree) resolve(dir *Node, name string) (*Node, time.Time) {
	return t.resolveIn(dir, name, t.listings.Get(dir.id))
}

func (t *tree) resolveIn(dir *Node, name string, listing *cache.Listing) (*Node, time.Time) {
	if n := dir.child(name); n != nil && n.ahead() {
		return n, time.Now()
	}
	u := dir.folder.updates[name]
	listed := listing != nil && !t.unlisted(name)
	switch {
	case u == nil && !dir.onServer(), u != nil && u.pending:
		return nil, time.Now()
	// Offline even a name that listings leave out goes by them, or editors could not make their hidden files.
	case u == nil && listing != nil && (listed || t.calls.Away()), u != nil && listed && !u.outranks(listing.Time):
		return t.reconcile(dir, name, listing.Find(name), listing.Time)
	case u == nil:
	case u.dentry == nil && !dir.onServer():
		return nil, time.Now()
	case u.dentry == nil:
		return nil, u.at
	case u.node() != nil:
		return u.node(), u.node().checked
	}
	return nil, time.Time{}
}

// learn applies the server's answer about one name, which is nil if it does not exist.
func (t *tree) learn(dir *Node, name string, res *davclient.Resource, at time.Time) {
	if u := dir.folder.updates[name]; u != nil && u.outranks(at) {
		return
	}
	if n, _ := t.reconcile(dir, name, res, at); n != nil {
		dir.update(name, n.dentry, at)
	} else {
		dir.update(name, nil, at)
	}
	t.storeName(dirName{dir, name})
}

// reconcile brings a name into line with what the server had there at some time.
func (t *tree) reconcile(dir *Node, name string, res *davclient.Resource, at time.Time) (*Node, time.Time) {
	d := dir.folder.children.Get(name)
	if d != nil && d.current != nil {
		n := d.current
		if n.ahead() {
			return n, time.Now()
		}
		if !at.After(n.checked) {
			return n, n.checked
		}
		if res != nil && t.kindOf(res) == n.kind {
			return t.observe(n, *res, at), at
		}
		t.forgetAttrs(n)
		t.owners.forget(n)
		t.detach(d)
		d = nil
	}
	if res == nil {
		if d != nil {
			t.detach(d)
		}
		return nil, at
	}
	if d == nil {
		d = t.attach(dir, name)
	}
	n := t.newNode(d, t.kindOf(res))
	n.res, n.checked, n.presence = *res, at, present
	return n, at
}

// observe updates a node from the server, and returns the node that its name now leads to.
func (t *tree) observe(n *Node, res davclient.Resource, at time.Time) *Node {
	if n.kind == syscall.S_IFREG && n.hasHandle(func(h *Handle) bool { return h.use != reserving }) && n.contentDiffers(res) {
		old := n
		n = t.newNode(old.dentry, old.kind)
		n.res, n.mtime, n.presence = old.res, old.ownTime(), present
	}
	t.adopt(n, res, at)
	return n
}

// adopt makes res the node's version.
func (t *tree) adopt(n *Node, res davclient.Resource, at time.Time) {
	if res.Meta != n.res.Meta || res.Executable != n.res.Executable {
		n.dentry.mode, n.dentry.owner = nil, nil
		n.setTime(time.Time{})
	}
	modified := n.compare(res) == version.Different
	if n.IsDir() {
		modified = !res.ModTime.Equal(n.res.ModTime)
	}
	if modified {
		n.setTime(time.Time{})
	}
	if !n.IsDir() && n.contentDiffers(res) {
		n.epoch.Add(1)
	}
	n.setVersion(res)
	n.checked, n.presence, n.saves = at, present, n.dentry.saves
	t.rebase(n)
}

// attach makes a new dentry under a name.
func (t *tree) attach(dir *Node, name string) *dentry {
	if old := dir.folder.children.Get(name); old != nil {
		t.detach(old)
	}
	d := &dentry{parent: dir, name: name, ino: t.inodeFor(dir, name)}
	dir.folder.children.Set(name, d)
	if t.settings.Inode32 {
		t.displaced.Set(d.ino, d) // so few bits do not keep names apart by chance
	}
	return d
}

// addChild shows a new name that is not on the server yet.
func (t *tree) addChild(dir *Node, name string, kind uint32) *Node {
	now := time.Now()
	n := t.newNode(t.attach(dir, name), kind)
	n.res.Dir, n.mtime, n.checked, dir.mtime = n.IsDir(), now, now, now
	dir.update(name, n.dentry, now)
	t.events.Made.publish(Subject{n})
	return n
}

// detach takes a dentry out of the tree. Its descriptors keep it.
func (t *tree) detach(d *dentry) {
	if f := d.parent.folder; d.inTree() {
		f.children.Remove(d.name)
		if u := f.updates[d.name]; u != nil && u.dentry == d {
			delete(f.updates, d.name)
		}
	}
	d.current = nil
	t.displaced.Set(d.ino, d)
	delete(t.unstored, d)
}

// unlink takes a dentry, and all below it, out of the tree for good.
func (t *tree) unlink(d *dentry, how removal) {
	if n := d.current; n != nil && n.IsDir() {
		for _, child := range n.folder.children.Live() {
			t.unlink(child, how)
		}
		t.listings.Put(n.id, nil)
	}
	if d.removal = how; how == byCommand {
		t.forgetAttrs(d.current)
	}
	t.detach(d)
}
