package content

import (
	"context"
	"errors"
	"time"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/fs/upload"
)

// Everything in this file is called with File.Writer, under which a draft stays the file's content.

// copyAbove is the size from which waiting for a save is better than copying it for the next.
const copyAbove = 8 << 20

// WriteAt writes to the draft.
func (f *File) WriteAt(ctx context.Context, p []byte, off int64) error {
	size, _ := f.Size()
	r := ranges.Range{Start: off, End: off + int64(len(p))}
	return f.edit(ctx, size, r, func(draft *spool.Blob) error {
		_, err := draft.WriteAt(p, off)
		for disk.IsFull(err) && !errors.Is(err, spool.ErrDropped) {
			if err := f.makeRoom(ctx, draft, err); err != nil {
				return err
			}
			_, err = draft.WriteAt(p, off)
		}
		if err != nil {
			return err
		}
		if u := f.uploadOf(draft, r.End == draft.InOrder() && r.End >= upload.From); u != nil {
			return u.Advance(ctx)
		}
		return nil
	})
}

// uploadOf returns the draft's upload, or nil. With begin, it starts one for a draft that is whole so far.
func (f *File) uploadOf(draft *spool.Blob, begin bool) *upload.Upload {
	defer f.lock()()
	if f.upload == nil && begin && !draft.Partial() {
		f.upload = f.store.Journal.SendEarly(draft, func() (path string) {
			f.host.WithPath(func(now string) { path = now })
			return path
		})
	}
	return f.upload
}

// makeRoom returns nil once the full disk has more room, which in the end comes from the draft itself.
func (f *File) makeRoom(ctx context.Context, draft *spool.Blob, full error) error {
	s := f.store
	if s.Cache.Shed() || s.Journal.AwaitDelivery(ctx) {
		return nil
	}
	why := s.Calls.AwayError()
	if why == nil || draft.Dropped() {
		why = errors.New("its content is not all here")
		if u := f.uploadOf(draft, true); u != nil {
			why = u.MakeRoom(ctx)
		}
	}
	switch {
	case why == nil:
		return nil
	case ctx.Err() != nil || draft.Dropped() && !errors.Is(why, write.ErrNoParts):
		return why
	}
	s.Logger.Error("a file does not fit on the local disk, and cannot go to the server as it is written", "why", why)
	return full
}

// Zero clears a range of the draft.
func (f *File) Zero(ctx context.Context, r ranges.Range) error {
	size, _ := f.Size()
	return f.edit(ctx, size, r, func(draft *spool.Blob) error { return draft.Zero(r) })
}

// Resize sets the draft's length.
func (f *File) Resize(ctx context.Context, size int64) error {
	return f.edit(ctx, size, ToEnd(size), func(draft *spool.Blob) error { return draft.Truncate(size) })
}

// edit runs change on the draft, after which the range has no gap. If there is no draft, one is made
// from up to keep bytes of the content.
func (f *File) edit(ctx context.Context, keep int64, r ranges.Range, change func(draft *spool.Blob) error) error {
	local := f.Local()
	if local.State != Dirty {
		if err := f.beginDraft(ctx, local, keep); err != nil {
			return err
		}
		local = f.Local()
	}
	if err := f.store.OnDisk(func() error { return change(local.Blob) }); err != nil {
		return err
	}
	defer f.lock()()
	f.gaps.Remove(r)
	f.written, f.change.ModTime = time.Now(), nil
	return nil
}

func (f *File) beginDraft(ctx context.Context, was Local, keep int64) error {
	if calls := f.store.Calls; was.State == Submitted && !calls.Away() {
		present := was.Blob.Size() - was.Blob.Missing(ToEnd(0)).Len()
		if min(keep, present) > copyAbove || was.Blob.Dropped() {
			_ = calls.Wait(ctx, was.LastSave) // if it fails, its content is copied after all
		}
	}
	return f.With(ctx, func(v View) error {
		size := v.Base.Size
		if v.Local != nil {
			size = v.Local.Size()
		}
		return f.store.WithBlob(min(keep, size), v.Local, func(draft *spool.Blob) error {
			if err := f.inherit(ctx, draft, v, keep >= size); err != nil {
				return err
			}
			return f.host.UseDraft(ctx, draft, v.Base.Resource)
		})
	})
}

// inherit gives a new draft the content that it starts from.
func (f *File) inherit(ctx context.Context, draft *spool.Blob, v View, whole bool) error {
	switch {
	case draft.Size() == 0:
		return nil
	case v.Local != nil:
		return f.store.OnDisk(func() error { return draft.CopyFrom(v.Local) })
	case whole && f.host.Patchable(ctx):
		return nil
	}
	return f.store.OnDisk(func() error { return v.Cached.CopyTo(ctx, draft, draft.Size(), v.Fetch) })
}
