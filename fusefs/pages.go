package fusefs

import (
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/davfs/davfs/internal/fs/vfs"
)

// pages is what the kernel has cached of one node, and who uses it.
//
// A descriptor that only writes is faster if it bypasses the pages. But the kernel drops them before
// such a write, not after, so a read just then brings the old ones back for good. Hence a descriptor
// does so only while no other uses the pages, and those that come meanwhile bypass them too.
type pages struct {
	// epoch is that of the content in them, or 0 if they are not to be kept.
	epoch atomic.Uint64
	// sizeEpoch is that of the size that the kernel was last given.
	sizeEpoch atomic.Uint64
	// firstEpoch is that of the first size.
	firstEpoch uint64

	mu                   sync.Mutex
	users, directWriters int32
	// leastSize is the least size that the kernel has had for it.
	leastSize int64
	// suspect means that they may have gone wrong under their present users, so the next open drops them.
	suspect bool
}

// ioMode is how a descriptor stands to the pages.
type ioMode uint8

const (
	paged ioMode = iota
	directReader
	directWriter
)

// open chooses the mode of a new descriptor for content of that epoch. mapsDirect means that the kernel
// lets a descriptor that bypasses the pages be mapped, so that nobody loses by being made to.
func (p *pages) open(flags uint32, epoch uint64, mapsDirect bool) ioMode {
	p.mu.Lock()
	defer p.mu.Unlock()
	if flags&syscall.O_TRUNC != 0 {
		p.leastSize = 0
	}
	access := flags & syscall.O_ACCMODE
	writesAlone := access == syscall.O_WRONLY && p.users == 0 && mapsDirect
	// The kernel would put what is appended into its pages at the old size.
	endUnknown := access != syscall.O_RDONLY && flags&syscall.O_APPEND != 0 && p.sizeEpoch.Load() != epoch
	switch {
	case p.directWriters == 0 && !writesAlone && !endUnknown:
		p.users++
		return paged
	case access == syscall.O_RDONLY:
		return directReader
	}
	p.directWriters++
	p.suspect = p.users > 0
	return directWriter
}

func (p *pages) release(mode ioMode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch mode {
	case paged:
		p.users--
		p.suspect = p.suspect && p.users > 0
	case directWriter:
		p.directWriters--
		p.epoch.Store(0) // a mapping may have filled them meanwhile
	case directReader:
	}
}

// gaveSize notes the attributes that the kernel is given.
func (p *pages) gaveSize(attr vfs.Attr) {
	p.sizeEpoch.Store(attr.Epoch)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leastSize = min(p.leastSize, attr.Size)
}

// mayBeAnOldEnd reports whether the offset of a write with O_APPEND may be where the file ended before it
// changed behind the kernel's back. If not, it is the end, or the program's own choice (RWF_NOAPPEND).
func (p *pages) mayBeAnOldEnd(off int64, epoch uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return epoch != p.firstEpoch && off >= p.leastSize
}

// wroteBack notes where the kernel's write-back of a mapping ended. At the end of the file it clears
// the rest of the page, and with it any write that is just then making the file longer.
func (p *pages) wroteBack(end int64) {
	if end%int64(os.Getpagesize()) == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.suspect = p.users > 0
	p.epoch.Store(0)
}

// opened returns the flags for the kernel's open of f.
func (f *file) opened(flags uint32) uint32 {
	n := f.node
	f.epoch = n.fs.Epoch(n.vnode)
	f.mode = n.pages.open(flags, f.epoch, n.mapsDirect)
	unchanged := f.epoch == n.pages.epoch.Load()
	if !unchanged {
		n.ForgetAttrs() // the kernel drops its pages as it opens the file, but not its idea of the size
	}
	switch {
	case f.mode != paged:
		return fuse.FOPEN_DIRECT_IO
	case unchanged:
		return fuse.FOPEN_KEEP_CACHE
	}
	return 0
}

// used notes that the open is over. Until then, the kernel may not yet have dropped the old pages.
func (f *file) used() {
	p := &f.node.pages
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.epoch.Load() < f.epoch && f.mode == paged && !p.suspect {
		p.epoch.Store(f.epoch)
	}
}

// dropStalePages makes the kernel forget content that has changed behind its back, and the size with it.
// It waits for reads in progress, so an open has the kernel do it instead.
func (n *node) dropStalePages(epoch uint64) {
	if n.pages.epoch.Load() != epoch {
		_ = n.NotifyContent(0, 0)
		n.pages.epoch.Store(epoch)
	}
}
