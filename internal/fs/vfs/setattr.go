package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// Change is a request to change attributes. What is nil stays.
type Change struct {
	Size     *int64
	Mode     *uint32
	UID, GID *uint32
	ModTime  *time.Time
	// Now means that ModTime is the present, as opposed to a time that the caller chose.
	Now bool
}

// Setattr changes attributes, through a handle if h is not nil.
func (fs *FS) Setattr(ctx context.Context, n *Node, h *Handle, c Change, process uint32) error {
	if err := fs.admit(ctx); err != nil {
		return err
	}
	owner, err := fs.chown(ctx, n, c.UID, c.GID)
	if err != nil {
		return err
	}
	if c.Size != nil {
		unchanged := *c.Size == get(fs, n.size)
		if err := fs.truncate(ctx, n, h, *c.Size, process); err != nil {
			return err
		}
		if unchanged && h != nil {
			c.ModTime, c.Now = new(time.Now()), true // ftruncate sets the time regardless
		} else if c.Now {
			c.ModTime = nil
		}
	}
	switch storesNothing := c.Mode == nil && c.ModTime == nil && owner.stored == (meta.Change{}); {
	case storesNothing && owner.empty():
		return nil
	case storesNothing:
		return fs.whenStable(ctx, []*Node{n}, func() error {
			_, err := fs.setOwner(n, owner)
			return err
		})
	}
	if err := fs.refreshForProps(ctx, n); err != nil {
		return err
	}
	err = fs.perform(ctx, []*Node{n}, func() (*journal.Entry, error) { return fs.setProps(ctx, n, c, owner) })
	return fs.explain(ctx, n, 0, err)
}

func (fs *FS) truncate(ctx context.Context, n *Node, h *Handle, size int64, process uint32) error {
	if h != nil && h.write {
		return h.Truncate(ctx, size, process)
	}
	h, err := fs.Open(ctx, n, syscall.O_WRONLY, false)
	if err != nil {
		return err
	}
	defer h.Release(ctx)
	if err := h.Truncate(ctx, size, process); err != nil {
		return err
	}
	return h.Close(ctx, process, func() bool { return true })
}

// refreshForProps gets the properties that a change is about to be merged into.
func (fs *FS) refreshForProps(ctx context.Context, n *Node) error {
	fs.mu.Lock()
	open, current := n.isOpen(), n.isCurrent()
	fs.mu.Unlock()
	journalLooks := !fs.waits(ctx) || n.folder != nil
	if current && journalLooks {
		return nil
	}
	err := fs.revalidate(ctx, n)
	if open && errors.Is(err, syscall.ESTALE) {
		return nil
	}
	return err
}

// setProps is called with mu. It returns no entry if there is nothing to send now.
func (fs *FS) setProps(ctx context.Context, n *Node, c Change, owner newOwner) (*journal.Entry, error) {
	p, f := n.place, n.file
	shown := fs.attr(n)
	before := n.overrides()
	// Content that has yet to be submitted takes its mode, owner and time along.
	drafting := f != nil && f.unsent()
	change, err := fs.setOwner(n, owner)
	if err != nil {
		return nil, err
	}
	if c.Mode != nil && n == fs.root {
		c.Mode = new(fs.limitRootMode(*c.Mode))
	}
	if c.Mode != nil && *c.Mode&meta.ModeMask != shown.Mode&meta.ModeMask && n.kind != syscall.S_IFLNK {
		if !p.unlinked {
			if err := fs.owners.Chmod(n.path, *c.Mode); err != nil {
				return nil, fs.logIfFull(err)
			}
		}
		change = change.Then(fs.setMode(n, *c.Mode))
	}
	if c.ModTime != nil {
		n.mtime = *c.ModTime
		if drafting && c.Now {
			f.change.ModTime = nil
		} else {
			change.ModTime = meta.TimeOf(n.mtime)
		}
	}
	if n.hasLocal() {
		f.change = f.change.Then(change)
	}
	if drafting || p.unlinked || change == (meta.Change{}) {
		return nil, nil //nolint:nilnil // as perform expects
	}
	props := journal.Change{Op: journal.Props, Path: n.path(), Dir: n.folder != nil, Target: n.ref(), Meta: change, Awaited: fs.waits(ctx)}
	return fs.submitProps(fs.queueFor(ctx), n, props, before)
}

// limitRootMode is rootMode for a mode that a program asks for.
func (fs *FS) limitRootMode(mode uint32) uint32 {
	limited := fs.rootMode(mode)
	if limited != mode&meta.ModeMask {
		fs.logger.Info("the mount's root opens no wider than dir_mode", "asked", fmt.Sprintf("%o", mode&meta.ModeMask))
	}
	return limited
}

// overrides are what a node shows in place of the stored values.
type overrides struct {
	mode   *uint32
	owner  *meta.Owner
	record *owners.Record
	mtime  time.Time
}

func (n *Node) overrides() overrides {
	return overrides{n.place.mode, n.place.owner, n.place.record, n.mtime}
}

// revert shows again what a change has failed to replace.
func (fs *FS) revert(n *Node, p *place, failed meta.Change, before overrides) {
	if failed.Mode != nil {
		p.mode = before.mode
	}
	if failed.ModTime != nil {
		n.mtime = before.mtime
	}
	if failed.User != nil || failed.Group != nil {
		p.owner, p.record = before.owner, cmp.Or(before.record, new(owners.Record))
		if p.current != nil {
			fs.copyOwner(p, n.path())
		}
	}
}

// submitProps submits a mode, owner or time that n already shows. If that fails, it shows the old ones again.
func (fs *FS) submitProps(to queue, n *Node, change journal.Change, before overrides) (*journal.Entry, error) {
	p, xattr := n.place, change.Meta.Xattr
	e, err := fs.submit(to, n, change, func(r journal.Result) {
		if xattr != nil && p.xattrs[string(xattr.Name)] == xattr {
			delete(p.xattrs, string(xattr.Name))
		}
		if r.Err == nil {
			return
		}
		fs.revert(n, p, change.Meta, before)
		if p.parent != nil && n.folder == nil {
			fs.invalidateName(p.parent, p.name)
		}
	})
	if err != nil {
		fs.revert(n, p, change.Meta, before)
	} else if xattr != nil {
		if p.xattrs == nil {
			p.xattrs = map[string]*meta.Xattr{}
		}
		p.xattrs[string(xattr.Name)] = xattr
	}
	return e, err
}
