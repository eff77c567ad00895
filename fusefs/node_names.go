package fusefs

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/fs/vfs"
)

func (n *node) Lookup(kernel context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.entryCall(kernel, out, func(ctx context.Context) (vfs.Entry, error) {
		entry, err := n.lookup(ctx, callingThread(kernel), name)
		if err == nil && entry.Node == nil {
			err = syscall.ENOENT
		}
		return entry, err
	})
}

// lookup keeps the file that it finds for the repeat of an open, which has no third try.
func (n *node) lookup(ctx context.Context, thread uint32, name string) (vfs.Entry, error) {
	if !n.retries.awaitsLookup(thread) {
		return n.fs.Lookup(ctx, n.vnode, name)
	}
	entry, reserved, err := n.fs.Reserve(ctx, n.vnode, name)
	if reserved != nil {
		n.retries.reserve(ctx, thread, reserved)
	}
	return entry, err
}

func (n *node) Mkdir(kernel context.Context, name string, mode uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.entryCall(kernel, out, func(ctx context.Context) (vfs.Entry, error) { return n.fs.Mkdir(ctx, n.vnode, name, mode) })
}

func (n *node) Symlink(kernel context.Context, target, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.entryCall(kernel, out, func(ctx context.Context) (vfs.Entry, error) { return n.fs.Symlink(ctx, n.vnode, name, target) })
}

// Mknod makes regular files only.
func (n *node) Mknod(kernel context.Context, name string, mode, _ uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	if mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EPERM
	}
	return n.entryCall(kernel, out, func(ctx context.Context) (vfs.Entry, error) {
		entry, handle, err := n.fs.Create(ctx, n.vnode, name, syscall.O_RDONLY|syscall.O_EXCL, mode)
		if err == nil {
			handle.Release(ctx)
		}
		return entry, err
	})
}

func (n *node) Link(context.Context, fs.InodeEmbedder, string, *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return nil, syscall.EPERM
}

func (n *node) entryCall(kernel context.Context, out *fuse.EntryOut, do func(context.Context) (vfs.Entry, error)) (*fs.Inode, syscall.Errno) {
	var entry vfs.Entry
	errno := n.call(kernel, func(ctx context.Context) (err error) {
		entry, err = do(ctx)
		return err
	})
	if errno != 0 {
		return nil, errno
	}
	return n.child(kernel, entry, out), 0
}

func (n *node) Unlink(kernel context.Context, name string) syscall.Errno {
	return n.destructiveCall(kernel, "unlink "+name, func(ctx context.Context) error { return n.fs.Remove(ctx, n.vnode, name, false) })
}

func (n *node) Rmdir(kernel context.Context, name string) syscall.Errno {
	return n.call(kernel, func(ctx context.Context) error { return n.fs.Remove(ctx, n.vnode, name, true) })
}

func (n *node) Rename(kernel context.Context, name string, parent fs.InodeEmbedder, newName string, flags uint32) syscall.Errno {
	newDir, ok := parent.(*node)
	if !ok || flags&^unix.RENAME_NOREPLACE != 0 {
		return syscall.EINVAL
	}
	return n.destructiveCall(kernel, "rename "+newName, func(ctx context.Context) error {
		return n.fs.Rename(ctx, n.vnode, name, newDir.vnode, newName, flags != 0)
	})
}

// destructiveCall keeps the kernel's repeat of a call from destroying what the first was refused for.
func (n *node) destructiveCall(kernel context.Context, call string, do func(context.Context) error) syscall.Errno {
	thread := callingThread(kernel)
	owed := n.retries.take(thread)
	owed.release(kernel)
	if owed.is(call) {
		return syscall.ESTALE
	}
	return n.call(kernel, func(ctx context.Context) error {
		err := do(ctx)
		if errors.Is(err, vfs.ErrConflict) {
			n.retries.expect(thread, call)
		}
		return err
	})
}
