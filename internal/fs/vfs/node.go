package vfs

import (
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// Node is a folder, a link, or a file in one line of versions. It is one inode to the kernel. The
// tree's mutex guards it.
//
// When someone else changes a file that is open here, its descriptors keep their Node, and with it
// their version and their pages, while the name gets a new one.
type Node struct {
	id   uint64
	kind uint32 // S_IFDIR, S_IFREG or S_IFLNK

	dentry *dentry
	kernel Kernel
	// res is the server's state as of checked, as far as presence says that it has one.
	res      davclient.Resource
	checked  time.Time
	presence presence
	match    match
	// cachedAs, if set, is the version under which the cache has the content of res; see reuseAmbiguous.
	cachedAs *version.Version
	// mtime, if set, is shown in place of the server's, so that it stays the same after our own save.
	mtime time.Time
	// epoch advances when the content changes other than through this inode.
	epoch atomic.Uint64
	// saves is dentry.saves as of res.
	saves   uint64
	pending int            // journal entries that have not ended
	renames int            // those of them that are renames
	last    *journal.Entry // the latest of them
	folder  *folder
	file    *openFile // while it is open or has content to deliver
	// takeovers are settled when its next change ends.
	takeovers []takeover
}

// presence is what the server has of a node.
type presence uint8

const (
	absent      presence = iota
	placeholder          // only the empty file that our lock made
	assumed              // a folder that only the journal has told of, so its mode is not known
	present
)

// match is whether the server's content is still that of an ambiguous version, whose tag, date and size cannot tell.
type match uint8

const (
	matches match = iota
	unchecked
	differs
)

// dentry is a name in the tree. It follows renames, and is shared by the Nodes of one file.
type dentry struct {
	parent *Node
	name   string
	ino    uint64
	// current is what the name leads to. It is nil if that must be asked, or the name is gone.
	current *Node
	removal removal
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

// removal is how this mount has removed a name. What is still written to it then goes nowhere.
type removal uint8

const (
	notRemoved removal = iota
	byKernel
	byCommand // so the kernel may still have the name
)

// ID is unique among a mount's nodes.
func (n *Node) ID() uint64 { return n.id }

// IsDir reports whether it is a folder.
func (n *Node) IsDir() bool { return n.kind == syscall.S_IFDIR }

func (n *Node) isCurrent() bool { return n.dentry.current == n }

func (n *Node) removed() bool { return n.dentry.removal != notRemoved }

func (n *Node) onServer() bool { return n.presence != absent }

// isNew reports whether the server has no content of the node's yet.
func (n *Node) isNew() bool { return n.presence <= placeholder }

// markStored notes that the server has the node, by the word of the journal, which may not know a folder's mode.
func (n *Node) markStored() {
	if n.presence != assumed || n.res.Meta != "" {
		n.presence = present
	}
}

// goneError is for a use of a node that is not current. ESTALE makes the kernel look the path up again.
func (n *Node) goneError() error {
	if n.removed() {
		return syscall.ENOENT
	}
	return syscall.ESTALE
}

func (n *Node) state() content.State {
	if n.file == nil {
		return content.Clean
	}
	return n.file.State()
}

// hasDraft reports whether the node has a draft that is bound for the server.
func (n *Node) hasDraft() bool { return n.state() == content.Dirty && !n.removed() }

func (n *Node) hasLocal() bool { return n.state() != content.Clean }

// ahead reports whether this mount knows better than the server what the node is.
func (n *Node) ahead() bool { return n.pending > 0 || n.isNew() || n.hasLocal() }

func (n *Node) path() string {
	var names []string
	for d := n.dentry; d.parent != nil; d = d.parent.dentry {
		names = append(names, d.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// ref is the server's state of n, for a journal entry to build on.
func (n *Node) ref() journal.Ref {
	ref := journal.Ref{File: n.id, Placeholder: n.presence == placeholder}
	if n.onServer() {
		ref.Version = new(n.res)
	}
	return ref
}

func (n *Node) meta() meta.Meta { return meta.Of(n.res) }

func (n *Node) size() int64 {
	if !n.hasLocal() {
		return n.res.Size
	}
	size, _ := n.file.Size()
	return size
}

// ownTime is the time to show in place of the server's, or zero.
func (n *Node) ownTime() time.Time {
	if n.file != nil {
		if written := n.file.Written(); !written.IsZero() {
			return written
		}
	}
	return n.mtime
}

func (n *Node) setTime(shown time.Time) {
	if n.mtime = shown; n.file != nil {
		n.file.ClearWritten()
	}
}

// compare says how the node's version stands to what the server has given.
func (n *Node) compare(res davclient.Resource) version.Likeness {
	return remote.VersionOf(n.res).Compare(remote.VersionOf(res))
}

// contentDiffers reports whether res is to count as another version than the node's. An ambiguous
// one may be, but an open file gives it up only on proof.
func (n *Node) contentDiffers(res davclient.Resource) bool {
	mayDiffer := n.res.Unsettled && !n.isOpen() && !n.writeLocked()
	return !n.compare(res).Alike() || n.match == differs || mayDiffer
}

// setVersion makes res the node's, unless that is ambiguous and counts as the same. Then only the
// properties are taken: the client compares content by what was read through the node's own value.
func (n *Node) setVersion(res davclient.Resource) {
	if !n.res.Unsettled || n.contentDiffers(res) {
		n.res, n.match, n.cachedAs = res, matches, nil
		return
	}
	n.res.ID, n.res.Meta, n.res.Executable, n.res.ReadOnly = res.ID, res.Meta, res.Executable, res.ReadOnly
	if !n.writeLocked() {
		n.match = unchecked
	}
}
