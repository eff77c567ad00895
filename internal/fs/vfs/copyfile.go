package vfs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
)

// serverCopyAbove is the size from which a COPY and its checks beat sending the bytes.
const serverCopyAbove = 256 << 10

// CopyFrom has the server copy the whole of another open file into this empty one, and returns the
// size. Where that is not what was asked, or is not possible, it returns ENOTSUP, and the kernel
// copies the bytes itself.
func (h *Handle) CopyFrom(ctx context.Context, source *Handle, length int64, process uint32) (int64, error) {
	s, f, n, from := h.files, h.file, h.node, source.node
	var want int64
	err := h.edit(ctx, process, func(size int64) error {
		var exact, over bool
		err := s.queue.perform(ctx, []*Node{n, from}, func() (*journal.Entry, error) {
			whole := from.isCurrent() && !from.ahead() && !source.outdated.Load() && from.res.Size <= length
			empty := n.isCurrent() && size == 0 && f.Local().Gap == nil
			// COPY would put the source's attributes in place of the target's.
			xattrs := len(from.meta().Xattrs) + len(n.meta().Xattrs)
			if !whole || !empty || xattrs > 0 || from.res.Size < serverCopyAbove || !s.calls.Online(ctx) {
				return nil, syscall.ENOTSUP
			}
			want = from.res.Size
			change := journal.Change{Op: journal.Copy, From: from.path(), Source: from.ref(), Path: n.path(), Target: n.ref(), Meta: f.Local().Meta, Awaited: true}
			return s.queue.submit(s.calls.Submitter(ctx), n, change, func(r journal.Result) {
				// Once the call is over, the draft may have been written to.
				if r.Exact && r.Err == nil && !over {
					n.dentry.saves++
					n.saves, exact = n.dentry.saves, true
					n.setTime(time.Now())
				}
			})
		})
		if want == 0 {
			return err
		}
		err = s.space.Explain(ctx, n, want, err)
		final := NoSpace(err) || errors.Is(err, davclient.ErrUnreachable) && s.calls.Waits(ctx) || errors.Is(err, journal.ErrClosed) || ctx.Err() != nil
		s.tree.mu.Lock()
		if over = true; exact {
			f.MarkClean() // only now, when the file has moved on to the copy's version
		} else if final {
			f.AddGap(ranges.Range{End: want}, cmp.Or(err, ctx.Err()))
		}
		copied, drafting := exact, f.State() == content.Dirty
		s.tree.mu.Unlock()
		switch {
		case copied:
			return nil
		case final:
			return err
		case drafting:
			return syscall.ENOTSUP
		}
		// Whatever the server has copied is not the content that was asked for.
		return cmp.Or[error](h.resize(ctx, 0), syscall.ENOTSUP)
	})
	if err != nil {
		return 0, err
	}
	return want, nil
}
