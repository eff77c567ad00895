// Package readahead fetches what programs are about to ask for: further on in a file, and what
// prefetch.Predictor expects in a tree.
package readahead

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/prefetch"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Guesses is vfs.Guesses.
type Guesses interface {
	Locked(func())
	Folder(path string) (*cache.Listing, uint64)
	List(path string) (wait func(context.Context))
	Check(path string) (wait func(context.Context))
	Fetch(path string, length, part int64) (wait func(context.Context))
}

// Reader makes the guesses. All but Off is used during an event, or within Guesses.Locked.
type Reader struct {
	// Off can change while mounted.
	Off atomic.Bool

	guesses   Guesses
	calls     *call.Runner
	store     *cache.Store
	predictor *prefetch.Predictor
	// cancel gives up each guess that is under way.
	cancel map[*prefetch.Guess]context.CancelFunc
}

// New returns a Reader that has subscribed to what programs do. It fills in the options' view of the mount.
func New(guesses Guesses, events *vfs.Events, calls *call.Runner, store *cache.Store, opts prefetch.Options) *Reader {
	opts.Inode, opts.Folder = vfs.UsualInode, func(path string) (f prefetch.Folder) {
		f.Listing, f.Inode = guesses.Folder(path)
		return f
	}
	p := prefetch.New(opts)
	r := &Reader{guesses: guesses, calls: calls, store: store, predictor: p, cancel: map[*prefetch.Guess]context.CancelFunc{}}
	events.Submitted.Subscribe(func(s vfs.Subject) { p.Changed(time.Now(), s.Path()) })
	events.Looked.Subscribe(func(l vfs.Lookup) {
		r.noteUse(func(now time.Time) {
			p.Looked(now, prefetch.Lookup{Dir: l.Path(), Name: l.Name, Folder: l.Folder, File: l.File, Strict: l.MaxAge < opts.DirRefresh, Waits: l.Waits})
		})
	})
	events.Opened.Subscribe(func(o vfs.Opening) {
		r.noteUse(func(now time.Time) {
			if o.Node.IsDir() {
				p.OpenedDir(now, o.Path(), o.Waited)
			} else {
				p.Opening(now, o.Path(), o.Size)
			}
		})
	})
	events.Read.Subscribe(r.read)
	return r
}

// read tells the predictor only of the one read that passes the mark of a program that reads on.
func (r *Reader) read(e vfs.Reading) {
	if r.Off.Load() {
		return
	}
	e.Ahead.Note(e.Content, e.Offset, e.Length, e.Fetch)
	if mark := prefetch.ReadOnMark; e.Size > mark && e.Offset <= mark && mark < e.Offset+e.Length {
		r.calls.Background(func() {
			r.guesses.Locked(func() { r.predict(func(time.Time) { r.predictor.ReadOn(vfs.Subject{Node: e.Node}.Path()) }) })
		})
	}
}

// noteUse is predict for what a program does. Offline, nothing could come of the work.
func (r *Reader) noteUse(tell func(now time.Time)) {
	if !r.calls.Away() {
		r.predict(tell)
	}
}

// predict tells the predictor of something, and starts the guesses that are then due.
func (r *Reader) predict(tell func(now time.Time)) {
	if r.Off.Load() {
		return
	}
	p, now := r.predictor, time.Now()
	tell(now)
	for _, expired := range p.Expired(now) {
		r.cancel[expired]()
	}
	for !r.calls.Away() && !r.calls.Cancelled() {
		g := p.Next(now, r.store.Allowance())
		if g == nil {
			return
		}
		wait := r.start(g)
		if wait == nil {
			p.Ended(now, g)
			continue
		}
		ctx, cancel := context.WithCancel(r.calls.Context())
		r.cancel[g] = cancel
		r.calls.Background(func() {
			defer cancel()
			wait(ctx)
			r.guesses.Locked(func() {
				delete(r.cancel, g)
				r.predict(func(now time.Time) { p.Ended(now, g) })
			})
		})
	}
}

func (r *Reader) start(g *prefetch.Guess) (wait func(context.Context)) {
	switch g.Action {
	case prefetch.Fetch:
		return r.guesses.Fetch(g.Path, g.Length, prefetch.Part)
	case prefetch.Check:
		return r.guesses.Check(g.Path)
	default:
		return r.guesses.List(g.Path)
	}
}
