package vfs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/journal"
)

// serverCopyAbove is the size from which a COPY and its checks beat sending the bytes.
const serverCopyAbove = 256 << 10

// CopyFrom has the server copy the whole of another open file into this empty one, and returns the
// size. Where that is not what was asked, or is not possible, it returns ENOTSUP, and the kernel
// copies the bytes itself.
func (h *Handle) CopyFrom(ctx context.Context, source *Handle, length int64, process uint32) (int64, error) {
	fs, n, from := h.fs, h.node, source.node
	var want int64
	err := h.edit(ctx, process, func(f *file, size int64) error {
		var exact, over bool
		err := fs.perform(ctx, []*Node{n, from}, func() (*journal.Entry, error) {
			whole := from.isCurrent() && !from.owned() && !source.outdated && from.res.Size <= length
			empty := n.isCurrent() && size == 0 && len(f.gaps) == 0
			// COPY would put the source's attributes in place of the target's.
			xattrs := len(from.meta().Xattrs) + len(n.meta().Xattrs)
			if !whole || !empty || xattrs > 0 || from.res.Size < serverCopyAbove || !fs.online(ctx) {
				return nil, syscall.ENOTSUP
			}
			want = from.res.Size
			change := journal.Change{Op: journal.Copy, From: from.path(), Source: from.ref(), Path: n.path(), Target: n.ref(), Meta: f.change, Awaited: true}
			return fs.submit(fs.queueFor(ctx), n, change, func(r journal.Result) {
				// Once the call is over, the draft may have been written to.
				if r.Exact && r.Err == nil && !over {
					fs.discard(f.markClean())
					n.place.saves++
					n.saves, n.mtime, exact = n.place.saves, time.Now(), true
				}
			})
		})
		if want == 0 {
			return err
		}
		err = fs.explain(ctx, n, want, err)
		final := noRoom(err) || errors.Is(err, davclient.ErrUnreachable) && fs.waits(ctx) || errors.Is(err, journal.ErrClosed) || ctx.Err() != nil
		fs.mu.Lock()
		if over = true; final && !exact {
			f.addGap(ranges.Range{End: want}, err)
		}
		copied, drafting := exact, f.state == dirty
		fs.mu.Unlock()
		switch {
		case copied:
			return nil
		case final:
			return err
		case drafting:
			return syscall.ENOTSUP
		}
		// Whatever the server has copied is not the content that was asked for.
		return cmp.Or[error](fs.resize(ctx, n, 0), syscall.ENOTSUP)
	})
	if err != nil {
		return 0, err
	}
	return want, nil
}
