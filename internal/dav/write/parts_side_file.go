package write

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"sync"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	parallelRanges = 8
	// sampleSize is how much of each part is read back.
	sampleSize = 256
)

// sideFile is Parts that are ranges of a file beside the target, which is then renamed over it.
type sideFile struct {
	*Writer
	at Place
	// strayed is where the server has put it instead of the target, if it has.
	strayed string
	joined  bool
	// samples has one for each part that has been sent, by its start.
	samples sync.Map
}

func (f *sideFile) path() string {
	if f.strayed != "" {
		return f.strayed
	}
	return davpath.Join(f.at.Folder(), f.at.Name)
}

func (f *sideFile) condition() remote.Condition { return remote.Condition{Locks: f.at.Locks(f.path())} }

func (f *sideFile) Shape() (size int64, parallel int) { return PartSize, parallelRanges }

// mayRenameOver fails with ErrNoParts if a rename would destroy more of the file than a save does.
func (w *Writer) mayRenameOver(ctx context.Context, path string) error {
	there, err := w.read.LookUp(ctx, path)
	if there == nil || there.Placeholder || there.Size == 0 && there.Meta == "" {
		return err
	}
	plain := there.ID == "" && !w.server.Profile().MoveDropsID
	if plain {
		if plain, err = w.read.HoldsOnlyContent(ctx, path); err != nil && Resumable(ctx, err) {
			return err
		}
	}
	if !plain {
		return fmt.Errorf("%w: a rename over it could end its history, shares or properties", ErrNoParts)
	}
	return nil
}

// checkRemovable keeps the file out of a folder in which it would have to stay.
func (f *sideFile) checkRemovable(ctx context.Context) error {
	if _, err := f.read.Locate(ctx, f.path(), false); err != nil {
		return err
	}
	err := f.gate.Apply(transport.ExpectingAbsence(ctx), gate.Change{Method: http.MethodDelete, Path: f.path(), Locks: f.condition().Locks})
	if errors.Is(err, fault.ErrNotFound) {
		return nil
	}
	return err
}

func (f *sideFile) Open(ctx context.Context, resume bool) (ranges.Set, error) {
	if resume {
		_, err := f.read.StatOnce(ctx, f.path())
		return ranges.Set{{End: math.MaxInt64}}, err
	}
	const start, addition = "da", "v"
	err := f.checkRemovable(ctx)
	if err == nil {
		err = f.savingText(f.path(), start, f.condition()).store(ctx)
	}
	if err != nil || f.server.Profile().PatchesInPlace {
		return nil, err
	}
	// A server that ignores Content-Range stores the part as the whole.
	if err := f.savingText(f.path(), addition, f.condition()).patch(ctx, int64(len(start)), true); err != nil {
		return nil, err
	}
	got, err := f.read.Peek(ctx, f.path(), 0, int64(len(start+addition)))
	if err == nil && (string(got) == addition || string(got) == start+addition) {
		f.server.Saw(proof.PatchesInPlace, string(got) != addition)
	}
	if err == nil && string(got) != start+addition {
		err = fmt.Errorf("%w: the server does not put a range in its place", ErrNoParts)
	}
	return nil, err
}

// TryPatching finds out, on a file of our own in the folder, whether the server changes part of a file in place.
func (w *Writer) TryPatching(ctx context.Context, folder string, locks []remote.Lock) {
	if caps := w.server.Profile(); !caps.PartialUpdates || caps.PatchesInPlace {
		return
	}
	w.server.Test(proof.PatchesInPlace, func() {
		f := &sideFile{Writer: w, at: Place{Name: PartsName(), Folder: func() string { return folder }, Locks: func(string) []remote.Lock { return locks }}}
		_, _ = f.Open(ctx, false) // without a verdict, files are sent whole
		_ = w.wire.Retry(ctx, func() error { return f.Discard(context.WithoutCancel(ctx)) })
	})
}

// sample is a range of a part, and the hash of what it should hold.
type sample struct {
	ranges.Range
	hash uint64
}

func (f *sideFile) Send(ctx context.Context, r ranges.Range, again bool, progress func(int64)) error {
	s := &save{Writer: f.Writer, path: f.path(), cond: f.condition(), upload: Upload{Body: io.NewSectionReader(f.at.Body, r.Start, r.Len()), Size: r.Len(), Progress: progress}}
	if err := s.patch(ctx, r.Start, true); err != nil {
		return err
	}
	taken, err := f.takeSample(r, again)
	if err != nil {
		return err
	}
	// One is checked at once, so that a server which cannot do this is not sent all the rest.
	if f.samples.Store(r.Start, taken); r.Start == PartSize {
		return f.checkSample(ctx, taken)
	}
	return nil
}

