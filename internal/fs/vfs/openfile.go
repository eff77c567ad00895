package vfs

import (
	"maps"
	"slices"

	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/locks"
)

// openFile is what a Node has while it is open or has content to deliver.
type openFile struct {
	*content.File
	users   int // calls in progress that need the file, besides its handles
	handles map[*Handle]struct{}
	writers int
	hold    *locks.Hold
	// onLastClose, if set, is called when the last handle goes.
	onLastClose func()
	// conflict is why saves now go to a conflict copy.
	conflict error
	end      fileEnd
	// nextSpaceCheck is for Space.Check. Writer guards it.
	nextSpaceCheck int64
}

func (n *Node) isOpen() bool { return n.file != nil && len(n.file.handles) > 0 }

func (n *Node) writeLocked() bool { return n.file != nil && n.file.hold != nil }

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

// inUse is isOpen, less the handles whose close has failed: the kernel's word that those are gone
// trails the program's next call, which must not see their content.
func (n *Node) inUse() bool {
	return n.hasHandle(func(h *Handle) bool { return h.phase() < closeFailed })
}

// awaitsRelease reports whether n has a draft that all its writers have closed.
func (n *Node) awaitsRelease() bool {
	return n.hasDraft() && !n.hasHandle(func(h *Handle) bool { return h.Writes() && h.phase() == inUse })
}

// beingWritten reports whether a descriptor may still write to n.
func (n *Node) beingWritten() bool {
	return n.hasHandle(func(h *Handle) bool { return h.Writes() && h.phase() != released })
}

func (n *Node) dropLock() {
	if n.file != nil {
		n.file.hold.Release()
		n.file.hold = nil
	}
}

// unkeep undoes files.keep for a file that is staying after all. n may be nil.
func (n *Node) unkeep() {
	if n != nil && n.file != nil && !n.removed() {
		n.file.Unkeep()
	}
}

// openNodes returns the nodes that have handles and pass a test.
func (t *tree) openNodes(wanted func(*Node) bool) []*Node {
	return slices.DeleteFunc(slices.Collect(maps.Keys(t.open)), func(n *Node) bool { return !wanted(n) })
}

func (t *tree) removeHandle(h *Handle) {
	f := h.file
	delete(f.handles, h)
	if h.Writes() {
		f.writers--
	}
	if len(f.handles) == 0 {
		delete(t.open, h.node)
		if f.onLastClose != nil {
			f.onLastClose()
		}
	}
	t.closeIfIdle(h.node)
}

// closeIfIdle gives up whatever the file no longer needs.
func (t *tree) closeIfIdle(n *Node) {
	f := n.file
	if f == nil || f.users > 0 || f.writers > 0 || n.pending > 0 && n.hasLocal() {
		return
	}
	// The lock is for content, so a rename or a mode that is still to come does not keep it.
	if n.dropLock(); n.pending > 0 {
		return
	}
	if f.State().Unsent() {
		t.markStale(n)
	} else {
		f.DropGaps(0) // the content is whole, and those who were to add to it have gone
	}
	if len(f.handles) == 0 {
		n.mtime, n.file = n.ownTime(), nil
		f.Close(n.removed())
	}
}
