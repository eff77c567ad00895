package vfs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
)

// Mkdir makes a folder.
func (fs *FS) Mkdir(ctx context.Context, dir *Node, name string, mode uint32) (Entry, error) {
	return fs.makeChild(ctx, dir, name, syscall.S_IFDIR, func(n *Node) (*journal.Entry, error) {
		change := journal.Change{Op: journal.Mkdir, Path: n.path(), Dir: true, Meta: fs.setMode(n, mode), Awaited: !fs.opts.Writeback}
		return fs.submit(n, change, func(r journal.Result) {
			if r.Err != nil {
				fs.markStale(n)
				return
			}
			fs.install(n, &cache.Listing{Time: time.Now()})
		})
	})
}

// Symlink makes a link: a small file that holds the target, marked by a property. Only the server
// can say whether it keeps that, so the call waits for it in either mode.
func (fs *FS) Symlink(ctx context.Context, dir *Node, name, target string) (Entry, error) {
	if !fs.opts.Symlinks || !fs.client.Capabilities().Properties {
		return Entry{}, syscall.EPERM
	}
	blob, err := fs.newBlob(0, nil)
	if err != nil {
		return Entry{}, err
	}
	defer blob.Release()
	if _, err := blob.WriteAt([]byte(target), 0); err != nil {
		return Entry{}, fs.logIfFull(err)
	}
	entry, err := fs.makeChild(ctx, dir, name, syscall.S_IFLNK, func(n *Node) (*journal.Entry, error) {
		n.res.Size = blob.Size()
		n.res.Meta = meta.Meta{Link: target}.Encode(n.res, false)
		change := journal.Change{
			Op: journal.Put, Path: n.path(), Target: n.ref(), Blob: blob, Meta: meta.Change{Link: davpath.Bytes(target)},
			Exclusive: true, Awaited: true,
		}
		return fs.submit(n, change, func(r journal.Result) {
			if r.Err != nil {
				fs.markStale(n)
			}
		})
	})
	if errors.Is(err, davclient.ErrUnsupported) {
		err = syscall.EPERM // as symlink(2) has it for a filesystem without links
	}
	return entry, err
}

func (fs *FS) makeChild(ctx context.Context, dir *Node, name string, kind uint32, submit func(*Node) (*journal.Entry, error)) (Entry, error) {
	if err := fs.admitName(ctx, name); err != nil {
		return Entry{}, err
	}
	if err := fs.lockStill(ctx, dir); err != nil {
		return Entry{}, err
	}
	defer fs.mu.Unlock()
	if !dir.isCurrent() {
		return Entry{}, dir.goneError()
	}
	if fs.taken(dir, name) {
		return Entry{}, syscall.EEXIST
	}
	n := fs.addChild(dir, name, kind)
	e, err := submit(n)
	if err != nil {
		fs.markStale(n)
		return Entry{}, fs.logIfFull(err)
	}
	if err := fs.conclude(ctx, dir, e); err != nil {
		return Entry{}, err
	}
	return fs.entry(nil, n, time.Now()), nil
}

// conclude waits for an entry if it is one that is waited for. It is called with mu, which it gives up meanwhile.
func (fs *FS) conclude(ctx context.Context, n *Node, e *journal.Entry) error {
	if !e.Change().Awaited {
		return nil
	}
	fs.mu.Unlock()
	defer fs.mu.Lock()
	return fs.explain(ctx, n, 0, fs.journal.Wait(ctx, e))
}

// Remove removes a file or link or, if folder is set, an empty folder.
func (fs *FS) Remove(ctx context.Context, dir *Node, name string, folder bool) error {
	if err := fs.admit(ctx); err != nil {
		return err
	}
	n, err := fs.child(ctx, dir, name)
	switch {
	case err != nil:
		return err
	case folder && n.folder == nil:
		return syscall.ENOTDIR
	case !folder && n.folder != nil:
		return syscall.EISDIR
	case folder:
		if err := fs.requireEmpty(ctx, n); err != nil {
			return err
		}
	}
	return fs.remove(ctx, n, journal.Change{Awaited: !fs.opts.Writeback})
}

