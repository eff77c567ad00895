package vfs

import (
	"errors"
	"strings"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Everything in this file is called with FS.mu.

// asideMark is in no real name. Records that are set aside under it follow their folder, and outlast a crash.
const asideMark = "\x00"

// takeover is a file's use of a name before the server has agreed. The name may prove to be another
// file's, so what is remembered of that one's owner is set aside until then.
type takeover struct {
	at dirName
	// renamed is false for a file that was made there.
	renamed, replacing bool
}

func (d dirName) aside() string { return d.path() + asideMark }

// takingOver reports whether the server has yet to give n its name.
func (n *Node) takingOver() bool { return n != nil && (n.renames > 0 || len(n.takeovers) > 0) }

// takeName clears the record of a new node's name. Those below it stay until the server has answered.
func (fs *FS) takeName(n *Node) {
	t := takeover{at: n.dirName()}
	n.takeovers = append(n.takeovers, t)
	fs.owners.MoveOne(n.path(), t.at.aside())
}

// settleTakeovers drops or gives back what n has set aside, now that a change to it has ended.
func (fs *FS) settleTakeovers(n *Node, r journal.Result) {
	for _, t := range n.takeovers {
		if !t.renamed && r.Err == nil && !r.Existed && n.isCurrent() {
			fs.dropFormerMembers(n)
		}
		switch holder := t.at.dir.child(t.at.name); {
		case !t.at.dir.isCurrent(): // its path may be another folder's
		case holder != n && holder.takingOver():
			if r.Err == nil && r.File == n.id && n.place.unlinked { // so it is n that the holder replaces
				fs.copyOwner(n.place, t.at.aside())
			}
		case r.Err == nil && !r.Existed:
			fs.owners.Remove(t.at.aside())
		case fs.owners.Has(t.at.aside()) || t.metAnother(n, r):
			fs.giveBack(t)
		}
	}
	n.takeovers = nil
}

// metAnother reports whether the name is not n's to keep. A new file that was merely refused keeps
// it, for `davfs recover retry`.
func (t takeover) metAnother(n *Node, r journal.Result) bool {
	switch {
	case r.ConflictName != "" || r.Unreplaced != nil:
		return true
	case t.renamed:
		return t.replacing
	}
	return n.folder != nil || errors.Is(r.Err, davclient.ErrExists) || errors.Is(r.Err, davclient.ErrLocked)
}

func (fs *FS) giveBack(t takeover) {
	if t.renamed {
		fs.owners.Move(t.at.aside(), t.at.path())
	} else {
		fs.owners.MoveOne(t.at.aside(), t.at.path())
	}
	if p := t.at.dir.folder.children.Get(t.at.name); p != nil {
		p.mode, p.owner = nil, nil
		fs.forgetAttrs(p.current)
	}
}

// dropFormerMembers drops the records that an earlier folder of its name has left below a new node.
func (fs *FS) dropFormerMembers(n *Node) {
	for _, name := range fs.owners.Names(n.path) {
		if n.folder == nil || n.child(name) == nil && !strings.Contains(name, asideMark) {
			fs.owners.Remove(davpath.Join(n.path(), name))
		}
	}
}
