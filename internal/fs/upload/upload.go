package upload

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
)

// recordInterval bounds how much of an upload a crash makes us send again.
const recordInterval = time.Second

// maxOpenings bounds the tries at a server that answers, but not to what parts need.
const maxOpenings = 3

// errNoName pauses an upload whose file has no name on the server that it could be put beside.
var errNoName = fmt.Errorf("%w: it has no name, or a change to its folder is still queued", write.ErrNoParts)

// phase is how far an upload has got.
type phase uint8

const (
	early   phase = iota // the draft is being written
	cramped              // and the local disk has been full, so what is stored is dropped from it
	sealed               // the content is final
	ended                // the parts are joined, or given up
)

// Upload is one blob on its way to the server in parts.
type Upload struct {
	table  *Table
	blob   *spool.Blob
	name   string
	ctx    context.Context //nolint:containedctx // parts outlive the writes that start them
	cancel context.CancelFunc
	sent   atomic.Int64
	// saving guards saved, which is its record as it is on the disk.
	saving sync.Mutex
	saved  []byte

	// mu guards the rest. It is not held during I/O.
	mu    sync.Mutex
	phase phase
	// target returns the file's path on the server, or "".
	target func() string
	folder string
	// parts is set once there may be something on the server, and is open once parts can be sent.
	parts write.Parts
	open  bool
	// limit is how much may be sent. begun has all that has been tried, and unsure what may yet arrive from a try that broke.
	limit                         int64
	stored, flying, begun, unsure ranges.Set
	workers                       int
	// err pauses the sending.
	err      error
	progress func(sent int64)
	changed  chan struct{}
}

func (u *Upload) locked(do func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	do()
}

func (u *Upload) place() write.Place {
	return write.Place{Name: u.name, Body: u.blob, Locks: u.table.link.Locks, Folder: func() (folder string) {
		u.locked(func() { folder = u.folder })
		return folder
	}}
}

