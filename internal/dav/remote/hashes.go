package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

const (
	// dateResolution is how old a date must be for any later write to get a different one. It
	// allows for a clock that ticked between the server's look at the file and its reply.
	dateResolution = 2 * time.Second
	// MaxCompared is the largest file that is compared whole. A larger one is sampled.
	MaxCompared = 1 << 20
	hashBlock   = 16 << 10
)

// hashes is what has been seen of the content of a version that is too recent to be told from the
// next by its tag, date and size.
type hashes struct {
	size int64
	// settles is when no further write can get the same version.
	settles time.Time
	// own means that the content is what this client has just saved.
	own bool

	mu     sync.Mutex       // guards the rest
	blocks map[int64]uint64 // hashes by offset, until they are found unchanged after settles
}

// ambiguous reports whether another write could leave r's version as it is. now is the server's time.
func (rd *Reader) ambiguous(r *Resource, now time.Time) bool {
	if r.Dir || r.Placeholder || !r.ModTime.IsZero() && now.Sub(r.ModTime).Abs() >= dateResolution {
		return false
	}
	return r.ETag == "" || !rd.server.Proved(proof.FineTags)
}

// markAmbiguous gives r hashes of its own if it needs them.
func (rd *Reader) markAmbiguous(r *Resource, now time.Time) {
	if r.Unsettled = rd.ambiguous(r, now); r.Unsettled {
		wait := time.Second
		if !r.ModTime.IsZero() {
			wait = r.ModTime.Truncate(time.Second).Add(time.Second).Sub(now)
		}
		r.hashes = &hashes{size: r.Size, settles: time.Now().Add(min(wait, dateResolution))}
	}
}

// WithContent returns r as an Unsettled version of which that content has been seen.
func (r Resource) WithContent(content io.ReaderAt) (Resource, error) {
	r.Unsettled, r.hashes = true, &hashes{size: r.Size}
	return r, r.hashes.take(content)
}

// Seen returns hashes of the content that r is still to be compared by, for storing. It is empty
// unless r is Unsettled.
func (r Resource) Seen() string {
	if r.hashes == nil {
		return ""
	}
	r.hashes.mu.Lock()
	defer r.hashes.mu.Unlock()
	var blocks []string
	for _, off := range slices.Sorted(maps.Keys(r.hashes.blocks)) {
		blocks = append(blocks, fmt.Sprintf("%d:%x", off, r.hashes.blocks[off]))
	}
	return strings.Join(blocks, " ")
}

// WithSeen gives a version that was stored what Seen returned for it.
func (r Resource) WithSeen(seen string) Resource {
	w := &hashes{size: r.Size}
	for block := range strings.FieldsSeq(seen) {
		var off int64
		var sum uint64
		if _, err := fmt.Sscanf(block, "%d:%x", &off, &sum); err == nil && off >= 0 && off < r.Size && off%hashBlock == 0 {
			w.note(off, sum, false)
			r.Unsettled, r.hashes = true, w
		}
	}
	return r
}

// samples reports whether the block at that offset is one that is compared.
func (w *hashes) samples(off int64) bool {
	last := (w.size - 1) / hashBlock
	block := off / hashBlock
	return w.size <= MaxCompared || block == 0 || block == last/2 || block == last
}

// take records the content that a reader of w.size bytes has.
func (w *hashes) take(content io.ReaderAt) error {
	block := make([]byte, hashBlock)
	for off := int64(0); off < w.size; off += hashBlock {
		if !w.samples(off) {
			continue
		}
		part := block[:min(hashBlock, w.size-off)]
		if n, err := content.ReadAt(part, off); n < len(part) {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		w.note(off, xxhash.Sum64(part), false)
	}
	return nil
}

// note records one block, and reports whether it agrees with what was seen before.
// What was asked for after settles is final, and need not be kept.
func (w *hashes) note(off int64, sum uint64, final bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.blocks == nil {
		w.blocks = map[int64]uint64{}
	}
	if before, seen := w.blocks[off]; seen {
		return before == sum
	}
	if !final {
		w.blocks[off] = sum
	}
	return true
}

// doubts returns the blocks that the server could have changed unnoticed, in order.
func (w *hashes) doubts() []int64 {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Keys(w.blocks))
}

