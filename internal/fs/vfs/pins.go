package vfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/pins"
)

// Pins returns the files and folders that are kept on the local disk.
func (fs *FS) Pins() *pins.Set { return fs.pins }

// Pin is Pins().Add, for as long as the mount lasts.
func (fs *FS) Pin(ctx context.Context, path string, progress *pins.Progress) error {
	return fs.request(ctx, func(ctx context.Context) error { return fs.pins.Add(ctx, path, progress) })
}

// startPins is called with mu, so that they find the mount as an earlier one left it.
func (fs *FS) startPins(list *pins.List) {
	fs.finder = changes.New(fs.ctx, looker{fs}, fs.client, fs.interval(), &fs.tasks)
	fs.pins = pins.Start(fs.ctx, list, pins.Options{
		Mount: pinner{fs}, Store: fs.store, Finder: fs.finder, CacheDir: fs.opts.CacheDir, Interval: fs.interval(),
		Backlog: fs.journal.Backlog().Changes > 0, Tasks: &fs.tasks, Logger: fs.logger,
	})
}

// pinner is the filesystem as its pins see it.
type pinner struct{ *FS }

func (fs pinner) Keep(paths []string) {
	fs.store.SetPinned(paths)
	fs.remembered.Keep(paths)
}

func (fs pinner) Away() error { return fs.awayError() }

func (fs pinner) Flush() error {
	return fs.call(func() error { return errors.Join(fs.store.Flush(), fs.remembered.Flush()) })
}

func (fs pinner) ListAbove(ctx context.Context, path string, awaited bool) error {
	began := time.Now()
	for _, above := range slices.Backward(slices.Collect(davpath.Ancestors(path))) {
		_, err := looker(fs).Look(ctx, above, began, awaited)
		// A folder that cannot be listed may still be passed through.
		if err != nil && !errors.Is(err, davclient.ErrDenied) && !errors.Is(err, davclient.ErrPartialListing) {
			return err
		}
	}
	return nil
}

func (fs pinner) DropIfGone(path string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.root
	for name := range strings.SplitSeq(path, "/") {
		if n == nil || n.folder == nil {
			n = nil
			break
		}
		var asOf time.Time
		if n, asOf = fs.resolve(n, name, fs.listings.Get(n.id)); asOf.Before(fs.started) {
			return
		}
	}
	if n == nil || n.folder != nil {
		fs.store.Remove(path)
	}
}

func (fs pinner) Fetch(ctx context.Context, path string, awaited bool, progress *atomic.Int64) (version string, err error) {
	err = fs.request(ctx, func(ctx context.Context) error {
		var since time.Time
		for try := 0; ; try++ {
			n, err := fs.settled(ctx, path, since, awaited)
			if n == nil {
				return err
			}
			if version, err = fs.complete(ctx, n, awaited, progress); !outdated(err) || try == maxReopens {
				return err
			}
			since = time.Now()
		}
	})
	return version, err
}

// settled returns the file at a path, if there is one, as of since. A version that cannot yet be told
// from the next would have to be fetched twice, so it is given the time to settle.
func (fs pinner) settled(ctx context.Context, path string, since time.Time, awaited bool) (*Node, error) {
	for waited := false; ; waited = true {
		if !since.IsZero() {
			defer fs.finder.Touch(path)
			if _, err := looker(fs).Look(ctx, path, since, awaited); err != nil {
				return nil, err
			}
		}
		_, n, err := fs.known(ctx, path, awaited)
		if n == nil || n.folder != nil {
			return nil, err
		}
		var young bool
		if fs.locked(func() { young, since = n.res.Unsettled && !n.owned(), n.checked.Add(changes.Settling) }); !young || waited {
			return n, nil
		}
		select {
		case <-time.After(time.Until(since)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		// One listing answers for the files that were made together.
		parent, _ := davpath.Split(path)
		_, _ = looker(fs).Look(ctx, parent, since, awaited)
	}
}

func (fs pinner) complete(ctx context.Context, n *Node, awaited bool, progress *atomic.Int64) (version string, err error) {
	var content *cache.Content
	var res davclient.Resource
	fs.locked(func() {
		switch res = n.res; {
		case !n.isCurrent():
			err = davclient.ErrChanged
		case n.isNew():
		case res.Size == 0:
			fs.store.Remove(n.path())
		default:
			version = fs.versionKey(n)
			content = fs.store.Open(n.path(), version, res.Size)
		}
	})
	if content == nil {
		return "", err
	}
	defer content.Close()
	fetch := fs.fetcher(n, res)
	err = content.Complete(ctx, func(ctx context.Context, off, length int64, w io.Writer) error {
		return fetch(ctx, off, length, countingWriter{w, progress})
	}, !awaited)
	if res.Unsettled && !res.ModTime.IsZero() {
		version = ""
	}
	return version, err
}

type countingWriter struct {
	io.Writer
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.count.Add(int64(n))
	return n, err
}

var youngSuffix = regexp.MustCompile(youngMark + `\d+\.\d+\.\d+\.\d+$`)

// fallBack takes a pinned file back to its last whole version if the server is away and has left us
// only word of a newer one. It is called with mu.
func (fs *FS) fallBack(n *Node) {
	if n == nil || n.kind != syscall.S_IFREG || n.res.Size == 0 || !fs.away() || !n.isCurrent() || n.owned() || n.isOpen() {
		return
	}
	path := n.path()
	if key, size := fs.store.WholeVersion(path); size == 0 || key == n.res.Version() && size == n.res.Size {
		return
	}
	held := fs.pins.Holding(path)
	version := youngSuffix.ReplaceAllString(held.Version, "")
	if held.Size == 0 || version == n.res.Version() && held.Size == n.res.Size {
		return
	}
	// A change to it must be conditional on the version that it was made to.
	old := davclient.Resource{
		Name: n.res.Name, ID: n.res.ID, Meta: n.res.Meta, Executable: n.res.Executable, ReadOnly: n.res.ReadOnly,
		Size: held.Size, ModTime: held.Written, // with the newer one's time, a backup would take it for that
	}
	var seconds int64
	if _, err := fmt.Sscanf(version, "@%d/", &seconds); err == nil {
		old.ModTime = time.Unix(seconds, 0)
	}
	if old.Version() != version {
		old.ETag = version
	}
	n.res, n.match, n.revived, n.mtime = old, matches, "", time.Time{}
	n.epoch++
	n.place.parent.expire()
	if n.file != nil {
		fs.followVersion(n)
	}
}

// tellOfNameChange has pins, owners and watchers follow how a rename or removal has ended. It is called with mu.
func (fs *FS) tellOfNameChange(c *nameChange, err error, undone bool) {
	from, isFolder := c.from.path(), c.node.folder != nil
	switch {
	case c.to.dir == nil && err == nil && c.from.dir.child(c.from.name) == nil:
		fs.pins.Removed(from, isFolder)
		if c.from.dir.isCurrent() { // or the path is another folder's
			fs.owners.Remove(from)
		}
	case c.to.dir != nil && undone && c.node.isCurrent() && c.from.dir.child(c.from.name) == nil:
		fs.moveCached(c.node.path(), from, isFolder)
	}
	fs.finder.Touch(from)
}
