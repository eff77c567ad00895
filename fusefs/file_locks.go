package fusefs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/fs/filelock"
)

func fileLock(owner uint64, lk *fuse.FileLock, flags uint32) filelock.Lock {
	return filelock.Lock{
		Owner: owner, Process: lk.Pid, Start: lk.Start, End: lk.End,
		Exclusive: lk.Typ == syscall.F_WRLCK, Flock: flags&fuse.FUSE_LK_FLOCK != 0,
	}
}

func (f *file) Getlk(kernel context.Context, owner uint64, lk *fuse.FileLock, flags uint32, out *fuse.FileLock) syscall.Errno {
	return f.node.call(kernel, func(ctx context.Context) error {
		found, err := f.handle.TestLock(ctx, fileLock(owner, lk, flags))
		if *out = (fuse.FileLock{Typ: syscall.F_UNLCK}); found == nil {
			return err
		}
		*out = fuse.FileLock{Start: found.Start, End: found.End, Pid: found.Process, Typ: syscall.F_RDLCK}
		if found.Exclusive {
			out.Typ = syscall.F_WRLCK
		}
		return err
	})
}

func (f *file) Setlk(kernel context.Context, owner uint64, lk *fuse.FileLock, flags uint32) syscall.Errno {
	return f.setLock(kernel, owner, lk, flags, nil)
}

// Setlkw is the one wait that any signal ends, as programs that use alarm(2) expect.
func (f *file) Setlkw(kernel context.Context, owner uint64, lk *fuse.FileLock, flags uint32) syscall.Errno {
	return f.setLock(kernel, owner, lk, flags, kernel.Done())
}

func (f *file) setLock(kernel context.Context, owner uint64, lk *fuse.FileLock, flags uint32, interrupt <-chan struct{}) syscall.Errno {
	f.used()
	n, lock := f.node, fileLock(owner, lk, flags)
	return n.call(kernel, func(ctx context.Context) error {
		if lk.Typ == syscall.F_UNLCK {
			return f.handle.Unlock(ctx, lock)
		}
		err := f.handle.Lock(ctx, lock, interrupt)
		if err == nil {
			n.dropStalePages(n.fs.Epoch(n.vnode))
		}
		return err
	})
}
