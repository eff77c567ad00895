package vfs

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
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
	if err := fs.calls.Admit(ctx); err != nil {
		return err
	}
	owner, err := fs.chown(ctx, n, c.UID, c.GID)
	if err != nil {
		return err
	}
	if c.Size != nil {
		unchanged := *c.Size == get(fs.tree, n.size)
		if err := fs.truncate(ctx, n, h, *c.Size, process); err != nil {
			return err
		}
		if unchanged && h != nil {
			c.ModTime, c.Now = new(time.Now()), true // ftruncate sets the time regardless
		} else if c.Now {
			c.ModTime = nil
		}
	}
	switch storesNothing := c.Mode == nil && c.ModTime == nil && owner.Stored == (meta.Change{}); {
	case storesNothing && owner.Empty():
		return nil
	case storesNothing:
		return fs.tree.whenStable(ctx, []*Node{n}, func() error {
			_, err := fs.tree.owners.set(n, owner)
			return fs.files.content.LogIfFull(err)
		})
	}
	if err := fs.refreshForProps(ctx, n); err != nil {
		return err
	}
	err = fs.queue.perform(ctx, []*Node{n}, func() (*journal.Entry, error) { return fs.setProps(ctx, n, c, owner) })
	return fs.space.Explain(ctx, n, 0, err)
}

// chown returns the change that gives n the ids that are not nil. The kernel has checked that the caller may.
func (fs *FS) chown(ctx context.Context, n *Node, uid, gid *uint32) (owners.Change, error) {
	if uid == nil && gid == nil {
		return owners.Change{}, nil
	}
	c := fs.rules.Chown(ctx, fs.tree.shownAttr(n).Shown, n == fs.tree.root, uid, gid)
	if !c.Empty() && n != fs.tree.root && fs.rules.StoreOwners && !fs.client.Capabilities().Properties {
		return owners.Change{}, fmt.Errorf("store_owners needs a server that stores properties: %w", davclient.ErrUnsupported)
	}
	return c, nil
}

func (fs *FS) truncate(ctx context.Context, n *Node, h *Handle, size int64, process uint32) error {
	if h != nil && h.Writes() {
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
	fs.tree.mu.Lock()
	open, current := n.isOpen(), n.isCurrent()
	fs.tree.mu.Unlock()
	journalLooks := !fs.calls.Waits(ctx) || n.IsDir()
	if current && journalLooks {
		return nil
	}
	err := fs.resolver.revalidate(ctx, n)
	if open && errors.Is(err, syscall.ESTALE) {
		return nil
	}
	return err
}

// setProps is called with the tree's mutex. It returns no entry if there is nothing to send now.
func (fs *FS) setProps(ctx context.Context, n *Node, c Change, owner owners.Change) (*journal.Entry, error) {
	shown := fs.tree.attr(n)
	before := n.overrides()
	// Content that has yet to be submitted takes its mode, owner and time along.
	drafting := n.state().Unsent()
	change, err := fs.tree.owners.set(n, owner)
	if err != nil {
		return nil, fs.files.content.LogIfFull(err)
	}
	if c.Mode != nil && n == fs.tree.root {
		c.Mode = new(fs.limitRootMode(*c.Mode))
	}
	if c.Mode != nil && *c.Mode&meta.ModeMask != shown.Mode&meta.ModeMask && n.kind != syscall.S_IFLNK {
		if !n.removed() {
			if err := fs.tree.owners.table.Chmod(n.path, *c.Mode); err != nil {
				return nil, fs.files.content.LogIfFull(err)
			}
		}
		change = change.Then(fs.setMode(n, *c.Mode))
	}
	if c.ModTime != nil {
		n.setTime(*c.ModTime)
		if drafting && c.Now {
			n.file.EditMeta(func(next *meta.Change) { next.ModTime = nil })
		} else {
			change.ModTime = meta.TimeOf(*c.ModTime)
		}
	}
	if n.hasLocal() {
		n.file.EditMeta(func(next *meta.Change) { *next = next.Then(change) })
	}
	if drafting || n.removed() || change == (meta.Change{}) {
		return nil, nil //nolint:nilnil // as perform expects
	}
	props := journal.Change{Op: journal.Props, Path: n.path(), Dir: n.IsDir(), Target: n.ref(), Meta: change, Awaited: fs.calls.Waits(ctx)}
	return fs.queue.submitProps(fs.calls.Submitter(ctx), n, props, before)
}

// limitRootMode is Rules.RootMode for a mode that a program asks for.
func (fs *FS) limitRootMode(mode uint32) uint32 {
	limited := fs.rules.RootMode(mode)
	if limited != mode&meta.ModeMask {
		fs.logger.Info("the mount's root opens no wider than dir_mode", "asked", fmt.Sprintf("%o", mode&meta.ModeMask))
	}
	return limited
}
