package cache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
)

// download is one request that fills part of a Content. Its fields are guarded by the store's lock.
type download struct {
	bytes ranges.Range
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
	if off > 0 && c.store.noRanges {
		return
	}
	if gaps := c.unrequested(c.clip(off, length)); len(gaps) > 0 && c.openFile() == nil {
		for _, gap := range gaps {
			c.store.ahead.Spend(gap.Len())
			c.unread.Add(gap)
			c.start(gap, fetch, true)
		}
	}
}

// abandonGuesses ends the downloads that nobody waits for and whose last byte is in r.
func (c *Content) abandonGuesses(r ranges.Range) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	// The last come first, so that none that still waits takes the place of one that ends.
	for _, d := range slices.Backward(c.downloads) {
		if d.promote != nil && r.Start < d.bytes.End && d.bytes.End <= r.End {
			d.abandon()
		}
	}
}

// Allowance is how many more bytes may be fetched ahead, if those that nobody reads are to stay
// under a quarter of those that are read, plus 32 MiB. Prefetch counts against it, and ReadAhead keeps to it.
func (s *Store) Allowance() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ahead.Left(time.Now())
}

// refund stops counting a range as fetched in vain. It is called with the store's lock.
func (c *Content) refund(r ranges.Range) {
	if bytes := c.unread.Within(r).Len(); bytes > 0 {
		c.store.ahead.Refund(bytes)
		c.unread.Remove(r)
	}
}

// Wait returns when no download is under way, or ctx ends.
func (c *Content) Wait(ctx context.Context) {
	_ = c.until(ctx, func() (bool, error) { return len(c.downloads) == 0, nil })
}

// request reports whether want, which is pinned, is present, and otherwise sees that it is on its
// way. It fails if a download that it has put in awaited has. It is called with the store's lock.
func (c *Content) request(want ranges.Range, fetch Fetcher, awaited *[]*download) (present bool, err error) {
	if len(c.present.Gaps(want)) == 0 {
		return true, nil
	}
	for _, d := range *awaited {
		if d.err != nil && !d.abandoned {
			return false, d.err
		}
	}
	gaps := c.unrequested(want)
	if len(gaps) > 0 && c.store.noRanges && want.Start > 0 {
		gaps = c.unrequested(c.clip(want.Start, max(want.Len(), c.store.limit/2)))
	}
	for _, gap := range gaps {
		c.start(gap, fetch, false)
	}
	*awaited = nil
	for _, d := range c.downloads {
		if d.bytes.Intersect(want).Len() == 0 {
			continue
		}
		if d.promote == nil {
			*awaited = append(*awaited, d)
		} else {
			// It may be about to fail on its single try, which is no verdict: it is not awaited yet.
			d.promote()
			d.promote = nil
		}
	}
	return false, nil
}

// until runs check with the store's lock, now and whenever a download ends, until it is done or fails.
func (c *Content) until(ctx context.Context, check func() (done bool, err error)) error {
	for {
		c.store.mu.Lock()
		done, err := check()
		if !done && c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		c.store.mu.Unlock()
		if done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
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
		gaps.Remove(d.bytes)
	}
	return gaps
}

// start runs a download on a context of its own, since others may come to wait for it. Its bytes
// count as present only when it has ended well: a server that writes in place can change the file
// in mid-reply, and that is found out last.
func (c *Content) start(r ranges.Range, fetch Fetcher, speculative bool) {
	s := c.store
	ctx, cancel := context.WithCancel(context.Background())
	d := &download{bytes: r, cancel: cancel}
	if speculative {
		ctx, d.promote = davclient.Speculative(ctx)
	}
	c.downloads = append(c.downloads, d)
	c.refs++
	c.pinRange(r)
	incoming := r.Len()
	if c.pinned {
		incoming = 0
	}
	s.incoming += incoming
	s.makeRoom()
	w := &rangeWriter{store: s, file: c.file, rest: r}
	s.tasks.Go(func() {
		defer cancel()
		err := fetch(ctx, r.Start, r.Len(), w)
		if err == nil && w.rest.Len() > 0 {
			err = io.ErrUnexpectedEOF
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		d.err = cmp.Or(w.err, err)
		if d.err == nil {
			c.markPresent(r)
			c.noteGrowth()
			c.dropSpare()
		} else if w.rest.Start > r.Start {
			c.punch(r)
		}
		if w.rest.Start == r.Start {
			c.refund(r)
		}
		s.incoming -= incoming
		c.downloads = slices.DeleteFunc(c.downloads, func(other *download) bool { return other == d })
		c.unpinRange(r)
		c.wake()
		c.release()
		s.makeRoom()
	})
}

// rangeWriter fills a range of a cache file from its start.
type rangeWriter struct {
	store *Store
	file  *os.File
	rest  ranges.Range
	err   error
}

func (w *rangeWriter) Write(p []byte) (int, error) {
	if int64(len(p)) > w.rest.Len() {
		return 0, errors.New("more bytes than were asked for")
	}
	_, w.err = w.file.WriteAt(p, w.rest.Start)
	if errors.Is(w.err, syscall.ENOSPC) {
		madeWay := w.store.Shed()
		if madeWay {
			_, w.err = w.file.WriteAt(p, w.rest.Start)
		}
	}
	if w.err != nil {
		return 0, w.err
	}
	w.rest.Start += int64(len(p))
	return len(p), nil
}
