package fusefs

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// file is an open file.
type file struct {
	node   *node
	handle *vfs.Handle
	// opener is the process that opened it for writing.
	opener uint32
	// epoch is the content's when it was opened.
	epoch uint64
	mode  ioMode
	// lastCaller holds the latest thread to write, in its upper half, and that thread's process.
	lastCaller atomic.Uint64
}

func (n *node) Open(kernel context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	thread := callingThread(kernel)
	f := &file{node: n}
	errno := n.call(kernel, func(ctx context.Context) (err error) {
		owed := n.retries.take(thread)
		defer owed.release(ctx)
		retry := owed.is(openCall)
		if f.handle, err = n.fs.Open(ctx, n.vnode, flags, retry); errors.Is(err, syscall.ESTALE) && !retry {
			n.retries.expect(thread, openCall)
		}
		return err
	})
	if errno != 0 {
		return nil, 0, errno
	}
	if f.handle.Writes() {
		f.opener = f.process(kernel)
	}
	return f, f.opened(flags), 0
}

func (n *node) Create(kernel context.Context, name string, flags, mode uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	n.retries.take(callingThread(kernel)).release(kernel)
	f := &file{}
	child, errno := n.entryCall(kernel, out, func(ctx context.Context) (entry vfs.Entry, err error) {
		entry, f.handle, err = n.fs.Create(ctx, n.vnode, name, flags, mode)
		return entry, err
	})
	if errno != 0 {
		return nil, nil, 0, errno
	}
	f.node, _ = child.Operations().(*node)
	f.opener = f.process(kernel)
	return child, f, f.opened(flags), 0
}

func (f *file) Read(kernel context.Context, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	f.used()
	var data content.Data
	errno := f.node.call(kernel, func(ctx context.Context) (err error) {
		data, err = f.handle.Read(ctx, dest, off)
		return err
	})
	switch {
	case errno != 0:
		return nil, errno
	case data.File != nil:
		return &lentResult{fuse.ReadResultFd(data.File.Fd(), off, data.Length), data, off}, 0
	}
	return fuse.ReadResultVector([][]byte{dest[:data.Length]}), 0
}

// lentResult is spliced from a cache file after Read has returned, so it stays pinned until Done.
type lentResult struct {
	fuse.ReadResult
	data content.Data
	off  int64
}

func (r *lentResult) Seekable() (fd uintptr, off int64, size int) {
	return r.data.File.Fd(), r.off, r.data.Length
}

func (r *lentResult) Done() { r.data.Done() }

func (f *file) Write(kernel context.Context, data []byte, off int64) (uint32, syscall.Errno) {
	if _, appends := f.node.appending.Load(kernel.Done()); appends && f.node.pages.mayBeAnOldEnd(off, f.handle.Epoch()) {
		off = vfs.Append
	} else if callingThread(kernel) == 0 {
		f.node.pages.wroteBack(off + int64(len(data)))
	}
	errno := f.node.call(kernel, func(ctx context.Context) error { return f.handle.Write(ctx, data, off, f.process(kernel)) })
	if errno != 0 {
		return 0, errno
	}
	return uint32(len(data)), 0 //nolint:gosec // at most maxRequest
}

func (f *file) process(kernel context.Context) uint32 {
	thread := callingThread(kernel)
	last := f.lastCaller.Load()
	if last>>32 != uint64(thread) {
		last = uint64(thread)<<32 | uint64(processOf(thread))
		f.lastCaller.Store(last)
	}
	return uint32(last & (1<<32 - 1))
}

func (f *file) Allocate(kernel context.Context, off, size uint64, mode uint32) syscall.Errno {
	const clearing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if mode&^(clearing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return syscall.ENOTSUP
	}
	var zero ranges.Range
	if mode&clearing != 0 {
		zero = ranges.Range{Start: signed(off), End: signed(off + size)}
	}
	return f.node.call(kernel, func(ctx context.Context) error {
		return f.handle.Allocate(ctx, signed(off+size), mode&unix.FALLOC_FL_KEEP_SIZE != 0, zero, f.process(kernel))
	})
}

func (n *node) CopyFileRange(kernel context.Context, in fs.FileHandle, offIn uint64, _ *fs.Inode, out fs.FileHandle, offOut, length, _ uint64) (uint32, syscall.Errno) {
	from, isFile := in.(*file)
	to, isFileToo := out.(*file)
	if !isFile || !isFileToo || offIn != 0 || offOut != 0 {
		return 0, syscall.ENOTSUP
	}
	var copied int64
	errno := n.call(kernel, func(ctx context.Context) (err error) {
		copied, err = to.handle.CopyFrom(ctx, from.handle, signed(min(length, 1<<32-1)), to.process(kernel))
		return err
	})
	return uint32(copied & (1<<32 - 1)), errno
}

func (f *file) Flush(kernel context.Context) syscall.Errno {
	f.used()
	return f.node.call(kernel, func(ctx context.Context) error {
		var err error
		if f.handle.Writes() {
			process := f.process(kernel)
			err = f.handle.Close(ctx, process, func() bool {
				return process == f.opener && holdsNoOther(callingThread(kernel), f.node.StableAttr().Ino)
			})
		}
		if stored, ok := f.node.closing.Load(kernel.Done()); ok {
			owner, _ := stored.(uint64)
			f.handle.DropOwner(ctx, owner)
		}
		return err
	})
}

func (f *file) Fsync(kernel context.Context, _ uint32) syscall.Errno {
	return f.node.call(kernel, f.handle.Sync)
}

func (f *file) Release(kernel context.Context) syscall.Errno {
	f.node.pages.release(f.mode)
	f.handle.Release(context.WithoutCancel(kernel))
	return 0
}
