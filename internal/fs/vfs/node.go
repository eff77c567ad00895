package vfs

import (
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/weakmap"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// Node is a folder, a link, or a file in one line of versions. It is one inode to the kernel.
//
// When someone else changes a file that is open here, its descriptors keep their Node, and with it
// their version and their pages, while the name gets a new one.
type Node struct {
	id   uint64
	kind uint32 // S_IFDIR, S_IFREG or S_IFLNK

	place  *place
	kernel Kernel
	// res is the server's state, valid if onServer, as of checked.
	res      davclient.Resource
	checked  time.Time
	onServer bool
	match    match
	// revived, if set, is the cache's key for the content of res; see reviveYoung.
	revived string
	// placeholder means that res is only the empty file that our lock made.
	placeholder bool
	// modeUnknown means that it is a folder that only the journal has told of.
	modeUnknown bool
	// mtime, if set, is shown in place of the server's, so that it stays the same after our own save.
	mtime time.Time
	// epoch advances when the content changes other than through this inode.
	epoch uint64
	// saves is place.saves as of res.
	saves   uint64
	pending int            // journal entries that have not ended
	renames int            // those of them that are renames
	last    *journal.Entry // the latest of them
	folder  *folder
	file    *file // while it is open or has content to deliver
	// takeovers are settled when its next change ends.
	takeovers []takeover
}

// match is whether the server's content is still that of an unsettled version, whose tag, date and size cannot tell.
type match uint8

const (
	matches match = iota
	unchecked
	differs
)

// place is a name in the tree. It follows renames, and is shared by the Nodes of one file.
type place struct {
	parent *Node
	name   string
	ino    uint64
	// current is what the name leads to. It is nil if that must be asked, or the name is gone.
	current *Node
	// unlinked means that this mount removed it, so what is still written to it goes nowhere.
	unlinked bool
	// removedUnseen means that this was done by a command, so the kernel may still have the name.
	removedUnseen bool
	// mode and owner, if set, are shown in place of the stored ones.
	mode  *uint32
	owner *meta.Owner
	// xattrs are the changes to attributes that the server has yet to store, by name.
	xattrs map[string]*meta.Xattr
	// record is what this machine last had for its owner, if anything.
	record *owners.Record
	saves  uint64 // counts this mount's saves
	// moving is open while a rename or removal is under way that is not yet shown.
	moving chan struct{}
	locks  *lockSet
}

// Attr is what stat shows.
type Attr struct {
	Ino      uint64
	Mode     uint32
	Size     int64
	ModTime  time.Time
	Links    uint32
	UID, GID uint32
	// user and group are names that have yet to become those ids.
	user, group string
	// Epoch is that of the content that has this size.
	Epoch uint64
}

// Entry is the answer to a lookup. Its Node is nil for a name that does not exist.
type Entry struct {
	Node *Node
	Attr Attr
	// Valid is how long the answer may be reused.
	Valid time.Duration
	// Grown means that the file has grown under its descriptors, so the kernel's last page of it is short.
	Grown bool
}

// ID is unique among a mount's nodes.
func (n *Node) ID() uint64 { return n.id }

func (fs *FS) newNode(p *place, kind uint32) *Node {
	n := &Node{id: fs.journal.NewFile(), kind: kind, place: p, saves: p.saves, epoch: 1}
	if kind == syscall.S_IFDIR {
		n.folder = &folder{children: &weakmap.Map[string, place]{}}
		listings := fs.listings
		runtime.AddCleanup(n, func(id uint64) { listings.Put(id, nil) }, n.id) // nothing else can find it
	}
	p.current = n
	return n
}

func (fs *FS) kindOf(res *davclient.Resource) uint32 {
	switch {
	case res.Dir:
		return syscall.S_IFDIR
	case fs.opts.Symlinks && res.Meta != "" && meta.Of(*res).Link != "":
		return syscall.S_IFLNK
	}
	return syscall.S_IFREG
}

func (n *Node) isCurrent() bool { return n.place.current == n }

// goneError is for a use of a node that is not current. ESTALE makes the kernel look the path up again.
func (n *Node) goneError() error {
	if n.place.unlinked {
		return syscall.ENOENT
	}
	return syscall.ESTALE
}

func (n *Node) isOpen() bool { return n.file != nil && len(n.file.handles) > 0 }

// hasDraft reports whether the node has a draft that is bound for the server.
func (n *Node) hasDraft() bool { return n.file != nil && n.file.state == dirty && !n.place.unlinked }

// isNew reports whether the server has no content of the node's yet.
func (n *Node) isNew() bool { return !n.onServer || n.placeholder }

func (n *Node) writeLocked() bool { return n.file != nil && n.file.hold != nil }

func (n *Node) hasLocal() bool { return n.file != nil && n.file.state != clean }

// inUse is isOpen, less the handles whose close has failed: the kernel's word that those are gone
// trails the program's next call, which must not see their content.
func (n *Node) inUse() bool { return n.hasHandle(func(h *Handle) bool { return !h.failed }) }

func (n *Node) hasHandle(match func(*Handle) bool) bool {
	if n.file != nil {
		for h := range n.file.handles {
			if match(h) {
				return true
			}
		}
	}
	return false
}

// owned reports whether this mount knows better than the server what the node is.
func (n *Node) owned() bool { return n.pending > 0 || n.isNew() || n.hasLocal() }

func (n *Node) path() string {
	var names []string
	for p := n.place; p.parent != nil; p = p.parent.place {
		names = append(names, p.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// ref is the server's state of n, for a journal entry to build on.
func (n *Node) ref() journal.Ref {
	ref := journal.Ref{File: n.id, Placeholder: n.placeholder}
	if n.onServer {
		res := n.res
		ref.Version = &res
	}
	return ref
}

func (n *Node) meta() meta.Meta { return meta.Of(n.res) }

func (n *Node) size() int64 {
	if n.hasLocal() {
		return n.file.local.Size()
	}
	return n.res.Size
}

func (fs *FS) defaultMode(kind uint32) uint32 {
	if kind == syscall.S_IFDIR {
		return fs.opts.DirMode & meta.ModeMask
	}
	return fs.opts.FileMode & meta.ModeMask
}

func (fs *FS) attr(n *Node) Attr {
	const folderSize = 4096
	stored := n.meta()
	attr := Attr{Ino: n.place.ino, Size: n.size(), ModTime: n.res.ModTime, Links: 1, Epoch: n.epoch}
	mode := fs.defaultMode(n.kind)
	switch {
	case n.kind == syscall.S_IFLNK:
		mode = 0o777
	case n.place.mode != nil:
		mode = *n.place.mode
	case n.modeUnknown:
		mode &= 0o700
	case stored.HasMode:
		mode = stored.Mode
	case n.res.Executable:
		mode |= mode & 0o444 >> 2
	}
	if n.kind != syscall.S_IFLNK && n.place.mode == nil {
		mode = fs.ownerRecord(n).ModeOf(mode, stored)
	}
	if n.res.ReadOnly && n.kind != syscall.S_IFLNK {
		mode &^= 0o222
	}
	if n == fs.root {
		attr.UID, attr.GID = fs.rootOwner()
		mode = fs.rootMode(mode)
	} else {
		fs.applyOwner(&attr, fs.ownerRecord(n), n.storedOwner(stored))
	}
	attr.Mode = n.kind | mode
	if !n.mtime.IsZero() {
		attr.ModTime = n.mtime
	} else if !stored.ModTime.IsZero() {
		attr.ModTime = stored.ModTime
	} else if shown, ok := fs.saveTimes.Get(n.place.name, n.res); ok {
		attr.ModTime = shown
	}
	if n.folder != nil {
		attr.Size = folderSize
	}
	if n.place.unlinked {
		attr.Links = 0
	}
	return attr
}
