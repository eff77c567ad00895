package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
)

// A draft can be sent while it is still being written. It keeps the account of what that must know.

// rewriteUnit bounds the ranges that scattered writes add to that account.
const rewriteUnit = 1 << 20

// ErrDropped is for a use of bytes that have gone to the server, and are no longer here.
var ErrDropped = errors.New("the file is larger than the local disk, and that part of it has already gone to the server")

// InOrder is how much of a draft has been written from its start, without a gap.
func (b *Blob) InOrder() int64 { return min(b.inOrder.Load(), b.Size()) }

// Take is called before a range is read to be sent. Later changes to it, or to what is before it, count as rewrites.
func (b *Blob) Take(r ranges.Range) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.taken = max(b.taken, r.End)
}

// Rewritten reports whether a range may have changed since it was taken.
func (b *Blob) Rewritten(r ranges.Range) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.rewritten.Within(r)) > 0
}

// changed comes after each change, even one that failed, so that none that was under way at a Take is missed.
func (b *Blob) changed(r ranges.Range) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r = r.Intersect(ranges.Range{End: b.taken}); r.Len() > 0 {
		b.rewritten.Add(ranges.Range{Start: r.Start &^ (rewriteUnit - 1), End: min(b.taken, (r.End+rewriteUnit-1)&^(rewriteUnit-1))})
	}
}

// Drop frees a range of a draft that the server has. It is called by the draft's writer. The range is then
// Missing, and the file has no name, so that nothing that finds it by name can take the holes for content.
func (b *Blob) Drop(r ranges.Range) error {
	draft, err := b.changing()
	if err != nil {
		return err
	}
	if !b.Dropped() {
		file, err := os.Open(b.Filename())
		if err != nil {
			return err
		}
		if err := b.dir.Disk.Remove(b.Filename()); err != nil {
			return errors.Join(err, file.Close())
		}
		b.nameless.Store(file)
		b.dir.Removing(b.id)
	}
	b.mu.Lock()
	b.missing.Add(r)
	b.mu.Unlock()
	return draft.Zero(r.Start, r.Len())
}

// Dropped reports whether any range has been.
func (b *Blob) Dropped() bool { return b.nameless.Load() != nil }

// MayHaveArrived is told that the server may have made a file of the blob's parts.
func (b *Blob) MayHaveArrived() { b.arrived.Store(true) }

// Incomparable reports whether a file that agrees with all that is left of the blob may still be another.
func (b *Blob) Incomparable() bool { return b.Dropped() && !b.arrived.Load() }

// Room returns how many more bytes the blob's disk can take.
func (b *Blob) Room() int64 { return disk.Free(b.dir.Path) }

func (b *Blob) refuseDropped(op string, r ranges.Range) error {
	if b.Dropped() && len(b.Missing(r)) > 0 {
		return &fs.PathError{Op: op, Path: b.Filename(), Err: fmt.Errorf("%w: %w", ErrDropped, syscall.ENOSPC)}
	}
	return nil
}
