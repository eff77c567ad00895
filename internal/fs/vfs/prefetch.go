package vfs

import (
	"context"
	"io"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/fs/prefetch"
)

type (
	predictor = prefetch.Predictor[*Node]
	step      = prefetch.Step[*Node]
)

func newPredictor(listings *cache.Listings) *predictor {
	place := func(n *Node) (*Node, string) { return n.place.parent, n.place.name }
	return prefetch.New(prefetch.Tree[*Node]{ID: (*Node).ID, Place: place, Listing: listings.Get})
}

// prefetch tells the predictor of something, and takes the steps that are then due.
func (fs *FS) prefetch(tell func(*predictor)) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	tell(fs.predictor)
	for !fs.away() && fs.ctx.Err() == nil {
		next := fs.predictor.Next()
		if next == nil {
			return
		}
		var listed *Node
		var wait func()
		switch {
		case !next.Dir.isCurrent():
		case next.Resource.Dir:
			listed, wait = fs.listAhead(next)
		default:
			wait = fs.readAhead(next)
		}
		if wait != nil {
			fs.predictor.Started(next)
			fs.background(func() {
				wait()
				fs.prefetch(func(p *predictor) { p.Ended(next, listed) })
			})
		}
	}
}

// listAhead and readAhead are called with mu. They return the wait for what they start, or nil if it is needless.
func (fs *FS) listAhead(next *step) (n *Node, wait func()) {
	n, _ = fs.resolve(next.Dir, next.Resource.Name, fs.listings.Get(next.Dir.id))
	if n == nil || n.folder == nil || !n.onServer || next.Opened(n.id) {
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
	res := *next.Resource
	n, path := next.Dir.child(res.Name), dirName{next.Dir, res.Name}.path()
	used := n != nil && (n.file != nil || next.Opened(n.id) || n.res.Version() != res.Version())
	if used || next.Dir.folder.facts[res.Name] != nil || fs.kindOf(&res) != syscall.S_IFREG {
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
