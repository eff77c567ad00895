package vfs

import (
	"cmp"
	"math"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/listingdb"
)

// restore shows the changes that an earlier mount left queued, as if they had just been made here.
// It is called with mu, before delivery starts.
func (fs *FS) restore() {
	nodes, known := map[uint64]*Node{}, rememberedFolders{}
	for _, r := range fs.journal.Restored() {
		n := nodes[r.File]
		if n == nil || !n.isCurrent() {
			n = fs.restoreNode(r, known)
			nodes[r.File] = n
		}
		fs.restoreChange(n, r, known)
	}
}

func (fs *FS) restoreChange(n *Node, r journal.Restored, known rememberedFolders) {
	attach := func(c journal.Change) (*journal.Entry, error) {
		fs.journal.Attach(r.Entry, c.Done)
		return r.Entry, nil
	}
	before := n.overrides()
	if r.Meta.User != nil || r.Meta.Group != nil {
		n.place.owner = new(n.storedOwner(n.meta()).With(r.Meta))
	}
	if r.Meta.Mode != nil {
		n.place.mode = &r.Meta.Mode.Bits
	}
	// attach cannot fail, so none of these can.
	switch r.Op {
	case journal.Put:
		if n.kind == syscall.S_IFLNK {
			_, _ = fs.submitLink(attach, n, journal.Change{Blob: r.Blob, Meta: r.Meta})
			break
		}
		f := fileOf(n)
		fs.discard(f.markDirty(r.Blob))
		n.mtime, f.change, f.gaps = r.Made, r.Meta, nil
		if r.Refusal != nil {
			f.addGap(ranges.Range{End: math.MaxInt64}, r.Refusal)
		}
		_, _ = fs.submitSave(attach, n, journal.Change{})
	case journal.Props:
		_, _ = fs.submitProps(attach, n, journal.Change{Meta: r.Meta}, before)
	case journal.Remove:
		_, _ = fs.changeNames(attach, journal.Change{}, &nameChange{node: n})
	case journal.Move:
		to := fs.restorePath(r.Path, known)
		_, _ = fs.changeNames(attach, journal.Change{}, &nameChange{node: n, to: to, replaced: to.dir.child(to.name)})
	default:
		_, _ = fs.submit(attach, n, journal.Change{}, nil)
	}
	if r.Meta.ModTime != nil {
		n.mtime = r.Meta.ModTime.Time()
	}
}

// restoreNode makes the node that a change is the first to mention, as it was before that change.
func (fs *FS) restoreNode(r journal.Restored, known rememberedFolders) *Node {
	path, base := r.Path, r.Target
	if r.Op == journal.Move {
		path, base = r.From, r.Source
	}
	res := base.Version
	if base.File != r.File {
		res = nil // that is the file which it replaces
	}
	var n *Node
	if r.Dir && r.Op != journal.Mkdir {
		n = fs.restoreFolder(path, known)
	} else {
		at := fs.restorePath(path, known)
		kind := fs.kindOf(cmp.Or(res, &davclient.Resource{Dir: r.Dir}))
		if r.Meta.Link != "" {
			kind = syscall.S_IFLNK
		}
		n = fs.addChild(at.dir, at.name, kind)
	}
	if res != nil {
		n.res, n.onServer, n.placeholder, n.mtime = *res, true, base.Placeholder, time.Time{}
	}
	if n.pending == 0 {
		n.id = r.File
	}
	if r.Op == journal.Mkdir || r.TakesName {
		n.takeovers = append(n.takeovers, takeover{at: n.dirName()})
	}
	return n
}

func (fs *FS) restorePath(path string, known rememberedFolders) dirName {
	dir, name := davpath.Split(path)
	return dirName{fs.restoreFolder(dir, known), name}
}

// restoreFolder takes the journal's word that a folder exists. That is old news, which serves only
// while the server is away.
func (fs *FS) restoreFolder(path string, known rememberedFolders) *Node {
	if path == "" {
		return fs.root
	}
	at := fs.restorePath(path, known)
	n := at.dir.child(at.name)
	if n == nil || n.folder == nil {
		n = fs.addChild(at.dir, at.name, syscall.S_IFDIR)
		n.onServer, n.checked = true, time.Unix(0, 0)
		if res := known.find(fs.remembered, at.dir.path(), at.name); res != nil {
			n.res, n.mtime = *res, time.Time{}
		} else {
			n.modeUnknown = true
		}
	}
	return n
}

// rememberedFolders has the subfolders in each listing that has been read from the disk.
type rememberedFolders map[string]map[string]*davclient.Resource

func (known rememberedFolders) find(db *listingdb.DB, dir, name string) *davclient.Resource {
	if known[dir] == nil {
		known[dir] = map[string]*davclient.Resource{}
		members, _ := db.Get(dir)
		for _, member := range members {
			if member.Dir {
				known[dir][member.Name] = &member
			}
		}
	}
	return known[dir][name]
}
