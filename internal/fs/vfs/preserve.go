package vfs

import "context"

// lockPreserved is lockStill for a node that is about to be removed, and others. If it is open, it
// is first downloaded, since its descriptors must go on working. doomed may be nil.
func (fs *FS) lockPreserved(ctx context.Context, doomed *Node, others ...*Node) error {
	for {
		if err := fs.lockStill(ctx, append(others, doomed)...); err != nil {
			return err
		}
		if doomed == nil || !doomed.isOpen() || doomed.file.unpin != nil {
			return nil
		}
		err := fs.preserve(ctx, doomed)
		if fs.mu.Unlock(); err != nil {
			return err
		}
	}
}

// preserve is called with mu, which it gives up meanwhile.
func (fs *FS) preserve(ctx context.Context, n *Node) error {
	f, done := fs.use(n)
	defer done()
	v := fs.view(n)
	defer v.close()
	if v.content == nil {
		f.unpin = func() {}
		return nil
	}
	f.unpin = v.content.Hold()
	// The descriptor may be closed already, with the kernel's word of it still on its way.
	fillCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	f.closed = cancel
	fs.mu.Unlock()
	err := v.content.Fill(fillCtx, v.res.Size, v.fetch)
	fs.mu.Lock()
	f.closed = nil
	if err == nil || outdated(err) {
		return nil
	}
	fs.unpreserve(n)
	if fillCtx.Err() != nil {
		return ctx.Err()
	}
	return fs.logIfFull(err)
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
