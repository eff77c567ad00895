package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/spool"
)

// maxPatches is the number of changed ranges beyond which one whole upload is cheaper.
const maxPatches = 256

// errBaseGone means that a partial update cannot be made into a whole file, even as a conflict copy.
var errBaseGone = fmt.Errorf("only the changed ranges are here, and the rest has %w", ErrConflict)

// patchable reports whether to send only the blob's changed ranges. That is not atomic, so it needs a lock.
func (d *delivery) patchable(b *spool.Blob, held []davclient.Lock) bool {
	missing := b.Missing(b.Whole())
	return !b.Dropped() && len(missing) > 0 && len(missing) <= maxPatches && len(held) > 0 &&
		d.e.target.Version != nil && b.Size() >= d.e.target.size() && d.client.Capabilities().PatchesInPlace
}

// patch sends the changed ranges. Sending them twice does no harm, so while the lock under which it
// began still holds, it can simply start again.
func (d *delivery) patch(ctx context.Context, b *spool.Blob, file *os.File, held []davclient.Lock) error {
	cond := davclient.Condition{Locks: held}
	if d.e.patchToken != held[0].Token || !d.inDoubt {
		current := d.e.target.Version
		if d.needsLook() {
			var err error
			current, err = d.judge(ctx, b)
			if removed := err == nil && current == nil; removed || errors.Is(err, ErrConflict) {
				return errBaseGone
			} else if err != nil || d.result.Exact {
				return err
			}
		}
		cond = d.condition(current, held)
		d.update(func() { d.e.patchToken = held[0].Token })
	}
	var sent int64
	for _, r := range b.Missing(b.Whole()).Gaps(b.Whole()) {
		piece := davclient.Upload{
			Body: io.NewSectionReader(file, r.Start, r.Len()), Size: r.Len(),
			Progress: func(n int64) { d.progress(sent + n) },
		}
		if err := d.send(func() error { return d.client.Patch(ctx, d.e.path, r.Start, piece, cond) }); err != nil {
			return err
		}
		sent += r.Len()
		cond.Match, d.inDoubt = nil, true
	}
	return nil
}

// completeFrom downloads what a blob lacks, so that it can be sent whole.
func (d *delivery) completeFrom(ctx context.Context, b *spool.Blob, base *davclient.Resource) error {
	if !b.Partial() || b.Dropped() {
		return nil
	}
	if base == nil {
		return errBaseGone
	}
	err := b.Complete(func(r ranges.Range, w io.Writer) error {
		return d.client.Get(ctx, d.e.path, *base, r.Start, r.Len(), w)
	})
	if errors.Is(err, davclient.ErrChanged) || errors.Is(err, davclient.ErrNotFound) {
		return errBaseGone
	}
	if err == nil {
		d.update(func() {}) // stores that nothing is missing now
	}
	return err
}
