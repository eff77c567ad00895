package vfs

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/spool"
)

// view is a file's content at one moment: a local blob, the server's version, or the one over the other.
type view struct {
	local   *spool.Blob
	content *cache.Content
	res     davclient.Resource
	fetch   cache.Fetcher
}

// view is called with mu. The result must be closed.
func (fs *FS) view(n *Node) view {
	f := n.file
	v := view{local: f.local}
	if v.local != nil {
		v.local.Retain()
	}
	if v.local == nil || v.local.Partial() {
		v.content = fs.serverContent(n)
		v.content.Retain()
		v.res = f.contentRes
		v.fetch = fs.fetcher(n, v.res)
	}
	return v
}

func (v view) close() {
	if v.local != nil {
		v.local.Release()
	}
	if v.content != nil {
		v.content.Close()
	}
}

func (v view) readAt(ctx context.Context, p []byte, off int64) (int, error) {
	if v.local == nil {
		return v.content.ReadAt(ctx, p, off, v.fetch)
	}
	// Taken first: a range that is filled meanwhile would have been read as zeros.
	missing := v.local.Missing(ranges.Range{Start: off, End: off + int64(len(p))})
	n, err := v.local.ReadAt(p, off)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	for _, r := range missing {
		if _, err := v.content.ReadAt(ctx, p[r.Start-off:r.End-off], r.Start, v.fetch); err != nil {
			return 0, err
		}
	}
	return n, nil
}

// Data is the result of a read: bytes in the caller's buffer or, if File is set, in that file at
// the offset asked for, where they stay until Done is called.
type Data struct {
	Length int
	File   *os.File
	Done   func()
}

// lendAbove is the size from which passing a file beats copying out of it.
const lendAbove = 32 << 10

// Read reads from the version that the handle has. If that is gone from the server, it returns ESTALE.
func (h *Handle) Read(ctx context.Context, p []byte, off int64) (data Data, err error) {
	read := func(v view) (err error) {
		if v.content != nil && !h.fs.switches.noPrefetch.Load() {
			h.ahead.Note(v.content, off, int64(len(p)), v.fetch)
			h.noteRead(off, int64(len(p)), v.res.Size)
		}
		if length := min(int64(len(p)), v.res.Size-off); v.local == nil && length > lendAbove {
			data.Length = int(length)
			data.File, data.Done, err = v.content.Lend(ctx, off, length, v.fetch)
			if !localTrouble(err) {
				return err
			}
		}
		data.Length, err = v.readAt(ctx, p, off)
		return err
	}
	for try := 0; ; try++ {
		err = h.fs.call(func() error { return h.fs.withView(ctx, h.node, h, read) })
		if !outdated(err) || try == maxReopens || !h.fs.followAppend(ctx, h.node, true) {
			return data, staleIfOutdated(err)
		}
	}
}

func localTrouble(err error) bool {
	_, local := errors.AsType[*os.PathError](err)
	return local
}

// withView runs read on the node's content. A download can fail because our own save has just
// replaced the version on the server; then it is run again on the new one.
func (fs *FS) withView(ctx context.Context, n *Node, h *Handle, read func(view) error) error {
	for {
		fs.mu.Lock()
		v, stale := fs.view(n), h != nil && h.outdated
		fs.mu.Unlock()
		err := error(syscall.ESTALE)
		if !stale {
			err = read(v)
		}
		v.close()
		if !outdated(err) {
			return err
		}
		_ = fs.awaitChanges(ctx, n)
		fs.mu.Lock()
		movedOn := n.file.content != v.content || n.file.local != v.local
		if !movedOn && n.isCurrent() && !n.owned() {
			n.place.parent.expire()
		}
		fs.mu.Unlock()
		if !movedOn {
			return err
		}
	}
}

// fetchHead gets the start of the file into the cache, which shows that the version is still
// there, and has the length that was listed. For a large file, the server's having just said so does as well.
func (fs *FS) fetchHead(ctx context.Context, n *Node) error {
	fs.mu.Lock()
	justChecked, stored := time.Since(n.checked) < fs.opts.FileRefresh/10, !n.isNew() && !n.place.unlinked
	// Opening this version drops what was cached while it was young, and that must stay readable offline.
	head := int64(headSize)
	if key, size := fs.store.WholeVersion(n.path()); size <= verify.ReadBackLimit && key != fs.versionKey(n) && strings.HasPrefix(key, n.res.Version()+youngMark) {
		head = max(head, size)
	}
	fs.mu.Unlock()
	return fs.withView(ctx, n, nil, func(v view) error {
		vouchedFor := v.res.Size > head && justChecked && fs.client.Capabilities().ListsTrueLengths
		switch {
		case v.local != nil || vouchedFor:
			return nil
		case v.res.Size == 0 && stored:
			return ignoreAway(fs.unlessAway(ctx, func(ctx context.Context) error { return v.fetch(ctx, 0, 0, io.Discard) }))
		case v.res.Size == 0:
			return nil
		}
		_, done, err := v.content.Lend(ctx, 0, min(head, v.res.Size), v.fetch)
		if err == nil {
			done()
		}
		// Reads get by without a cache, and other parts of the file may be in it.
		if localTrouble(err) {
			return nil
		}
		return err
	})
}

// fetcher downloads from one version of a node, wherever the node has been renamed to.
func (fs *FS) fetcher(n *Node, version davclient.Resource) cache.Fetcher {
	return func(ctx context.Context, off, length int64, w io.Writer) error {
		defer fs.opts.OnPanic.Catch()
		counted, end := fs.downloads.Begin(n, length, w)
		defer end()
		return fs.onceAtServer(ctx, n, "", func(ctx context.Context, path string) error {
			return fs.download(ctx, path, version, off+counted.Written(), length-counted.Written(), counted)
		})
	}
}

func (fs *FS) download(ctx context.Context, path string, version davclient.Resource, off, length int64, w io.Writer) error {
	err := fs.client.Get(ctx, path, version, off, length, w)
	if fs.client.Capabilities().IgnoresRanges {
		fs.store.AvoidRanges()
	}
	return err
}
