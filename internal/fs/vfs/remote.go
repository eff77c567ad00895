package vfs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

// maxRelocations bounds how often a request follows its file through renames.
const maxRelocations = 8

// whenStable runs do with mu, once no rename or removal is in flight for the nodes or above them,
// so that their paths are those that a new journal entry will meet. A node may be nil.
func (fs *FS) whenStable(ctx context.Context, nodes []*Node, do func() error) error {
	for {
		fs.mu.Lock()
		moving := moveInFlight(nodes...)
		if moving == nil {
			defer fs.mu.Unlock()
			return do()
		}
		fs.mu.Unlock()
		select {
		case <-moving:
		case <-ctx.Done():
			return ctx.Err()
		case <-fs.ctx.Done():
			return journal.ErrClosed
		}
	}
}

func moveInFlight(nodes ...*Node) chan struct{} {
	for _, n := range nodes {
		for ; n != nil; n = n.place.parent {
			if n.place.moving != nil {
				return n.place.moving
			}
		}
	}
	return nil
}

// pathRequest is a request about the path at which the server has something.
type pathRequest func(ctx context.Context, path string) error

// atServer makes a request about n, or about a name in it, when the server has it where the mount
// shows it. If a rename overtakes the request, the answer may be about something else, so it is made again.
func (fs *FS) atServer(ctx context.Context, n *Node, name string, request pathRequest) error {
	return fs.request(ctx, func(ctx context.Context) error { return fs.follow(ctx, dirName{n, name}, false, request) })
}

// onceAtServer is atServer for a request whose success stands wherever the file goes afterwards.
func (fs *FS) onceAtServer(ctx context.Context, n *Node, name string, request pathRequest) error {
	return fs.request(ctx, func(ctx context.Context) error { return fs.follow(ctx, dirName{n, name}, true, request) })
}

// ask is atServer for a request about n that has an answer.
func ask[T any](ctx context.Context, fs *FS, n *Node, request func(ctx context.Context, path string) (T, error)) (answer T, err error) {
	err = fs.atServer(ctx, n, "", func(ctx context.Context, path string) (err error) {
		answer, err = request(ctx, path)
		return err
	})
	return answer, err
}

func (fs *FS) follow(ctx context.Context, at dirName, successStands bool, request pathRequest) error {
	var path string
	for try := 0; ; try++ {
		if err := fs.whenStable(ctx, []*Node{at.dir}, func() error { path = at.path(); return nil }); err != nil {
			return err
		}
		if err := fs.journal.AwaitName(ctx, path); err != nil {
			return err
		}
		err := errOvertaken
		if !fs.moved(at, path) {
			err = request(ctx, path)
		}
		if errors.Is(err, errOvertaken) {
			continue
		}
		stands := err == nil && successStands
		if stands || try >= maxRelocations || ctx.Err() != nil || !fs.moved(at, path) {
			return err
		}
	}
}

// errOvertaken is from a request that was not made, since its path had changed.
var errOvertaken = errors.New("a rename came first")

// moved reports whether the server may no longer have a name at that path.
func (fs *FS) moved(at dirName, path string) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return moveInFlight(at.dir) != nil || path != at.path() || fs.journal.NamePending(path)
}

// flight is a request whose answer several callers may wait for.
type flight struct {
	started time.Time
	// promote and giveUp are set if it began as a guess. Once it is promoted, giveUp does nothing.
	promote, giveUp func()
	done            chan struct{}
	err             error
}

func (f *flight) ended() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

// errAway ends a wait for fresh data when older data will do.
var errAway = fmt.Errorf("%w: it is away", davclient.ErrUnreachable)

// launch runs a request on the mount's own context. It is called with mu.
func (fs *FS) launch(speculative bool, request func(context.Context) error) *flight {
	f := &flight{started: time.Now(), done: make(chan struct{})}
	ctx, cancel := context.WithCancel(fs.ctx)
	if speculative {
		var promote func()
		var decided sync.Once
		ctx, promote = davclient.Speculative(ctx)
		f.promote, f.giveUp = func() { decided.Do(promote) }, func() { decided.Do(cancel) }
	}
	if ctx.Err() != nil {
		f.err = journal.ErrClosed
		close(f.done)
	}
	fs.background(func() {
		defer close(f.done)
		defer cancel()
		f.err = request(ctx)
	})
	return f
}

// await waits for a flight. If the caller has something to fall back on, it does not outwait an outage.
func (fs *FS) await(ctx context.Context, f *flight, fallback bool) error {
	var away <-chan struct{}
	if fallback {
		away = fs.client.Away()
	}
	select {
	case <-f.done:
		if fallback && errors.Is(f.err, davclient.ErrUnreachable) {
			return errAway
		}
		return f.err
	case <-away:
		return errAway
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (fs *FS) away() bool { return fs.client.AwayCause() != nil }

// listFlight returns a listing request in flight that was sent no earlier than since. It is called with mu.
func (fs *FS) listFlight(dir *Node, since time.Time, speculative bool) *flight {
	d, f := dir.folder, dir.folder.flight
	switch {
	case f == nil || f.ended() || f.started.Before(since):
		d.flight = fs.launch(speculative, func(ctx context.Context) error { return fs.list(ctx, dir) })
	case !speculative && f.promote != nil:
		// It may be about to fail on its single try, which is no verdict.
		f.promote()
		d.flight = fs.launch(false, func(ctx context.Context) error {
			<-f.done
			if f.err == nil {
				return nil
			}
			return fs.list(ctx, dir)
		})
	}
	return d.flight
}

func (fs *FS) list(ctx context.Context, dir *Node) error {
	var self davclient.Resource
	var members []davclient.Resource
	var asked time.Time
	err := fs.atServer(ctx, dir, "", func(ctx context.Context, path string) (err error) {
		asked = time.Now()
		self, members, err = fs.client.List(ctx, path)
		if err == nil && !self.Dir {
			err = davclient.ErrNotFound
		}
		return err
	})
	listing := cache.NewListing(asked, members)

	fs.mu.Lock()
	defer fs.mu.Unlock()
	dir.folder.partial = errors.Is(err, davclient.ErrPartialListing)
	if errors.Is(err, davclient.ErrNotFound) && !dir.owned() {
		fs.markStale(dir)
	}
	if err != nil {
		return err
	}
	if !dir.owned() && asked.After(dir.checked) {
		fs.adopt(dir, self, asked)
	}
	dir.folder.tag = folderTag{self.ETag, asked}
	fs.install(dir, listing)
	return nil
}

// stat returns what the server has at path, or nil.
func (fs *FS) stat(ctx context.Context, path string) (*davclient.Resource, error) {
	res, err := fs.client.Stat(ctx, path)
	if errors.Is(err, davclient.ErrNotFound) {
		return nil, nil //nolint:nilnil // absence is an answer
	}
	if err != nil {
		return nil, err
	}
	return &res, nil
}
