package fusefs

import (
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/fs/vfs"
)

// The positions of "." and "..".
const (
	selfPosition   = 1
	parentPosition = 2
)

// minExpiry keeps the kernel's cache of a folder for at least as long as reading it takes.
const minExpiry = 50 * time.Millisecond

// dir is an open folder. go-fuse makes its calls one at a time.
type dir struct {
	node     *node
	snapshot *vfs.Dir
	position uint64
	index    int
	// stale means that the next read from the start is to get a new snapshot.
	stale  atomic.Bool
	expiry *time.Timer
}

func (n *node) OpendirHandle(kernel context.Context, _ uint32) (fs.FileHandle, uint32, syscall.Errno) {
	d := &dir{node: n}
	if errno := d.load(kernel); errno != 0 {
		return nil, 0, errno
	}
	n.dropStalePages(d.snapshot.Epoch)
	// The kernel answers a rewind from its cache without asking, so that must not outlive the listing.
	d.expiry = time.AfterFunc(max(n.fs.DirRefresh(), minExpiry), func() {
		d.stale.Store(true)
		n.pages.epoch.Store(0)
		_ = n.NotifyContent(0, 0) // it fails if the kernel has nothing to forget
	})
	return d, fuse.FOPEN_CACHE_DIR, 0
}

func (d *dir) load(kernel context.Context) syscall.Errno {
	return d.node.call(kernel, func(ctx context.Context) error {
		snapshot, err := d.node.fs.OpenDir(ctx, d.node.vnode)
		if err == nil {
			d.snapshot = snapshot
		}
		return err
	})
}

func (d *dir) Readdirent(kernel context.Context) (*fuse.DirEntry, syscall.Errno) {
	// The kernel keeps what is read from the start, so that must not be older than its own changes.
	if d.position == 0 && (d.stale.Swap(false) || d.node.fs.Epoch(d.node.vnode) != d.snapshot.Epoch) {
		if errno := d.load(kernel); errno != 0 {
			return nil, errno
		}
		d.expiry.Reset(max(d.node.fs.DirRefresh(), minExpiry))
	}
	if d.position < parentPosition {
		self, parent := d.snapshot.Inodes()
		if d.position++; d.position == selfPosition {
			return &fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: self, Off: selfPosition}, 0
		}
		return &fuse.DirEntry{Name: "..", Mode: syscall.S_IFDIR, Ino: parent, Off: parentPosition}, 0
	}
	entry, ok := d.snapshot.At(d.index)
	if !ok {
		return nil, 0
	}
	d.index++
	d.position = entry.Position
	return &fuse.DirEntry{Name: entry.Name, Mode: entry.Kind, Ino: entry.Ino, Off: entry.Position}, 0
}

func (d *dir) Seekdir(_ context.Context, position uint64) syscall.Errno {
	d.position, d.index = position, d.snapshot.Seek(position)
	return 0
}

func (d *dir) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	entry, err := d.snapshot.Lookup(name)
	if err != nil {
		return nil, vfs.Errno(err)
	}
	return d.node.child(ctx, entry, out), 0
}

func (d *dir) Fsyncdir(kernel context.Context, _ uint32) syscall.Errno {
	return d.node.call(kernel, func(ctx context.Context) error { return d.node.fs.SyncDir(ctx, d.node.vnode) })
}

// Releasedir allows for this handle having filled the kernel's cache after the folder changed.
func (d *dir) Releasedir(context.Context, uint32) {
	d.expiry.Stop()
	if d.node.pages.epoch.Load() != d.snapshot.Epoch {
		d.node.pages.epoch.Store(0)
	}
}
