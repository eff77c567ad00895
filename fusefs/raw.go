package fusefs

import (
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/base/tunnel"
)

// rawFS passes on what go-fuse's node tree leaves out of its calls.
type rawFS struct {
	fuse.RawFileSystem
	// closing holds the lock owner of each FLUSH in progress, by the channel that identifies its request.
	closing *sync.Map
	// appending holds, likewise, each WRITE through a descriptor that appends.
	appending *sync.Map
	// commands may be nil.
	commands *tunnel.Listener
}

func (r *rawFS) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, value []byte) (uint32, fuse.Status) {
	if r.commands == nil || !strings.HasPrefix(name, tunnel.Prefix) {
		return r.RawFileSystem.GetXAttr(cancel, in, name, value)
	}
	n, errno := r.commands.Answer(in.Uid, in.Gid, in.Pid, name, value)
	return uint32(n), fuse.Status(errno)
}

func (r *rawFS) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	r.closing.Store(cancel, in.LockOwner)
	defer r.closing.Delete(cancel)
	return r.RawFileSystem.Flush(cancel, in)
}

// Writev is where go-fuse sends every WRITE.
func (r *rawFS) Writev(cancel <-chan struct{}, in *fuse.WriteIn, data [][]byte) (uint32, fuse.Status) {
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		in.Pid = 0 // a mapping is being written back, on nobody's behalf
		return r.RawFileSystem.Writev(cancel, in, data)
	}
	if in.Flags&syscall.O_APPEND != 0 {
		r.appending.Store(cancel, true)
		defer r.appending.Delete(cancel)
	}
	written, status := r.RawFileSystem.Writev(cancel, in, data)
	// The kernel asks for this itself only if the write went through its pages.
	if status.Ok() && in.Flags&syscall.O_DSYNC != 0 {
		status = r.Fsync(cancel, &fuse.FsyncIn{InHeader: in.InHeader, Fh: in.Fh})
	}
	return written, status
}
