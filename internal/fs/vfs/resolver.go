package vfs

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/downloads"
	"github.com/davfs/davfs/internal/fs/journal"
)

// maxRelocations bounds how often a request follows its file through renames.
const maxRelocations = 8

// errOvertaken is from a request that was not made, since its path had changed.
var errOvertaken = errors.New("a rename came first")

// resolver asks the server about nodes, at the paths where the server has them, and teaches the tree.
type resolver struct {
	tree      *tree
	settings  Settings
	client    *davclient.Client
	journal   *journal.Journal
	calls     *call.Runner
	content   *content.Store
	downloads downloads.Progress[*Node]
}

// Request is a request about the path at which the server has something.
type Request func(ctx context.Context, path string) error

// atServer makes a request about a name in a folder, or about a node if the name is empty, when the server has it
// where the mount shows it. If a rename overtakes the request, the answer may be about something else, so it is made again.
func (r *resolver) atServer(ctx context.Context, at dirName, request Request) error {
	return r.calls.Request(ctx, func(ctx context.Context) error { return r.follow(ctx, at, false, request) })
}

// onceAtServer is atServer for a request whose success stands wherever the file goes afterwards.
func (r *resolver) onceAtServer(ctx context.Context, at dirName, request Request) error {
	return r.calls.Request(ctx, func(ctx context.Context) error { return r.follow(ctx, at, true, request) })
}

func itself(n *Node) dirName { return dirName{dir: n} }

// ask is atServer for a request about n that has an answer.
func ask[T any](ctx context.Context, r *resolver, n *Node, request func(ctx context.Context, path string) (T, error)) (answer T, err error) {
	err = r.atServer(ctx, itself(n), func(ctx context.Context, path string) (err error) {
		answer, err = request(ctx, path)
		return err
	})
	return answer, err
}

func (r *resolver) follow(ctx context.Context, at dirName, successStands bool, request Request) error {
	var path string
	for try := 0; ; try++ {
		if err := r.tree.whenStable(ctx, []*Node{at.dir}, func() error { path = at.path(); return nil }); err != nil {
			return err
		}
		if err := r.journal.AwaitName(ctx, path); err != nil {
			return err
		}
		err := errOvertaken
		if !r.moved(at, path) {
			err = request(ctx, path)
		}
		if errors.Is(err, errOvertaken) {
			continue
		}
		stands := err == nil && successStands
		if stands || try >= maxRelocations || ctx.Err() != nil || !r.moved(at, path) {
			return err
		}
	}
}

// moved reports whether the server may no longer have a name at that path.
func (r *resolver) moved(at dirName, path string) bool {
	return get(r.tree, func() bool { return moveInFlight(at.dir) != nil || path != at.path() || r.journal.NamePending(path) })
}

// sighting is what the server had at a name, which may be nothing, when it was asked.
type sighting struct {
	res   *davclient.Resource
	asked time.Time
}

// stat asks what the server has at a path.
func (r *resolver) stat(ctx context.Context, path string) (sighting, error) {
	seen := sighting{asked: time.Now()}
	res, err := r.client.Stat(ctx, path)
	if err == nil {
		seen.res = &res
	} else if errors.Is(err, davclient.ErrNotFound) {
		err = nil
	}
	return seen, err
}

// look is stat for a node, or a name in it.
func (r *resolver) look(ctx context.Context, at dirName) (seen sighting, err error) {
	err = r.atServer(ctx, at, func(ctx context.Context, path string) (err error) {
		seen, err = r.stat(ctx, path)
		return err
	})
	return seen, err
}

// startListing returns a listing request in flight that was sent no earlier than since. It is called with the tree's mutex.
func (r *resolver) startListing(dir *Node, since time.Time, guess bool) *call.Shared {
	f, list := dir.folder, func(ctx context.Context) error { return r.list(ctx, dir) }
	if !f.listing.RunningSince(since) {
		f.listing = r.calls.Share(guess, list)
	} else if !guess {
		f.listing = r.calls.Insist(f.listing, list)
	}
	return f.listing
}

func (r *resolver) list(ctx context.Context, dir *Node) error {
	var self davclient.Resource
	var members []davclient.Resource
	var asked time.Time
	err := r.atServer(ctx, itself(dir), func(ctx context.Context, path string) (err error) {
		asked = time.Now()
		self, members, err = r.client.List(ctx, path)
		if err == nil && !self.Dir {
			err = davclient.ErrNotFound
		}
		return err
	})
	listing, t := cache.NewListing(asked, slices.DeleteFunc(members, isScratch)), r.tree

	t.mu.Lock()
	defer t.mu.Unlock()
	dir.folder.partial = errors.Is(err, davclient.ErrPartialListing)
	if errors.Is(err, davclient.ErrNotFound) && !dir.ahead() {
		t.markStale(dir)
	}
	if err != nil {
		return err
	}
	if !dir.ahead() && asked.After(dir.checked) {
		t.adopt(dir, self, asked)
	}
	dir.folder.etag, dir.folder.etagTime = self.ETag, asked
	t.install(dir, listing)
	return nil
}

// isScratch reports whether a mount, this or another, is using the file for an upload's parts or a trial.
// One that has lain idle for too long is shown, so that it can be removed.
func isScratch(res davclient.Resource) bool {
	return write.IsPartsName(res.Name) && time.Since(res.ModTime) < 24*time.Hour ||
		gate.IsTrialName(res.Name) && time.Since(res.ModTime) < 10*time.Minute
}

// Unlistable reports whether a listing has failed for a folder that may still be passed through.
func Unlistable(err error) bool {
	return errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrPartialListing)
}

// fetcher downloads from one version of a node, wherever the node has been renamed to.
func (r *resolver) fetcher(n *Node, res davclient.Resource) cache.Fetcher {
	return func(ctx context.Context, off, length int64, w io.Writer) error {
		defer r.calls.Tasks.OnPanic.Catch()
		counted, end := r.downloads.Begin(n, length, w)
		defer end()
		return r.onceAtServer(ctx, itself(n), func(ctx context.Context, path string) error {
			return r.content.Download(ctx, path, res, off+counted.Written(), length-counted.Written(), counted)
		})
	}
}