// takeSample takes all of a part if whole is set, since the server may have other bytes there than zeros.
func (f *sideFile) takeSample(r ranges.Range, whole bool) (s sample, err error) {
	if s.Range = r; !whole {
		s.Range, err = lastNonZero(f.at.Body, r)
	}
	hash := xxhash.New()
	if err == nil {
		_, err = io.Copy(hash, io.NewSectionReader(f.at.Body, s.Start, s.Len()))
	}
	s.hash = hash.Sum64()
	return s, err
}

func (f *sideFile) checkSample(ctx context.Context, s sample) error {
	got, err := f.read.Peek(ctx, f.path(), s.Start, s.Len())
	if errors.Is(err, fault.ErrUnsupported) {
		f.refusesParts.Store(true)
	}
	if err == nil && xxhash.Sum64(got) != s.hash {
		err = fmt.Errorf("%w: the server has not stored the bytes at %d as they were sent", ErrNoParts, s.Start)
	}
	return err
}

// checkParts reads a sample of each back. One that was acknowledged but not stored, or that another has
// undone, would leave a hole, which the file's length does not show.
func (f *sideFile) checkParts(ctx context.Context, size int64) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(2 * parallelRanges)
	for start := int64(0); start < size && ctx.Err() == nil; start += PartSize {
		group.Go(func() (err error) {
			stored, _ := f.samples.Load(start)
			s, known := stored.(sample)
			if !known { // an earlier process has sent it
				s, err = f.takeSample(ranges.Range{Start: start, End: min(size, start+PartSize)}, false)
			}
			if err != nil {
				return err
			}
			return f.wire.Retry(ctx, func() error { return f.checkSample(ctx, s) })
		})
	}
	return group.Wait()
}

// lastNonZero returns the last sample of r that a hole would not match, or else its first.
func lastNonZero(body io.ReaderAt, r ranges.Range) (ranges.Range, error) {
	block := make([]byte, 64<<10)
	for end := r.End; end > r.Start; end -= int64(len(block)) {
		start := max(r.Start, end-int64(len(block)))
		if _, err := body.ReadAt(block[:end-start], start); err != nil {
			return r, err
		}
		if used := int64(len(bytes.TrimRight(block[:end-start], "\x00"))); used > 0 {
			return r.Intersect(ranges.Range{Start: start + used - sampleSize, End: start + used}), nil
		}
	}
	return r.Intersect(ranges.Range{End: r.Start + sampleSize}), nil
}

func (f *sideFile) Discard(ctx context.Context) error {
	if f.joined {
		return nil
	}
	err := f.Writer.Discard(ctx, f.path(), f.condition())
	if errors.Is(err, fault.ErrNotFound) {
		return nil
	}
	return err
}

func (f *sideFile) join(ctx context.Context, s *save) error {
	if err := cmp.Or(f.checkParts(ctx, s.upload.Size), ctx.Err()); err != nil {
		return fault.Unsent(err)
	}
	return f.rename(ctx, s)
}

func (f *sideFile) rename(ctx context.Context, s *save) error {
	from := f.path()
	whole, err := f.awaitFile(ctx, from, s.upload.Size)
	if err == nil && s.replaces() && !s.creates() {
		err = f.mayRenameOver(ctx, s.path)
	}
	// The mode must be there from the moment that the name is.
	if err == nil && s.replaces() && s.cond.Match.Meta != whole.Meta {
		err = f.SetProperties(ctx, from, false, PropertyUpdate{Set: map[remote.Property]string{remote.MetaProperty(): s.cond.Match.Meta}}, f.condition().Locks)
	}
	if err != nil {
		return fault.Unsent(err)
	}
	err = f.transfer(ctx, transport.MethodMove, Transfer{From: from, To: s.path, Source: f.condition(), Target: s.cond})
	f.joined = err == nil
	if detour, ok := errors.AsType[*DetourError](err); ok && detour.From != from {
		f.strayed = detour.From
	}
	if errors.Is(err, fault.ErrUnsupported) || errors.Is(err, fault.ErrDenied) {
		f.refusesParts.Store(true)
	}
	return err
}