// until waits for a condition, which it tests with mu.
func (u *Upload) until(ctx context.Context, condition func() bool) error {
	for {
		var met bool
		var changed chan struct{}
		if u.locked(func() { met, changed = condition(), u.changed }); met {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// spawn runs work, and then its result with mu. It is called with mu.
func (u *Upload) spawn(work func() error, result func(error) error) {
	run := func() {
		err := work()
		u.locked(func() {
			u.workers--
			if err = result(err); u.err == nil {
				u.err = err
			}
			u.dispatch()
			close(u.changed)
			u.changed = make(chan struct{})
		})
	}
	if u.table.spawn(run) {
		u.workers++
	} else {
		u.err = context.Canceled
	}
}

// dispatch starts the parts that are due. It is called with mu.
func (u *Upload) dispatch() {
	if u.err != nil || u.phase == ended {
		return
	}
	if !u.open {
		if u.workers == 0 {
			u.spawn(u.openParts, func(err error) error { u.open = err == nil; return err })
		}
		return
	}
	size, parallel := u.parts.Shape()
	for _, gap := range u.stored.Gaps(ranges.Range{End: u.limit}) {
		for start := gap.Start - gap.Start%size; start < gap.End && u.workers < parallel && u.err == nil; start += size {
			r := ranges.Range{Start: start, End: min(start+size, u.limit)}
			if whole := r.Len() == size || u.phase == sealed; whole && len(u.flying.Within(r)) == 0 {
				u.start(r)
			}
		}
	}
}

func (u *Upload) openParts() error {
	var target func() string
	var parts write.Parts
	var resume, mayStream bool
	u.locked(func() { target, parts, resume, mayStream = u.target, u.parts, len(u.stored) > 0, u.phase == cramped })
	client := u.table.link.Client
	if !resume {
		path := target()
		if path == "" {
			return errNoName
		}
		err := client.Retry(u.ctx, func() (err error) {
			if parts != nil { // from a try that failed
				err = parts.Discard(u.ctx)
			}
			if err == nil {
				parts, err = u.table.link.Writer.Parts(u.ctx, path, u.place(), mayStream)
			}
			return err
		})
		if err != nil {
			return err
		}
		u.locked(func() {
			u.parts = parts
			u.folder, _ = davpath.Split(path)
		})
		u.saveRecord()
	}
	tries := 0
	return client.Retry(u.ctx, func() error {
		there, err := parts.Open(u.ctx, resume)
		if tries++; tries >= maxOpenings && fault.MayHaveActed(err) && u.table.serverAnswers(u.ctx) {
			return fmt.Errorf("%w: %s", write.ErrNoParts, err.Error())
		}
		if err == nil && resume {
			u.locked(func() {
				for _, lost := range there.Gaps(u.blob.Whole()) {
					u.stored.Remove(lost)
				}
			})
		}
		return err
	})
}

// start is called with mu.
func (u *Upload) start(r ranges.Range) {
	parts, final := u.parts, u.phase == sealed
	again := len(u.begun.Within(r)) > 0 && u.blob.Rewritten(r)
	u.flying.Add(r)
	u.begun.Add(r)
	if !final {
		u.blob.Take(r)
	}
	var counted atomic.Int64
	progress := func(sent int64) { u.report(sent - counted.Swap(sent)) }
	u.spawn(func() error {
		return u.table.link.Client.Retry(u.ctx, func() error {
			err := parts.Send(u.ctx, r, again, progress)
			if err != nil && !final && write.Resumable(u.ctx, err) {
				u.locked(func() { u.unsure.Add(r) })
			}
			return err
		})
	}, func(err error) error {
		u.flying.Remove(r)
		// A part that was being rewritten is sent again at the end, whatever has become of it.
		switch spoilt := !final && u.blob.Rewritten(r); {
		case spoilt && u.phase == sealed:
			u.sent.Add(-counted.Load())
			return nil
		case spoilt || err == nil:
			u.stored.Add(r)
			return nil
		}
		u.sent.Add(-counted.Load())
		return err
	})
}

func (u *Upload) report(more int64) {
	sent := u.sent.Add(more)
	var progress func(int64)
	if u.locked(func() { progress = u.progress }); progress != nil {
		progress(sent)
	}
}

// complete sends what is left of the sealed content, and returns the parts when they are all stored.
func (u *Upload) complete(ctx context.Context, path string, progress func(int64)) (parts write.Parts, err error) {
	whole := u.blob.Whole()
	u.locked(func() {
		if u.phase == ended {
			return
		}
		if u.phase != sealed {
			u.phase = sealed
			u.forgetRewritten()
		}
		u.target, u.limit, u.progress, u.err = func() string { return path }, whole.End, progress, u.spoilt()
		u.dispatch()
	})
	for {
		round, cancel := context.WithTimeout(ctx, recordInterval)
		waiting := u.until(round, func() bool { return u.workers == 0 }) != nil
		cancel()
		var failed bool
		if u.locked(func() { failed = u.err != nil }); waiting || failed {
			u.saveRecord()
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if !waiting {
			break
		}
	}
	u.locked(func() {
		if parts, err = u.parts, u.err; err == nil {
			err = u.spoilt()
		}
	})
	return parts, err
}

// forgetRewritten is called with mu.
func (u *Upload) forgetRewritten() {
	if !u.open {
		return
	}
	size, _ := u.parts.Shape()
	for start := int64(0); start < u.limit; start += size {
		if r := (ranges.Range{Start: start, End: start + size}); u.blob.Rewritten(r) {
			u.sent.Add(-u.stored.Within(r).Len())
			u.stored.Remove(r)
		}
	}
}

// spoilt returns why the parts can never make up the sealed content, or nil. It is called with mu.
func (u *Upload) spoilt() error {
	if u.phase == ended {
		return fmt.Errorf("%w: its upload has been given up", write.ErrNoParts)
	}
	if len(u.begun) > 0 && u.begun[len(u.begun)-1].End > u.blob.Size() {
		return fmt.Errorf("%w: it was cut shorter than what had been sent", write.ErrNoParts)
	}
	for _, r := range u.unsure {
		if u.blob.Rewritten(r) {
			return fmt.Errorf("%w: a part that broke may yet arrive over what was written since", write.ErrNoParts)
		}
	}
	return nil
}

// discard ends the upload, and removes what it has on the server.
func (u *Upload) discard(ctx context.Context) error {
	var parts write.Parts
	u.locked(func() { u.phase = ended })
	u.cancel()
	if err := u.until(ctx, func() bool { parts = u.parts; return u.workers == 0 }); err != nil || parts == nil {
		return err
	}
	err := u.table.link.Client.Retry(ctx, func() error { return parts.Discard(ctx) })
	if err != nil && write.Resumable(ctx, err) {
		return err
	}
	if err != nil && !errors.Is(err, write.ErrNoParts) {
		u.table.link.Logger.Warn("cannot remove an unfinished upload from the server", "name", u.name, "err", err)
	}
	u.forgetParts()
	return nil
}

// forgetParts is for when the server has nothing of the upload.
func (u *Upload) forgetParts() {
	u.locked(func() { u.phase, u.parts = ended, nil })
	u.cancel()
	u.saveRecord()
}
