package spool

import (
	"cmp"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
)

// Blob is one content file. It is written as a draft, and then sealed for good.
// A draft has one writer at a time.
// A blob for a partial update lacks the ranges that are the same as in the version it is based on.
type Blob struct {
	dir     *Dir
	id      uint64
	lineage uint64
	refs    atomic.Int64
	size    atomic.Int64
	file    atomic.Pointer[disk.File] // open while it is a draft
	flushed atomic.Bool
	torn    atomic.Bool
	// nameless is the file, once ranges have been dropped from it.
	nameless atomic.Pointer[os.File]
	inOrder  atomic.Int64
	arrived  atomic.Bool
	// syncing lets one flush run at a time, since the kernel reports a failure only once.
	syncing sync.Mutex

	// mu is never held while the file is read or written.
	mu      sync.Mutex
	missing ranges.Set
	onFree  []func()
	// rewritten are the changes below taken; see Take.
	taken     int64
	rewritten ranges.Set
}

// ID names the blob within its Dir.
func (b *Blob) ID() uint64 { return b.id }

// Lineage is shared by blobs of which each later one makes the earlier ones obsolete.
func (b *Blob) Lineage() uint64 { return b.lineage }

// Filename is where the content is.
func (b *Blob) Filename() string { return filepath.Join(b.dir.Path, strconv.FormatUint(b.id, 10)) }

// Size is the content's length.
func (b *Blob) Size() int64 { return b.size.Load() }

// Missing returns the parts of r that must be read from the version that the blob is based on.
func (b *Blob) Missing(r ranges.Range) ranges.Set {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.missing.Within(r)
}

// Whole is the range of all of it.
func (b *Blob) Whole() ranges.Range { return ranges.Range{End: b.Size()} }

// Partial reports whether any range is missing.
func (b *Blob) Partial() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.missing) > 0
}

// ReadAt implements io.ReaderAt. Missing ranges read as zeros.
func (b *Blob) ReadAt(p []byte, off int64) (int, error) {
	if b.Torn() {
		return 0, ErrTorn
	}
	n, err := b.readAt(p, off)
	// Checked afterwards, since it is noted before the bytes go.
	if err := b.refuseDropped("read", ranges.Range{Start: off, End: off + int64(len(p))}); err != nil {
		return 0, errors.Unwrap(err)
	}
	return n, err
}

func (b *Blob) readAt(p []byte, off int64) (int, error) {
	if draft, err := b.draft(); err == nil {
		if n, err := draft.ReadAt(p, off); !errors.Is(err, os.ErrClosed) {
			return n, err
		}
	}
	if file := b.nameless.Load(); file != nil {
		return file.ReadAt(p, off)
	}
	// A sealed blob holds no descriptor, since the backlog may have thousands.
	file, err := os.Open(b.Filename())
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return file.ReadAt(p, off)
}

func (b *Blob) draft() (disk.File, error) {
	if file := b.file.Load(); file != nil {
		return *file, nil
	}
	return nil, os.ErrClosed
}

// changing is draft for a change, which no earlier flush covers.
func (b *Blob) changing() (disk.File, error) {
	draft, err := b.draft()
	if err == nil {
		b.flushed.Store(false)
	}
	return draft, err
}

// fill notes that r is no longer missing.
func (b *Blob) fill(r ranges.Range) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.missing.Remove(r)
}

// WriteAt implements io.WriterAt for a draft.
func (b *Blob) WriteAt(p []byte, off int64) (int, error) {
	r := ranges.Range{Start: off, End: off + int64(len(p))}
	draft, err := b.changing()
	if err = cmp.Or(err, b.refuseDropped("write", r)); err != nil {
		return 0, err
	}
	defer b.changed(r)
	n, err := draft.WriteAt(p, off)
	if err != nil {
		// Part of it may have been written, and Size must stay the file's length.
		_ = draft.Truncate(b.Size())
		return 0, err
	}
	b.fill(r)
	if reached := b.inOrder.Load(); r.Start <= reached {
		b.inOrder.Store(max(reached, r.End))
	}
	if n > 0 {
		b.size.Store(max(b.Size(), off+int64(n)))
	}
	return n, nil
}

// Truncate sets a draft's length.
func (b *Blob) Truncate(size int64) error {
	draft, err := b.changing()
	cut := ranges.Range{Start: size, End: b.Size()}
	if err = cmp.Or(err, b.refuseDropped("truncate", cut)); err != nil {
		return err
	}
	defer b.changed(cut)
	if err := draft.Truncate(size); err != nil {
		return err
	}
	b.fill(ranges.Range{Start: size, End: max(size, b.size.Swap(size))})
	return nil
}

// Zero clears a range of a draft without changing its length.
func (b *Blob) Zero(r ranges.Range) error {
	r = r.Intersect(b.Whole())
	if r.Len() == 0 {
		return nil
	}
	draft, err := b.changing()
	if err = cmp.Or(err, b.refuseDropped("fallocate", r)); err != nil {
		return err
	}
	defer b.changed(r)
	if err := draft.Zero(r.Start, r.Len()); err != nil {
		return err
	}
	b.fill(r)
	return nil
}

// CopyFrom gives a draft whose every byte is missing the bytes that other has.
func (b *Blob) CopyFrom(other *Blob) error {
	if other.Torn() {
		return ErrTorn
	}
	if other.Dropped() {
		return ErrDropped
	}
	draft, err := b.changing()
	if err != nil {
		return err
	}
	source, err := os.Open(other.Filename())
	if err != nil {
		return err
	}
	defer source.Close()
	for _, r := range other.Missing(b.Whole()).Gaps(b.Whole()) {
		_, fromErr := source.Seek(r.Start, io.SeekStart)
		_, toErr := draft.Seek(r.Start, io.SeekStart)
		if err := errors.Join(fromErr, toErr); err != nil {
			return err
		}
		if _, err := io.CopyN(draft, source, r.Len()); err != nil {
			return err
		}
		b.fill(r)
	}
	return nil
}

// Complete fills the missing ranges of a sealed blob, which does not change what it stands for.
func (b *Blob) Complete(fetch func(r ranges.Range, w io.Writer) error) error {
	file, err := b.dir.Disk.Open(b.Filename(), 0)
	if err != nil {
		return err
	}
	defer file.Close()
	for _, r := range b.Missing(b.Whole()) {
		if err := fetch(r, io.NewOffsetWriter(file, r.Start)); err != nil {
			return err
		}
	}
	// Its owner may already count the blob as flushed.
	if err := b.sync(); err != nil {
		return err
	}
	b.fill(b.Whole())
	return nil
}

// Seal ends the writing of a draft.
func (b *Blob) Seal() {
	if file := b.file.Swap(nil); file != nil {
		_ = (*file).Close()
	}
}

// Retain adds a reference.
func (b *Blob) Retain() { b.refs.Add(1) }

// OnFree arranges a call for when the content has been removed.
func (b *Blob) OnFree(call func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.onFree = append(b.onFree, call)
}

// Release drops a reference. With the last one the content is removed.
func (b *Blob) Release() {
	if b.refs.Add(-1) > 0 {
		return
	}
	b.Seal()
	b.dir.Removing(b.id)
	if file := b.nameless.Load(); file != nil {
		_ = file.Close()
	} else {
		_ = b.dir.Disk.Remove(b.Filename())
	}
	b.mu.Lock()
	calls := b.onFree
	b.mu.Unlock()
	for _, call := range calls {
		call()
	}
}
