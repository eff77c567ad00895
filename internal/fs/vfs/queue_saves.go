package vfs

import (
	"cmp"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/spool"
)

// recordDraft tells the journal whose content is being written, and for what name.
func (q *queue) recordDraft(n *Node, draft *spool.Blob) error {
	save := journal.Change{Path: n.path(), Target: n.ref(), Blob: draft, Meta: n.file.Local().Meta, Owner: q.tree.owners.record(n)}
	n.hasHandle(func(h *Handle) bool {
		save.Member = h.member
		return h.member != 0
	})
	return q.journal.Draft(save)
}

// submitSave completes change as a save of the node's local content, and submits it. The file's Writer is held.
func (q *queue) submitSave(to call.Submit, n *Node, change journal.Change) (*journal.Entry, error) {
	f, local, before := n.file, n.file.Local(), n.res.Size
	change.Op, change.Path, change.Target, change.Blob, change.Meta = journal.Put, n.path(), n.ref(), local.Blob, local.Meta
	change.Owner, change.FolderSize = q.tree.owners.record(n), q.tree.folderSize(n.dentry.parent)
	if local.Gap != nil {
		change.Refusal = fmt.Errorf("%w: %w", journal.ErrIncomplete, local.Gap)
	}
	change.Prompt = change.Prompt || local.Blob.Dropped()
	blob, exclusive := local.Blob, change.Exclusive
	e, err := q.submit(to, n, change, func(r journal.Result) {
		if r.Err != nil && r.ConflictName == "" {
			f.MarkEnded(blob, content.Refused)
		}
		if !exclusive {
			q.tree.events.Saved.publish(Growth{blob.Size() - before, r.Err})
		}
	})
	if err == nil {
		f.MarkSubmitted(e)
	}
	return e, err
}

// submitLink is submitSave for a link, which is a small file that holds the target, marked by a property.
func (q *queue) submitLink(to call.Submit, n *Node, change journal.Change) (*journal.Entry, error) {
	n.res.Size = change.Blob.Size()
	n.res.Meta = meta.Meta{Link: string(change.Meta.Link)}.Encode(n.res, false)
	change.Op, change.Path, change.Target = journal.Put, n.path(), n.ref()
	return q.submit(to, n, change, func(r journal.Result) {
		if r.Err != nil {
			q.tree.markStale(n)
		}
	})
}

// overrides are what a node shows in place of the stored values.
type overrides struct {
	mode   *uint32
	owner  *meta.Owner
	record *owners.Record
	mtime  time.Time
}

func (n *Node) overrides() overrides {
	return overrides{n.dentry.mode, n.dentry.owner, n.dentry.record, n.ownTime()}
}

// submitProps submits a mode, owner or time that n already shows. If that fails, it shows the old ones again.
func (q *queue) submitProps(to call.Submit, n *Node, change journal.Change, before overrides) (*journal.Entry, error) {
	d, xattr := n.dentry, change.Meta.Xattr
	e, err := q.submit(to, n, change, func(r journal.Result) {
		if xattr != nil && d.xattrs[string(xattr.Name)] == xattr {
			delete(d.xattrs, string(xattr.Name))
		}
		if r.Err == nil {
			return
		}
		q.revert(n, d, change.Meta, before)
		if d.parent != nil && !n.IsDir() {
			q.tree.invalidateName(d.parent, d.name)
		}
	})
	if err != nil {
		q.revert(n, d, change.Meta, before)
	} else if xattr != nil {
		if d.xattrs == nil {
			d.xattrs = map[string]*meta.Xattr{}
		}
		d.xattrs[string(xattr.Name)] = xattr
	}
	return e, err
}

// revert shows again what a change has failed to replace.
func (q *queue) revert(n *Node, d *dentry, failed meta.Change, before overrides) {
	if failed.Mode != nil {
		d.mode = before.mode
	}
	if failed.ModTime != nil {
		n.setTime(before.mtime)
	}
	if failed.User != nil || failed.Group != nil {
		d.owner, d.record = before.owner, cmp.Or(before.record, new(owners.Record))
		if d.current != nil {
			q.tree.owners.copyTo(d, n.path())
		}
	}
}
