package vfs

import (
	"cmp"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
)

// Restore shows the changes that an earlier mount left queued, as if they had just been made here.
// It comes before delivery starts. What first starts finds the mount only once that is done.
func (fs *FS) Restore(first func()) {
	fs.tree.mu.Lock()
	defer fs.tree.mu.Unlock()
	first()
	nodes, replay := map[uint64]*Node{}, &restorer{fs.tree, fs.queue, fs.files, map[string]map[string]*davclient.Resource{}}
	for _, r := range fs.journal.Restored() {
		n := nodes[r.File]
		if n == nil || !n.isCurrent() {
			n = replay.node(r)
			nodes[r.File] = n
		}
		replay.change(n, r)
	}
}

// restorer replays the journal's queue into the tree.
type restorer struct {
	tree  *tree
	queue *queue
	files *files
	// subfolders has those in each listing that has been read from the disk.
	subfolders map[string]map[string]*davclient.Resource
}

func (x *restorer) change(n *Node, r journal.Restored) {
	attach := func(c journal.Change) (*journal.Entry, error) {
		x.queue.journal.Attach(r.Entry, c.Done)
		return r.Entry, nil
	}
	before := n.overrides()
	if r.Meta.User != nil || r.Meta.Group != nil {
		n.dentry.owner = new(n.storedOwner(n.meta()).With(r.Meta))
	}
	if r.Meta.Mode != nil {
		n.dentry.mode = &r.Meta.Mode.Bits
	}
	// attach cannot fail, so none of these can.
	switch r.Op {
	case journal.Put:
		if n.kind == syscall.S_IFLNK {
			_, _ = x.queue.submitLink(attach, n, journal.Change{Blob: r.Blob, Meta: r.Meta})
			break
		}
		f := x.files.fileOf(n)
		f.UseDraft(r.Blob)
		f.EditMeta(func(change *meta.Change) { *change = r.Meta })
		f.DropGaps(0)
		n.mtime = r.Made
		if r.Refusal != nil {
			f.AddGap(content.ToEnd(0), r.Refusal)
		}
		_, _ = x.queue.submitSave(attach, n, journal.Change{})
	case journal.Props:
		_, _ = x.queue.submitProps(attach, n, journal.Change{Meta: r.Meta}, before)
	case journal.Remove:
		_, _ = x.queue.submitNameChange(attach, journal.Change{}, &nameChange{node: n})
	case journal.Move:
		to := x.dirName(r.Path)
		_, _ = x.queue.submitNameChange(attach, journal.Change{}, &nameChange{node: n, to: to, replaced: to.dir.child(to.name)})
	default:
		_, _ = x.queue.submit(attach, n, journal.Change{}, nil)
	}
	if r.Meta.ModTime != nil {
		n.mtime = r.Meta.ModTime.Time()
	}
}

// node makes the node that a change is the first to mention, as it was before that change.
func (x *restorer) node(r journal.Restored) *Node {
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
		n = x.folder(path)
	} else {
		at := x.dirName(path)
		kind := x.tree.kindOf(cmp.Or(res, &davclient.Resource{Dir: r.Dir}))
		if r.Meta.Link != "" {
			kind = syscall.S_IFLNK
		}
		n = x.tree.addChild(at.dir, at.name, kind)
	}
	if res != nil {
		n.res, n.mtime = *res, time.Time{}
		if n.markStored(); base.Placeholder {
			n.presence = placeholder
		}
	}
	if n.pending == 0 {
		n.id = r.File
	}
	if r.Op == journal.Mkdir || r.TakesName {
		n.takeovers = append(n.takeovers, takeover{n.dirName(), made})
	}
	return n
}

func (x *restorer) dirName(path string) dirName {
	dir, name := davpath.Split(path)
	return dirName{x.folder(dir), name}
}

// folder takes the journal's word that a folder exists. That is old news, which serves only
// while the server is away.
func (x *restorer) folder(path string) *Node {
	if path == "" {
		return x.tree.root
	}
	at := x.dirName(path)
	n := at.dir.child(at.name)
	if n == nil || !n.IsDir() {
		n = x.tree.addChild(at.dir, at.name, syscall.S_IFDIR)
		n.presence, n.checked = assumed, time.Unix(0, 0)
		if res := x.stored(at.dir.path(), at.name); res != nil {
			n.res, n.presence, n.mtime = *res, present, time.Time{}
		}
	}
	return n
}

func (x *restorer) stored(dir, name string) *davclient.Resource {
	if x.subfolders[dir] == nil {
		x.subfolders[dir] = map[string]*davclient.Resource{}
		members, _ := x.tree.stored.Get(dir)
		for _, member := range members {
			if member.Dir {
				x.subfolders[dir][member.Name] = &member
			}
		}
	}
	return x.subfolders[dir][name]
}
