package vfs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/ranges"
)

// serverCopyAbove is the size from which a COPY and its checks beat sending the bytes.
const serverCopyAbove = 256 << 10

// CopyFrom has the server copy the whole of another open file into this empty one, and returns the
// size. Where that is not what was asked, or is not possible, it returns ENOTSUP, and the kernel
// copies the bytes itself.
func (h *Handle) CopyFrom(ctx context.Context, source *Handle, length int64, process uint32) (copied int64, err error) {
	fs, n, from := h.fs, h.node, source.node
	err = h.edit(ctx, process, func(f *file, size int64) error {
		if err := fs.lockStill(ctx, n, from); err != nil {
			return err
		}
		defer fs.mu.Unlock()
		if size != 0 || len(f.gaps) > 0 || !n.isCurrent() || !from.isCurrent() || from.owned() || source.outdated ||
			from.res.Size > length || from.res.Size < serverCopyAbove {
			return syscall.ENOTSUP
		}
		// COPY would put the source's attributes in place of the target's.
		if len(meta.Of(from.res).Xattrs)+len(meta.Of(n.res).Xattrs) > 0 {
			return syscall.ENOTSUP
		}
		want := from.res.Size
		change := journal.Change{Op: journal.Copy, From: from.path(), Source: from.ref(), Path: n.path(), Target: n.ref(), Meta: f.change, Awaited: true}
		e, err := fs.submit(n, change, func(r journal.Result) {
			if !r.Exact || r.Err != nil {
				return
			}
			fs.discard(f.markClean())
			n.mtime, copied = time.Now(), want
			n.place.saves++
			n.saves = n.place.saves
		})
		if err != nil {
			return err
		}
		fs.mu.Unlock()
		// The file's mutex must be held until the draft's fate is known, so the wait cannot be given up.
		err = fs.explain(ctx, n, want, fs.journal.Wait(fs.ctx, e))
		fs.mu.Lock()
		switch {
		case err == nil && copied > 0:
			return nil
		case noRoom(err) || errors.Is(err, davclient.ErrUnreachable):
			f.addGap(ranges.Range{End: want}, err)
			return err
		case f.state == dirty:
			return syscall.ENOTSUP
		}
		// Whatever the server has copied is not the content that was asked for.
		fs.mu.Unlock()
		defer fs.mu.Lock()
		return cmp.Or[error](fs.resize(ctx, n, 0), syscall.ENOTSUP)
	})
	return copied, err
}
