package vfs

import (
	"context"
	"syscall"

	"github.com/davfs/davfs/internal/fs/journal"
)

// performUnlinking is perform for a change that takes doomed's name away. If that is open, it is
// first downloaded, since its descriptors must go on working. doomed may be nil.
func (fs *FS) performUnlinking(ctx context.Context, doomed *Node, others []*Node, submit func() (*journal.Entry, error)) error {
	for {
		var unready bool
		err := fs.perform(ctx, append(others, doomed), func() (e *journal.Entry, err error) {
			unready = doomed != nil && doomed.mustPreserve()
			if !unready {
				e, err = submit()
			}
			if err != nil {
				fs.unpreserve(doomed)
			}
			return e, err
		})
		if !unready {
			return err
		}
		if err := fs.preserve(ctx, doomed); err != nil {
			return err
		}
	}
}

func (n *Node) mustPreserve() bool { return n.isOpen() && n.file.unpin == nil }

// preserve pins an open file's content in the cache, and downloads the rest of it.
func (fs *FS) preserve(ctx context.Context, n *Node) error {
	return fs.withFile(n, func(f *file) error {
		// The descriptor may be closed already, with the kernel's word of it still on its way.
		fillCtx, cancel := context.WithCancel(ctx)
		defer cancel()
		var v view
		fs.mu.Lock()
		if n.mustPreserve() {
			v, f.unpin, f.closed = fs.view(n), func() {}, cancel
		}
		if v.content != nil {
			f.unpin = v.content.Pin()
		}
		fs.mu.Unlock()
		defer v.close()
		if v.content == nil {
			return nil
		}
		err := v.content.Fill(fillCtx, v.res.Size, v.fetch)
		if err == nil || outdated(err) {
			return nil
		}
		fs.locked(func() { fs.unpreserve(n) })
		if fillCtx.Err() != nil {
			return ctx.Err()
		}
		return fs.logIfFull(err)
	})
}

// unpreserve undoes preserve for a file that is staying after all. It is called with mu.
func (fs *FS) unpreserve(n *Node) {
	if n == nil || n.file == nil || n.file.unpin == nil || n.place.unlinked {
		return
	}
	n.file.unpin()
	n.file.unpin = nil
	fs.followVersion(n)
}

// Reserve is Lookup for a name that is about to be opened. If that is a file, it also returns a handle,
// until whose release the file can be opened even if this mount replaces or removes it.
func (fs *FS) Reserve(ctx context.Context, dir *Node, name string) (entry Entry, h *Handle, err error) {
	for try := 0; h == nil && err == nil && try < maxReopens; try++ {
		entry, err = fs.Lookup(ctx, dir, name)
		n := entry.Node
		if n == nil || n.kind != syscall.S_IFREG {
			break
		}
		err = fs.whenStable(ctx, []*Node{n}, func() error {
			if n.isCurrent() {
				h = fs.newHandle(n, syscall.O_RDONLY)
				h.reserved = true
			}
			return nil
		})
	}
	return entry, h, err
}
