package vfs

import (
	"context"
	"io"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/prefetch"
)

// Everything in this file is called with FS.mu, except noteRead.

// guesses is the predictor, and the means to give up each guess that is under way.
type guesses struct {
	predictor *prefetch.Predictor
	cancel    map[*prefetch.Guess]context.CancelFunc
}

func (fs *FS) newGuesses() guesses {
	return guesses{
		predictor: prefetch.New(prefetch.Options{
			Folder: fs.cachedFolder, Inode: usualInode, FileRefresh: fs.opts.FileRefresh, DirRefresh: fs.opts.DirRefresh,
			Connections: fs.opts.MaxConns, CacheSize: fs.opts.CacheSize,
		}),
		cancel: map[*prefetch.Guess]context.CancelFunc{},
	}
}

func (fs *FS) cachedFolder(path string) prefetch.Folder {
	n := fs.folderAt(path, false)
	if n == nil {
		return prefetch.Folder{}
	}
	return prefetch.Folder{Listing: fs.listings.Get(n.id), Inode: n.place.ino}
}

// folderAt returns the folder that a path is known to lead to, or nil. With fromListings, it makes
// the nodes that only a listing has so far.
func (fs *FS) folderAt(path string, fromListings bool) *Node {
	dir := fs.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		n := dir.child(name)
		if n == nil && fromListings {
			n, _ = fs.resolve(dir, name, fs.listings.Get(dir.id))
		}
		if n == nil || n.folder == nil {
			return nil
		}
		dir = n
	}
	return dir
}

func (fs *FS) noteLookup(at dirName, found *Node, maxAge time.Duration, waits bool) {
	fs.noteUse(func(p *prefetch.Predictor, now time.Time) {
		stored := found != nil && !found.owned()
		p.Looked(now, prefetch.Lookup{
			Dir: at.dir.path(), Name: at.name, Folder: stored && found.folder != nil, File: stored && found.folder == nil,
			Strict: maxAge < fs.opts.DirRefresh, Waits: waits,
		})
	})
}

func (fs *FS) noteOpenedDir(n *Node, waited bool) {
	fs.noteUse(func(p *prefetch.Predictor, now time.Time) { p.OpenedDir(now, n.path(), waited) })
}

func (fs *FS) noteOpening(n *Node) {
	if !n.owned() {
		fs.noteUse(func(p *prefetch.Predictor, now time.Time) { p.Opening(now, n.path(), n.res.Size) })
	}
}

func (fs *FS) noteChange(n *Node) { fs.guesses.predictor.Changed(time.Now(), n.path()) }

// noteRead tells the predictor of the one read that passes the mark of a program that reads on.
func (h *Handle) noteRead(off, length, size int64) {
	if mark := prefetch.ReadOnMark; size > mark && off <= mark && mark < off+length {
		h.fs.locked(func() { h.fs.predict(func(p *prefetch.Predictor, _ time.Time) { p.ReadOn(h.node.path()) }) })
	}
}

// noteUse is predict for what a program does. Offline, nothing could come of the work.
func (fs *FS) noteUse(tell func(*prefetch.Predictor, time.Time)) {
	if !fs.away() {
		fs.predict(tell)
	}
}

// predict tells the predictor of something, and starts the guesses that are then due.
func (fs *FS) predict(tell func(*prefetch.Predictor, time.Time)) {
	if fs.switches.noPrefetch.Load() {
		return
	}
	p, now := fs.guesses.predictor, time.Now()
	tell(p, now)
	for _, expired := range p.Expired(now) {
		fs.guesses.cancel[expired]()
	}
	for !fs.away() && fs.ctx.Err() == nil {
		g := p.Next(now, fs.store.Allowance())
		if g == nil {
			return
		}
		wait := fs.startGuess(g)
		if wait == nil {
			p.Ended(now, g)
			continue
		}
		ctx, cancel := context.WithCancel(fs.ctx)
		fs.guesses.cancel[g] = cancel
		fs.background(func() {
			defer cancel()
			wait(ctx)
			fs.locked(func() {
				delete(fs.guesses.cancel, g)
				fs.predict(func(p *prefetch.Predictor, now time.Time) { p.Ended(now, g) })
			})
		})
	}
}

// startGuess returns nil if the guess is needless. Otherwise it returns the wait for it, which
// gives the guess up if its context ends.
func (fs *FS) startGuess(g *prefetch.Guess) (wait func(context.Context)) {
	path, name := g.Path, ""
	if g.Action != prefetch.List {
		path, name = davpath.Split(path)
	}
	dir := fs.folderAt(path, true)
	switch {
	case dir == nil || !dir.onServer:
		return nil
	case g.Action == prefetch.Fetch:
		return fs.fetchAhead(dirName{dir, name}, g.Length)
	case g.Action == prefetch.Check:
		return fs.probe(dir, name, true, true).outlast
	case dir.folder.partial:
		return nil
	}
	fs.unbound.add(dir)
	return fs.listFlight(dir, dir.folder.staleBefore, true).outlast
}

// outlast waits for a flight, and ends it with the context if it is still a guess.
func (f *flight) outlast(ctx context.Context) {
	select {
	case <-f.done:
	case <-ctx.Done():
		if f.giveUp != nil {
			f.giveUp()
		}
	}
}

func (fs *FS) fetchAhead(at dirName, length int64) (wait func(context.Context)) {
	listing := fs.listings.Get(at.dir.id)
	if listing == nil || listing.Find(at.name) == nil {
		return nil
	}
	res, n, path := *listing.Find(at.name), at.dir.child(at.name), at.path()
	// What this mount knows of the name since the listing must keep its place in the cache.
	f := at.dir.folder.facts[at.name]
	superseded := f != nil && f.node() == nil || n != nil && (n.owned() || n.res.Version() != res.Version() && n.checked.After(listing.Time))
	inUse := n != nil && n.file != nil
	if superseded || inUse || res.Unsettled || fs.kindOf(&res) != syscall.S_IFREG {
		return nil
	}
	content := fs.store.Open(path, res.Version(), res.Size)
	var fetch cache.Fetcher = func(ctx context.Context, off, length int64, w io.Writer) error {
		defer fs.opts.OnPanic.Catch()
		return fs.request(ctx, func(ctx context.Context) error { return fs.download(ctx, path, res, off, length, w) })
	}
	part := int64(prefetch.Part)
	if fs.client.Capabilities().IgnoresRanges {
		part = length
	}
	for off := int64(0); off < length; off += part {
		content.Prefetch(off, min(part, length-off), fetch)
	}
	return func(ctx context.Context) {
		content.Wait(ctx)
		content.Close()
	}
}
