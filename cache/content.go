package cache

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/ranges"
)

// Fetcher writes exactly the given bytes of a Content's version to w.
type Fetcher func(ctx context.Context, off, length int64, w io.Writer) error

// Content is one version of one file: a sparse local file and the ranges present in it.
type Content struct {
	store   *Store
	id      uint64
	version string
	size    int64

	// The rest is guarded by store.mu.
	path      string
	indexed   bool // it is the store's content for path
	refs      int
	pins      int  // reasons not to evict any of it
	pinned    bool // see Store.SetPinned
	file      *os.File
	onDisk    bool
	durable   bool      // flushed to disk, so still good after a power cut
	grown     time.Time // when bytes last became present
	present   ranges.Set
	unread    ranges.Set // fetched ahead, and not asked for since
	segments  map[int64]*segment
	downloads []*download
	changed   chan struct{} // closed when a download ends
}

// Retain adds a reference, which needs a Close of its own.
func (c *Content) Retain() {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.refs++
}

// Close drops a reference. With the last one, downloads stop.
func (c *Content) Close() {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.release()
}

func (c *Content) release() {
	// Each download has a reference of its own.
	c.refs--
	if c.refs == len(c.downloads) {
		for _, d := range c.downloads {
			d.abandon()
		}
	}
	c.tidy()
}

// Hold is Pin.
//
// Deprecated: Use Pin.
func (c *Content) Hold() (release func()) { return c.Pin() }

// Pin stops eviction from the content, whatever the store's limit, until release is called.
func (c *Content) Pin() (release func()) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.refs++
	c.pins++
	return sync.OnceFunc(c.unpin)
}

func (c *Content) unpin() {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.pins--
	c.release()
	c.store.makeRoom()
}

// ReadAt fills p, or as much of it as lies within the file, and fetches what is not present.
func (c *Content) ReadAt(ctx context.Context, p []byte, off int64, fetch Fetcher) (int, error) {
	want := c.clip(off, int64(len(p)))
	if want.Len() == 0 {
		return 0, nil
	}
	p = p[:want.Len()]
	file, done, err := c.Lend(ctx, off, want.Len(), fetch)
	if err == nil {
		_, err = file.ReadAt(p, off)
		done()
	}
	// A cache that is full, or that someone emptied, must not stop reading.
	if local := new(*fs.PathError); errors.As(err, local) || errors.Is(err, io.EOF) {
		err = fetch(ctx, off, want.Len(), bytes.NewBuffer(p[:0]))
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// Lend makes the given bytes, which must lie within the file, present and returns the local file.
// They stay in it, at the same offset, until done is called.
func (c *Content) Lend(ctx context.Context, off, length int64, fetch Fetcher) (file *os.File, done func(), err error) {
	want := ranges.Range{Start: off, End: off + length}
	c.store.mu.Lock()
	c.refs++
	c.pinRange(want)
	c.refund(want)
	if len(c.present.Gaps(want)) == 0 {
		c.store.hits++
	} else {
		c.store.misses++
	}
	err = c.openFile()
	file = c.file
	c.store.mu.Unlock()
	done = func() {
		c.store.mu.Lock()
		defer c.store.mu.Unlock()
		c.unpinRange(want)
		c.release()
	}
	if err == nil {
		var awaited []*download
		err = c.until(ctx, func() (bool, error) { return c.request(want, fetch, &awaited) })
	}
	if err != nil {
		done()
		return nil, nil, err
	}
	return file, done, nil
}

// Fill makes the first length bytes present. More than the store's limit stays only under Pin.
func (c *Content) Fill(ctx context.Context, length int64, fetch Fetcher) error {
	return c.stream(ctx, length, fetch, func(*os.File, ranges.Range) error { return nil })
}

// CopyTo writes the first length bytes to w.
func (c *Content) CopyTo(ctx context.Context, w io.WriterAt, length int64, fetch Fetcher) error {
	buffer := make([]byte, min(length, segmentSize))
	return c.stream(ctx, length, fetch, func(file *os.File, r ranges.Range) error {
		if _, err := file.ReadAt(buffer[:r.Len()], r.Start); err != nil {
			return err
		}
		_, err := w.WriteAt(buffer[:r.Len()], r.Start)
		return err
	})
}

func (c *Content) stream(ctx context.Context, length int64, fetch Fetcher, use func(*os.File, ranges.Range) error) error {
	length = min(length, c.size)
	ahead := ReadAhead{limit: length}
	for off := int64(0); off < length; off += segmentSize {
		piece := ranges.Range{Start: off, End: min(length, off+segmentSize)}
		ahead.Note(c, off, piece.Len(), fetch)
		file, done, err := c.Lend(ctx, off, piece.Len(), fetch)
		if err != nil {
			return err
		}
		err = use(file, piece)
		done()
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Content) clip(off, length int64) ranges.Range {
	return ranges.Range{Start: off, End: off + min(length, c.size-off)}
}

func (c *Content) openFile() error {
	if c.file != nil {
		return nil
	}
	file, err := os.OpenFile(c.filename(), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		c.present, c.id = nil, c.store.newID()
		if file, err = os.OpenFile(c.filename(), os.O_RDWR|os.O_CREATE, 0o600); errors.Is(err, syscall.ENOENT) {
			_ = os.MkdirAll(c.store.dir, 0o700) // people delete caches
			file, err = os.OpenFile(c.filename(), os.O_RDWR|os.O_CREATE, 0o600)
		}
	}
	if err != nil {
		return err
	}
	c.file, c.onDisk = file, true
	return nil
}
