package upload

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/write"
)

const (
	// lag keeps the upload behind programs that go back a little, to fill in a header.
	lag = 1 << 20
	// crampedLead is how far a writer may get ahead of the server once the disk has been full.
	crampedLead = 12 * write.PartSize
)

// Advance is called by the draft's writer after a write. Once the disk has been full, it may wait.
func (u *Upload) Advance(ctx context.Context) error {
	var isCramped bool
	u.locked(func() {
		written := u.blob.InOrder()
		if isCramped = u.phase == cramped; !isCramped {
			written -= lag
		}
		// Parts are whole MiB, so there is no sense in looking more often.
		if written -= written % (1 << 20); u.phase < sealed && written > u.limit {
			if u.limit = written; errors.Is(u.err, errNoName) && written%write.PartSize == 0 {
				u.err = nil
			}
			u.dispatch()
		}
	})
	// Nothing more is dropped while it fits: the disk may have been full only for a moment.
	if !isCramped || u.blob.Room() > 2*crampedLead {
		return nil
	}
	if err := u.until(ctx, func() bool { return u.workers == 0 || u.limit-u.stored.Len() <= crampedLead }); err != nil {
		return err
	}
	_, err := u.drop(false)
	return err
}

// MakeRoom is called by the draft's writer when the local disk is full. It returns once some of the
// draft has gone to the server and been dropped here, or else says why none can.
func (u *Upload) MakeRoom(ctx context.Context) error {
	// An opening that is under way may not have thought of a stream.
	if err := u.until(ctx, func() bool { return u.open || u.workers == 0 }); err != nil {
		return err
	}
	u.locked(func() {
		if u.phase < sealed {
			u.phase, u.limit, u.err = cramped, max(u.limit, u.blob.InOrder()), nil
			u.dispatch()
		}
	})
	for seen := int64(-1); ; {
		var idle bool
		var cause error
		err := u.until(ctx, func() bool {
			stored := u.stored.Len()
			idle, cause = u.workers == 0, u.err
			defer func() { seen = stored }()
			return idle || stored > seen
		})
		if err != nil {
			return err
		}
		if dropped, err := u.drop(idle && cause == nil); dropped || err != nil {
			return err
		}
		if idle {
			return cmp.Or(cause, fmt.Errorf("%w: too little of it has been written in order from its start", write.ErrNoParts))
		}
	}
}

// drop frees the parts that are stored. The first stays unless it is needed, since many formats have
// their header written last. So does the end, by which the file can be recognised.
func (u *Upload) drop(firstToo bool) (dropped bool, err error) {
	var due []ranges.Range
	u.locked(func() {
		if !u.open || u.phase != cramped {
			return
		}
		size, parallel := u.parts.Shape()
		if inOrder := parallel == 1; inOrder {
			firstToo = true
		}
		for _, here := range u.blob.Missing(u.blob.Whole()).Gaps(ranges.Range{End: u.limit}) {
			for start := here.Start; start+size <= here.End; start += size {
				r := ranges.Range{Start: start, End: start + size}
				if (start > 0 || firstToo) && r.End < u.blob.Size() && u.stored.Within(r).Len() == size && !u.blob.Rewritten(r) {
					due = append(due, r)
				}
			}
		}
	})
	if len(due) == 0 {
		return false, nil
	}
	first := !u.blob.Dropped()
	for _, r := range due {
		if err := u.blob.Drop(r); err != nil {
			return false, err
		}
	}
	if first {
		u.table.link.Logger.Info("the local disk is full, so a large file goes to the server as it is written; if that breaks, the write fails")
		u.saveRecord() // there may have been no room for it
	}
	return true, nil
}
