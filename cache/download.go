package cache

import (
	"context"
	"errors"
	"io"
	"slices"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/ranges"
)

// download is one request that fills part of a Content. Its fields are guarded by the store's lock.
type download struct {
	content *Content
	rest    ranges.Range // the bytes yet to come
	// promote is nil once somebody waits for the download.
	promote   func()
	cancel    context.CancelFunc
	abandoned bool
	err       error
}

func (d *download) abandon() {
	d.abandoned = true
	d.cancel()
}

// Prefetch starts to fetch the given bytes, behind requests that someone waits for.
// It goes on for as long as the content is open. Wait tells when it has ended.
func (c *Content) Prefetch(off, length int64, fetch Fetcher) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	if gaps := c.unrequested(c.clip(off, length)); len(gaps) > 0 && c.openFile() == nil {
		for _, gap := range gaps {
			c.start(gap, fetch, true)
		}
	}
}

// Wait returns when no download is under way, or ctx ends.
func (c *Content) Wait(ctx context.Context) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	for len(c.downloads) > 0 && c.sleep(ctx) == nil {
	}
}

// await returns once want, which is pinned, is present. It is called with the store's lock.
func (c *Content) await(ctx context.Context, want ranges.Range, fetch Fetcher) error {
	var awaited []*download
	for len(c.present.Gaps(want)) > 0 {
		for _, d := range awaited {
			if d.err != nil && !d.abandoned && d.rest.Intersect(want).Len() > 0 {
				return d.err
			}
		}
		for _, gap := range c.unrequested(want) {
			c.start(gap, fetch, false)
		}
		awaited = awaited[:0]
		for _, d := range c.downloads {
			if d.rest.Intersect(want).Len() == 0 {
				continue
			}
			if d.promote == nil {
				awaited = append(awaited, d)
			} else {
				// It may be about to fail on its single try, which is no verdict: it is not awaited yet.
				d.promote()
				d.promote = nil
			}
		}
		if err := c.sleep(ctx); err != nil {
			return err
		}
	}
	return nil
}

// sleep gives up the store's lock until something about the content changes.
func (c *Content) sleep(ctx context.Context) error {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	changed := c.changed
	c.store.mu.Unlock()
	defer c.store.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Content) wake() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

func (c *Content) unrequested(r ranges.Range) ranges.Set {
	gaps := c.present.Gaps(r)
	for _, d := range c.downloads {
		gaps.Remove(d.rest)
	}
	return gaps
}

// start runs a download on a context of its own, since others may come to wait for it.
func (c *Content) start(r ranges.Range, fetch Fetcher, speculative bool) {
	ctx, cancel := context.WithCancel(context.Background())
	d := &download{content: c, rest: r, cancel: cancel}
	if speculative {
		ctx, d.promote = davclient.Speculative(ctx)
	}
	c.downloads = append(c.downloads, d)
	c.refs++
	c.store.tasks.Go(func() {
		defer cancel()
		err := fetch(ctx, r.Start, r.Len(), d)
		c.store.mu.Lock()
		defer c.store.mu.Unlock()
		if d.err == nil {
			d.err = err
		}
		if d.err == nil && d.rest.Len() > 0 {
			d.err = io.ErrUnexpectedEOF
		}
		c.downloads = slices.DeleteFunc(c.downloads, func(other *download) bool { return other == d })
		c.wake()
		c.release()
	})
}

// Write stores the next bytes and makes them readable at once.
func (d *download) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c, s := d.content, d.content.store
	s.mu.Lock()
	piece := ranges.Range{Start: d.rest.Start, End: d.rest.Start + int64(len(p))}
	if piece.End > d.rest.End {
		s.mu.Unlock()
		return 0, errors.New("more bytes than were asked for")
	}
	c.pin(piece)
	file := c.file
	s.mu.Unlock()

	_, err := file.WriteAt(p, piece.Start)
	if errors.Is(err, syscall.ENOSPC) && s.Shed() {
		_, err = file.WriteAt(p, piece.Start)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	defer c.unpin(piece)
	if err != nil {
		d.err = err
		return 0, err
	}
	d.rest.Start = piece.End
	c.durable = false
	c.markPresent(piece)
	c.wake()
	s.evictDownTo(s.limit)
	return len(p), nil
}
