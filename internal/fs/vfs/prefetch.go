package vfs

import (
	"context"
	"io"
	"syscall"
	"time"
)

// prefetch tells the predictor of something, and takes the steps that are then due.
func (fs *FS) prefetch(tell func(*predictor)) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	tell(&fs.predictor)
	for !fs.away() && fs.ctx.Err() == nil {
		next := fs.predictor.next()
		if next == nil {
			return
		}
		var listed *Node
		var wait func()
		switch {
		case !next.dir.isCurrent():
		case next.res.Dir:
			listed, wait = fs.listAhead(next)
		default:
			wait = fs.readAhead(next)
		}
		if wait != nil {
			fs.predictor.started(next)
			fs.background(func() {
				wait()
				fs.prefetch(func(p *predictor) { p.ended(next, listed) })
			})
		}
	}
}

// listAhead and readAhead are called with mu. They return the wait for what they start, or nil if it is needless.
func (fs *FS) listAhead(next *step) (n *Node, wait func()) {
	n, _ = fs.resolve(next.dir, next.name, fs.listings.Get(next.dir.id))
	if n == nil || n.folder == nil || !n.onServer || next.streak.opened[n.id] {
		return nil, nil
	}
	fs.recent.add(n.place)
	since := latest(time.Now().Add(-fs.opts.DirRefresh/2), n.folder.staleBefore)
	if listing := fs.listings.Get(n.id); listing != nil && listing.Time.After(since) {
		return n, func() {}
	}
	f := fs.listFlight(n, since, true)
	return n, func() { <-f.done }
}

func (fs *FS) readAhead(next *step) (wait func()) {
	res, n, path := *next.res, next.dir.child(next.name), next.path()
	used := n != nil && (n.file != nil || next.streak.opened[n.id] || n.res.Version() != res.Version())
	if used || next.dir.folder.facts[next.name] != nil || fs.kindOf(&res) != syscall.S_IFREG {
		return nil
	}
	content := fs.store.Open(path, res.Version(), res.Size)
	content.Prefetch(0, res.Size, func(ctx context.Context, off, length int64, w io.Writer) error {
		defer fs.opts.OnPanic.Catch()
		return fs.request(ctx, func(ctx context.Context) error { return fs.client.Get(ctx, path, res, off, length, w) })
	})
	return func() {
		content.Wait(fs.ctx)
		content.Close()
	}
}
