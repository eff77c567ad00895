package fusefs

import (
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// appendOffset stands for the end of the file, which the kernel may have wrong just after an open.
const appendOffset = 1<<63 - 1

// rawFS passes on what go-fuse's node tree leaves out of its calls.
type rawFS struct {
	fuse.RawFileSystem
	// closing holds the lock owner of each FLUSH in progress, by the channel that identifies its request.
	closing *sync.Map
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
	} else if in.Flags&syscall.O_APPEND != 0 {
		in.Offset = appendOffset
	}
	return r.RawFileSystem.Writev(cancel, in, data)
}