// blockWriter hashes the whole blocks of a download that began at off.
type blockWriter struct {
	hashes *hashes
	off    int64
	hash   xxhash.Digest
	whole  bool // hash has the block from its start
	final  bool
}

func (w *hashes) from(off int64) *blockWriter {
	return &blockWriter{hashes: w, off: off, final: time.Now().After(w.settles)}
}

func (b *blockWriter) Write(p []byte) (int, error) {
	written := len(p)
	for len(p) > 0 && b.off < b.hashes.size {
		start := b.off - b.off%hashBlock
		if b.off == start {
			b.hash.Reset()
			b.whole = b.hashes.samples(start)
		}
		end := min(start+hashBlock, b.hashes.size)
		n := min(int64(len(p)), end-b.off)
		if b.whole {
			_, _ = b.hash.Write(p[:n]) // it never fails
		}
		p, b.off = p[n:], b.off+n
		if b.off == end && b.whole && !b.hashes.note(start, b.hash.Sum64(), b.final) {
			return 0, fault.ErrChanged
		}
	}
	return written, nil
}

// Outwait returns when content that came from someone else can no longer change unnoticed.
func (rd *Reader) Outwait(ctx context.Context, version Resource) error {
	w := version.hashes
	if len(w.doubts()) == 0 || w.own || rd.server.Proved(proof.FineTags) {
		return nil
	}
	return rd.wire.Sleep(ctx, time.Until(w.settles), nil)
}

// Unchanged reports whether the server still has the content that Get has given of an Unsettled
// version, or that Saved was told of. It compares all of a file of up to 1 MiB, and samples of a
// larger one. It makes no request once that can no longer change unnoticed, or if there is none.
// That the version's tag, date and size still hold is for the caller to see.
func (rd *Reader) Unchanged(ctx context.Context, path string, version Resource) (bool, error) {
	return rd.stillShows(ctx, path, version, version.hashes.doubts())
}

func (rd *Reader) stillShows(ctx context.Context, path string, version Resource, blocks []int64) (bool, error) {
	if len(blocks) == 0 || version.ETag != "" && rd.server.Proved(proof.FineTags) {
		return true, nil
	}
	w := version.hashes
	settled := time.Now().After(w.settles)
	same, err := rd.hasBlocks(ctx, path, version, blocks)
	if same && settled {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, off := range blocks {
			delete(w.blocks, off)
		}
	}
	return same, err
}

// hasBlocks downloads blocks of a version, and compares them with its hashes.
func (rd *Reader) hasBlocks(ctx context.Context, path string, version Resource, blocks []int64) (bool, error) {
	group, ctx := errgroup.WithContext(ctx)
	for len(blocks) > 0 {
		start, n := blocks[0], 1
		for n < len(blocks) && blocks[n] == blocks[n-1]+hashBlock {
			n++
		}
		end := min(blocks[n-1]+hashBlock, version.Size)
		group.Go(func() error {
			return rd.download(ctx, path, version, start, end, version.hashes.from(start))
		})
		// Each further sample would cost all that comes before it.
		if blocks = blocks[n:]; rd.server.Profile().IgnoresRanges {
			break
		}
	}
	err := group.Wait()
	if errors.Is(err, fault.ErrChanged) || errors.Is(err, fault.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// HasContent reports whether version, which has no hashes, holds what content does, as far as
// Unchanged would tell.
func (rd *Reader) HasContent(ctx context.Context, path string, version Resource, content io.ReaderAt) (bool, error) {
	version.hashes = &hashes{size: version.Size}
	if err := version.hashes.take(content); err != nil {
		return false, err
	}
	return rd.hasBlocks(ctx, path, version, version.hashes.doubts())
}

// OnlyRedated reports whether a file without tags holds as now what it held as before, and if so lets
// it go on being that version. Some servers give every file the date of the latest change to any.
func (rd *Reader) OnlyRedated(ctx context.Context, path string, before, now Resource) bool {
	blocks := before.hashes.doubts()
	if now.Dir || now.ETag != "" || before.ETag != "" || now.Size != before.Size || len(blocks) == 0 || int64(len(blocks))*hashBlock < now.Size {
		return false
	}
	compared := now
	compared.hashes = before.hashes
	same, _ := rd.hasBlocks(ctx, path, compared, blocks)
	if same {
		rd.versions.Equate(path, before, now)
	}
	return same
}
