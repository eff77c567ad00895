package fusefs

import (
	"container/list"
	"context"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/fs/vfs"
)

const (
	blockSize = 4096
	// ioSize is the size of read and write that programs are advised to use.
	ioSize = 128 << 10
)

// node is one kernel inode.
type node struct {
	fs.Inode
	*mount
	vnode *vfs.Node
	pages pages
	// heldAt is its place among the inodes, whose mutex guards it.
	heldAt *list.Element
}

// ForgetAttrs implements vfs.Kernel.
func (n *node) ForgetAttrs() {
	_ = n.NotifyContent(-1, 0) // it fails if the kernel has nothing to forget
}

// child returns the inode for an entry, and fills in the kernel's answer.
func (n *node) child(ctx context.Context, entry vfs.Entry, out *fuse.EntryOut) *fs.Inode {
	fillAttr(entry.Attr, &out.Attr)
	out.SetEntryTimeout(entry.Valid)
	out.SetAttrTimeout(entry.Valid)
	child, _ := n.fs.Bind(entry.Node, func() vfs.Kernel {
		made := &node{mount: n.mount, vnode: entry.Node, pages: pages{firstEpoch: entry.Attr.Epoch, leastSize: entry.Attr.Size}}
		// Versions of a file share its number, so it is the generation that tells inodes apart.
		n.NewInode(ctx, made, fs.StableAttr{Mode: entry.Attr.Mode & syscall.S_IFMT, Ino: entry.Attr.Ino, Gen: entry.Node.ID()})
		return made
	}).(*node)
	child.pages.gaveSize(entry.Attr)
	n.inodes.note(child, n.vnode.ID())
	return &child.Inode
}

func fillAttr(attr vfs.Attr, out *fuse.Attr) {
	const sector = 512
	out.Ino, out.Mode, out.Nlink = attr.Ino, attr.Mode, attr.Links
	out.Uid, out.Gid = attr.UID, attr.GID
	out.Size, out.Blksize = unsigned(attr.Size), ioSize
	out.Blocks = (out.Size + sector - 1) / sector
	if attr.ModTime.IsZero() {
		attr.ModTime = time.Unix(0, 0)
	}
	out.SetTimes(&attr.ModTime, &attr.ModTime, &attr.ModTime)
}

func unsigned(n int64) uint64 { return uint64(max(0, n)) }

// signed converts an offset or size from the kernel, which keeps them below 1<<63.
func signed(n uint64) int64 { return int64(n & (1<<63 - 1)) }

func (n *node) Getattr(kernel context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	return n.call(kernel, func(ctx context.Context) error { return n.getattr(ctx, out) })
}

func (n *node) getattr(ctx context.Context, out *fuse.AttrOut) error {
	entry, err := n.fs.Getattr(ctx, n.vnode)
	if entry.Grown {
		n.dropStalePages(entry.Attr.Epoch)
	}
	fillAttr(entry.Attr, &out.Attr)
	out.SetTimeout(entry.Valid)
	n.pages.gaveSize(entry.Attr)
	return err
}

func (n *node) Setattr(kernel context.Context, f fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	change := vfs.Change{Now: in.Valid&fuse.FATTR_MTIME_NOW != 0}
	if size, ok := in.GetSize(); ok {
		change.Size = new(signed(size))
	}
	if mode, ok := in.GetMode(); ok {
		change.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		change.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		change.GID = &gid
	}
	if mtime, ok := in.GetMTime(); ok {
		change.ModTime = &mtime
	}
	var handle *vfs.Handle
	if open, ok := f.(*file); ok {
		handle = open.handle
	}
	return n.call(kernel, func(ctx context.Context) error {
		if err := n.fs.Setattr(ctx, n.vnode, handle, change, processOf(in.Pid)); err != nil {
			return err
		}
		return n.getattr(ctx, out)
	})
}

func (n *node) Readlink(context.Context) ([]byte, syscall.Errno) {
	return []byte(n.fs.Readlink(n.vnode)), 0
}

func (n *node) Statfs(kernel context.Context, out *fuse.StatfsOut) syscall.Errno {
	const maxName = 255
	return n.call(kernel, func(ctx context.Context) error {
		usage, err := n.fs.Statfs(ctx, n.vnode)
		free := unsigned(usage.FreeBytes)
		*out = fuse.StatfsOut{
			Bsize: blockSize, Frsize: blockSize, NameLen: maxName,
			Blocks: (unsigned(usage.UsedBytes) + free) / blockSize, Bfree: free / blockSize, Bavail: free / blockSize,
			Files: unsigned(usage.UsedFiles) + unsigned(usage.FreeFiles), Ffree: unsigned(usage.FreeFiles),
		}
		return err
	})
}