// child returns the node that the kernel means by a name. A change is conditional on what we last
// saw there, so it is not refreshed first.
func (fs *FS) child(ctx context.Context, dir *Node, name string) (*Node, error) {
	fs.mu.Lock()
	var n *Node
	if p := dir.folder.children.get(name); p != nil {
		n = p.current
	}
	fs.mu.Unlock()
	if n != nil {
		return n, nil
	}
	n, _, err := fs.find(ctx, dir, name, fs.opts.DirRefresh)
	if err == nil && n == nil {
		err = syscall.ENOENT
	}
	return n, err
}

func (fs *FS) remove(ctx context.Context, n *Node, change journal.Change) error {
	if err := fs.lockPreserved(ctx, n); err != nil {
		return err
	}
	defer fs.mu.Unlock()
	if !n.isCurrent() {
		return n.goneError()
	}
	change.Op, change.Path, change.Dir, change.Target = journal.Remove, n.path(), n.folder != nil, n.ref()
	return fs.changeNames(ctx, change, n, nil, func() *fact {
		fs.store.Remove(n.path())
		fs.unlink(n.place, change.Recursive)
		return fs.vacate(n.place.parent, n.place.name)
	})
}

// unlink takes a place, and all below it, out of the tree for good. unseen means that the kernel
// did not ask for it. It is called with mu.
func (fs *FS) unlink(p *place, unseen bool) {
	if n := p.current; n != nil && n.folder != nil {
		for _, child := range n.folder.children.live() {
			fs.unlink(child, unseen)
		}
		fs.listings.Put(n.id, nil)
	}
	if p.unlinked, p.removedUnseen = true, unseen; unseen {
		fs.forgetAttrs(p.current)
	}
	fs.detach(p)
}

// vacate shows a name as free. It is called with mu.
func (fs *FS) vacate(dir *Node, name string) *fact {
	dir.mtime = time.Now()
	return dir.setFact(name, nil, dir.mtime)
}

// changeNames submits a removal or rename of n, which may replace another node. apply shows the change
// in the tree and returns the name that it frees: at once if the caller is not to wait, otherwise when
// the server has made it. It is called with mu, which it gives up while it waits.
func (fs *FS) changeNames(ctx context.Context, change journal.Change, n, replaced *Node, apply func() *fact) error {
	type name struct {
		dir  *Node
		name string
	}
	touched := []name{{n.place.parent, n.place.name}}
	if replaced != nil {
		touched = append(touched, name{replaced.place.parent, replaced.place.name})
		replaced.pending++
	}
	awaited, rename, places := change.Awaited, change.Op == journal.Move, []*place{n.place}
	moving := make(chan struct{})
	var freed *fact
	end := func(r journal.Result) {
		if awaited && r.Err == nil {
			freed = apply()
		}
		if freed != nil {
			freed.pending, freed.at = false, time.Now()
		}
		if r.Err == nil && !rename {
			fs.full = nil
		}
		if rename {
			n.renames--
		}
		for _, p := range places {
			if p.moving == moving {
				p.moving = nil
			}
		}
		close(moving)
		if replaced != nil {
			replaced.pending--
			defer fs.closeIfIdle(replaced)
		}
		if r.Err == nil {
			return
		}
		// Only a refusal as a whole leaves the server as we thought it was.
		for _, each := range touched {
			fs.invalidateName(each.dir, each.name)
		}
		if n.folder != nil {
			fs.invalidateTree(n)
		}
		if !awaited && r.Blob == nil && r.ConflictName == "" {
			fs.markStale(n)
		}
		fs.unpreserve(n)
		fs.unpreserve(replaced)
	}
	if rename {
		n.renames++
	}
	e, err := fs.submit(n, change, end)
	if err != nil {
		awaited = true
		end(journal.Result{Err: err})
		return fs.logIfFull(err)
	}
	if !awaited {
		freed = apply()
		freed.pending = true
		return nil
	}
	if replaced != nil {
		places = append(places, replaced.place)
	}
	for _, p := range places {
		p.moving = moving
	}
	return fs.conclude(ctx, n, e)
}
