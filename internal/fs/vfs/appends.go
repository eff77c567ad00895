package vfs

import (
	"bytes"
	"context"
	"io"
	"syscall"

	"github.com/davfs/davfs/davclient"
)

const (
	// endBlock is the least of a file's end that is compared, and the unit that the kernel reads in.
	endBlock = 4 << 10
	// maxAppend is the most of a new part that is fetched with the comparison. A busy log has
	// changed again by the time of a second request.
	maxAppend = 1 << 20
)

// fileEnd is the last bytes of one version of an open file, for follow_appends.
type fileEnd struct {
	of    string // the version's key
	bytes []byte
	// diverged means that the file has changed in another way, so its descriptors stay where they are.
	diverged bool
	grown    bool
}

func endStart(size int64) int64 { return max(0, size-endBlock) &^ (endBlock - 1) }

// follows reports whether n's descriptors are to carry on into what others append. It is called with mu.
func (fs *FS) follows(n *Node) bool {
	return fs.opts.FollowAppends && n.kind == syscall.S_IFREG && n.file != nil && n.file.writers == 0 && !n.file.end.diverged &&
		!n.owned() && !n.place.unlinked
}

// holdEnd keeps the end of a file that is being opened or is open, whatever the cache does.
func (fs *FS) holdEnd(ctx context.Context, n *Node) error {
	if !get(fs, func() bool { return fs.follows(n) && n.file.end.of != fs.versionKey(n) }) {
		return nil
	}
	return fs.withView(ctx, n, nil, func(v view) error {
		if v.local != nil {
			return nil
		}
		start := endStart(v.res.Size)
		end := make([]byte, v.res.Size-start)
		_, err := v.readAt(ctx, end, start)
		fs.locked(func() {
			if f := n.file; err == nil && f.content == v.content {
				f.end.of, f.end.bytes = f.contentKey, end
			}
		})
		return err
	})
}

// followAppend moves an open file on to the server's version if that has only grown, and reports
// whether it has moved. With now, what is known of the name is not fresh enough.
func (fs *FS) followAppend(ctx context.Context, n *Node, now bool) (grown bool) {
	if !fs.opts.FollowAppends || !get(fs, func() bool { return n.isOpen() && fs.follows(n) }) {
		return false
	}
	epoch := fs.Epoch(n)
	_ = fs.withFileLocked(ctx, n, func(*file) error { // whatever fails, the next call tries again
		return fs.unlessAway(ctx, func(ctx context.Context) (err error) {
			_ = fs.holdEnd(ctx, n)
			for try := 0; try == 0 || outdated(err) && try < maxReopens; try++ {
				err = fs.takeAppend(ctx, n, now || try > 0)
			}
			return err
		})
	})
	return fs.Epoch(n) != epoch
}

// takeAppend is called with the file's mutex.
func (fs *FS) takeAppend(ctx context.Context, n *Node, now bool) error {
	at, maxAge := get(fs, n.dirName), fs.opts.FileRefresh
	if now {
		maxAge = 0
	}
	newer, _, err := fs.find(ctx, at.dir, at.name, maxAge)
	if newer == nil || newer == n {
		return err
	}
	var old, res davclient.Resource
	var end []byte
	fs.locked(func() {
		if fs.follows(n) && newer.place == n.place && !newer.isNew() && n.file.end.of == fs.versionKey(n) {
			old, res, end = n.res, newer.res, n.file.end.bytes
			n.file.end.diverged = res.Size < old.Size
		}
	})
	if res.Size <= old.Size {
		return nil
	}
	// One request gives the old end and, unless much was added, the new part with the new end.
	start := endStart(old.Size)
	fetched, err := fs.fetchRange(ctx, n, res, start, min(res.Size, old.Size+maxAppend))
	if err != nil {
		return err
	}
	if !bytes.HasPrefix(fetched, end) {
		fs.locked(func() { n.file.end.diverged = true })
		return nil
	}
	if int64(len(fetched)) == res.Size-start {
		end = bytes.Clone(fetched[endStart(res.Size)-start:])
	} else if end, err = fs.fetchRange(ctx, n, res, endStart(res.Size), res.Size); err != nil {
		return err
	}

	fs.mu.Lock()
	if !fs.follows(n) || n.res != old {
		fs.mu.Unlock()
		return nil
	}
	n.match = differs
	fs.adopt(n, res, n.checked)
	n.file.end = fileEnd{of: fs.versionKey(n), bytes: end, grown: true}
	v := fs.view(n)
	fs.mu.Unlock()
	defer v.close()
	_, done, err := v.content.Lend(ctx, start, int64(len(fetched)), func(_ context.Context, off, length int64, w io.Writer) error {
		_, err := io.Copy(w, io.NewSectionReader(bytes.NewReader(fetched), off-start, length))
		return err
	})
	if err == nil {
		done()
	}
	return nil
}

func (fs *FS) fetchRange(ctx context.Context, n *Node, version davclient.Resource, start, end int64) ([]byte, error) {
	var buffer bytes.Buffer
	err := fs.fetcher(n, version)(ctx, start, end-start, &buffer)
	return buffer.Bytes(), err
}
