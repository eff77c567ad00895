package vfs

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/locks"
)

// file is what a Node has while it is open or has content to deliver.
type file struct {
	// mutex is held to write, to submit a save, and to take the write lock.
	mutex   ctxMutex
	users   int // calls in progress that need the file, besides its handles
	handles map[*Handle]struct{}
	writers int
	hold    *locks.Hold

	// content is the server's version contentRes, opened on first use.
	content    *cache.Content
	contentRes davclient.Resource
	contentKey string
	// unpin is set while content is kept whole for the descriptors of a removed file.
	unpin func()
	// closed, if set, is called when the last handle goes.
	closed func()

	end fileEnd

	edits
	// conflict is why saves now go to a conflict copy.
	conflict error
	// roomCheckAt is the growth at which to look at the quota next.
	roomCheckAt int64
}

// Handle is an open file.
type Handle struct {
	fs     *FS
	node   *Node
	file   *file
	place  *place // as it was when opened: file locks stay with the name
	write  bool
	opened time.Time
	// lastClose is when a descriptor for it was last closed.
	lastClose time.Time
	ahead     cache.ReadAhead
	batch     *batch.Batch // that opened it for writing
	// reserved means that it only stands in for one that is to come, and so has no version of its own.
	reserved bool

	// authors are the processes that have written since they last closed it. 0 stands for any.
	// Each has the number of its latest edit.
	authors map[uint32]uint64
	edited  uint64
	// closed means that its content was complete at a close, whatever becomes of the release.
	closed bool
	// outdated means that the node has moved to another version under this handle.
	outdated bool
	// failed means that its last call was a close that failed.
	failed   bool
	released bool
}

// fileOf gives n a file, which lasts until closeIfIdle finds it unused. It is called with mu.
func fileOf(n *Node) *file {
	if n.file == nil {
		n.file = &file{mutex: make(ctxMutex, 1), handles: map[*Handle]struct{}{}}
	}
	return n.file
}

// withFile is FS.call for work during which n keeps its file, and its write lock.
func (fs *FS) withFile(n *Node, work func(f *file) error) error {
	return fs.call(func() error {
		fs.mu.Lock()
		f := fileOf(n)
		f.users++
		fs.mu.Unlock()
		err := work(f)
		fs.mu.Lock()
		defer fs.mu.Unlock()
		f.users--
		fs.closeIfIdle(n)
		return err
	})
}

// withFileLocked is withFile under the file's mutex.
func (fs *FS) withFileLocked(ctx context.Context, n *Node, work func(f *file) error) error {
	return fs.withFile(n, func(f *file) error {
		if err := f.mutex.lock(ctx); err != nil {
			return err
		}
		defer f.mutex.unlock()
		return work(f)
	})
}

// newHandle is called with mu.
func (fs *FS) newHandle(n *Node, flags uint32) *Handle {
	f := fileOf(n)
	fs.open[n] = struct{}{}
	h := &Handle{fs: fs, node: n, file: f, place: n.place, write: writes(flags), opened: time.Now()}
	f.handles[h] = struct{}{}
	if h.write {
		h.authors = map[uint32]uint64{}
		f.writers++
	}
	return h
}

// removeHandle is called with mu.
func (fs *FS) removeHandle(h *Handle) {
	f := h.file
	delete(f.handles, h)
	if h.write {
		f.writers--
	}
	if len(f.handles) == 0 {
		delete(fs.open, h.node)
		if f.closed != nil {
			f.closed()
		}
	}
	fs.closeIfIdle(h.node)
}

func writes(flags uint32) bool {
	return flags&syscall.O_ACCMODE != syscall.O_RDONLY || flags&syscall.O_TRUNC != 0
}

// closeIfIdle gives up whatever the file no longer needs. It is called with mu.
func (fs *FS) closeIfIdle(n *Node) {
	f := n.file
	if f == nil || f.users > 0 || f.writers > 0 || n.pending > 0 && n.hasLocal() {
		return
	}
	// The lock is for content, so a rename or a mode that is still to come does not keep it.
	if n.dropHold(); n.pending > 0 {
		return
	}
	if f.unsent() {
		fs.markStale(n)
	} else {
		f.gaps = nil // the content is whole, and those who were to add to it have gone
	}
	if len(f.handles) > 0 {
		return
	}
	// A draft that could not be submitted stays in the journal, to be recovered.
	if f.state != dirty || n.place.unlinked {
		fs.discard(f.markClean())
	}
	if f.unpin != nil {
		f.unpin()
	}
	if f.content != nil {
		f.content.Close()
	}
	n.file = nil
}

func (n *Node) dropHold() {
	if n.file != nil {
		n.file.hold.Release()
		n.file.hold = nil
	}
}

// discard drops a reference to a blob. Freeing a large file takes too long to do under mu.
func (fs *FS) discard(b *spool.Blob) {
	const large = 8 << 20
	switch {
	case b == nil:
	case b.Size() > large && fs.ctx.Err() == nil:
		fs.background(b.Release)
	default:
		b.Release()
	}
}

// versionKey names the node's version in the content cache. A version that the server's clock
// cannot yet tell from the next gets a name that nothing else will have.
func (fs *FS) versionKey(n *Node) string {
	if n.revived != "" {
		return n.revived
	}
	if n.res.Unsettled {
		return fmt.Sprintf("%s%d.%d.%d.%d", n.res.Version()+youngMark, fs.started.UnixNano(), n.id, n.epoch, n.saves)
	}
	return n.res.Version()
}

// serverContent returns the cache's copy of the node's version. It is called with mu.
func (fs *FS) serverContent(n *Node) *cache.Content {
	f := n.file
	if f.content == nil {
		f.contentRes, f.contentKey = n.res, fs.versionKey(n)
		if n.isCurrent() {
			f.content = fs.store.Open(n.path(), f.contentKey, n.res.Size)
		} else {
			// The name's place in the cache belongs to another version.
			const nameless = "\x00"
			f.content = fs.store.Open(nameless, f.contentKey, n.res.Size)
			fs.store.Remove(nameless)
		}
	}
	return f.content
}

// followVersion lets go of content that the node has moved on from. It is called with mu.
func (fs *FS) followVersion(n *Node) {
	f := n.file
	if f.unpin != nil || n.place.unlinked {
		return
	}
	movedOn := f.contentKey != fs.versionKey(n) || f.contentRes.Size != n.res.Size
	if f.content != nil && movedOn {
		f.content.Close()
		f.content = nil
	}
	if f.state == confirmed {
		fs.discard(f.markClean())
	}
}

// Writes reports whether the handle can change the file.
func (h *Handle) Writes() bool { return h.write }
