package davclient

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
)

const (
	// dateResolution is how old a date must be for any later write to get a different one. It
	// allows for a clock that ticked between the server's look at the file and its reply.
	dateResolution = 2 * time.Second
	// maxCompared is the largest file that is compared whole. A larger one is sampled.
	maxCompared  = 1 << 20
	witnessBlock = 16 << 10
)

// witness is what has been seen of the content of a version that is too young to be told from the
// next by its tag, date and size.
type witness struct {
	size int64
	// settles is when no further write can get the same version.
	settles time.Time
	// own means that the content is what this client has just saved.
	own bool

	mu     sync.Mutex       // guards the rest
	blocks map[int64]uint64 // hashes by offset, until they are found unchanged after settles
}

// young reports whether another write could leave r's version as it is. now is the server's time.
func (c *Client) young(r *Resource, now time.Time) bool {
	if r.Dir || r.Placeholder || !r.ModTime.IsZero() && now.Sub(r.ModTime).Abs() >= dateResolution {
		return false
	}
	return r.ETag == "" || !c.proved(fineTags)
}

// markYoung gives r a witness of its own if it needs one.
func (c *Client) markYoung(r *Resource, now time.Time) {
	if r.Unsettled = c.young(r, now); r.Unsettled {
		wait := time.Second
		if !r.ModTime.IsZero() {
			wait = r.ModTime.Truncate(time.Second).Add(time.Second).Sub(now)
		}
		r.witness = &witness{size: r.Size, settles: time.Now().Add(min(wait, dateResolution))}
	}
}

// WithContent returns r as an Unsettled version of which that content has been seen.
func (r Resource) WithContent(content io.ReaderAt) (Resource, error) {
	r.Unsettled, r.witness = true, &witness{size: r.Size}
	return r, r.witness.take(content)
}

// Seen returns hashes of the content that r is still to be compared by, for storing. It is empty
// unless r is Unsettled.
func (r Resource) Seen() string {
	if r.witness == nil {
		return ""
	}
	r.witness.mu.Lock()
	defer r.witness.mu.Unlock()
	var blocks []string
	for _, off := range slices.Sorted(maps.Keys(r.witness.blocks)) {
		blocks = append(blocks, fmt.Sprintf("%d:%x", off, r.witness.blocks[off]))
	}
	return strings.Join(blocks, " ")
}

// WithSeen gives a version that was stored what Seen returned for it.
func (r Resource) WithSeen(seen string) Resource {
	w := &witness{size: r.Size}
	for block := range strings.FieldsSeq(seen) {
		var off int64
		var sum uint64
		if _, err := fmt.Sscanf(block, "%d:%x", &off, &sum); err == nil && off >= 0 && off < r.Size && off%witnessBlock == 0 {
			w.note(off, sum, false)
			r.Unsettled, r.witness = true, w
		}
	}
	return r
}

// samples reports whether the block at that offset is one that is compared.
func (w *witness) samples(off int64) bool {
	last := (w.size - 1) / witnessBlock
	block := off / witnessBlock
	return w.size <= maxCompared || block == 0 || block == last/2 || block == last
}

// take records the content that a reader of w.size bytes has.
func (w *witness) take(content io.ReaderAt) error {
	block := make([]byte, witnessBlock)
	for off := int64(0); off < w.size; off += witnessBlock {
		if !w.samples(off) {
			continue
		}
		part := block[:min(witnessBlock, w.size-off)]
		if n, err := content.ReadAt(part, off); n < len(part) {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		w.note(off, xxhash.Sum64(part), false)
	}
	return nil
}

// note records one block, and reports whether it agrees with what was seen before.
// What was asked for after settles is final, and need not be kept.
func (w *witness) note(off int64, sum uint64, final bool) bool {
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
func (w *witness) doubts() []int64 {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Keys(w.blocks))
}

// blockWriter shows a witness the whole blocks of a download that began at off.
type blockWriter struct {
	witness *witness
	off     int64
	hash    xxhash.Digest
	whole   bool // hash has the block from its start
	final   bool
}

func (w *witness) from(off int64) *blockWriter {
	return &blockWriter{witness: w, off: off, final: time.Now().After(w.settles)}
}

func (b *blockWriter) Write(p []byte) (int, error) {
	written := len(p)
	for len(p) > 0 && b.off < b.witness.size {
		start := b.off - b.off%witnessBlock
		if b.off == start {
			b.hash.Reset()
			b.whole = b.witness.samples(start)
		}
		end := min(start+witnessBlock, b.witness.size)
		n := min(int64(len(p)), end-b.off)
		if b.whole {
			_, _ = b.hash.Write(p[:n]) // it never fails
		}
		p, b.off = p[n:], b.off+n
		if b.off == end && b.whole && !b.witness.note(start, b.hash.Sum64(), b.final) {
			return 0, ErrChanged
		}
	}
	return written, nil
}

// outwait returns when content that came from someone else can no longer change unnoticed.
func (c *Client) outwait(ctx context.Context, w *witness) error {
	if len(w.doubts()) == 0 || w.own || c.proved(fineTags) {
		return nil
	}
	return c.sleep(ctx, time.Until(w.settles), nil)
}

// Unchanged reports whether the server still has the content that Get has given of an Unsettled
// version, or that Saved was told of. It compares all of a file of up to 1 MiB, and samples of a
// larger one. It makes no request once that can no longer change unnoticed, or if there is none.
// That the version's tag, date and size still hold is for the caller to see.
func (c *Client) Unchanged(ctx context.Context, path string, version Resource) (bool, error) {
	return c.stillShows(ctx, path, version, version.witness.doubts())
}

func (c *Client) stillShows(ctx context.Context, path string, version Resource, blocks []int64) (bool, error) {
	if len(blocks) == 0 || version.ETag != "" && c.proved(fineTags) {
		return true, nil
	}
	w := version.witness
	settled := time.Now().After(w.settles)
	same, err := c.hasBlocks(ctx, path, version, blocks)
	if same && settled {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, off := range blocks {
			delete(w.blocks, off)
		}
	}
	return same, err
}

// hasBlocks downloads blocks of a version, and compares them with its witness.
func (c *Client) hasBlocks(ctx context.Context, path string, version Resource, blocks []int64) (bool, error) {
	group, ctx := errgroup.WithContext(ctx)
	for len(blocks) > 0 {
		start, n := blocks[0], 1
		for n < len(blocks) && blocks[n] == blocks[n-1]+witnessBlock {
			n++
		}
		end := min(blocks[n-1]+witnessBlock, version.Size)
		group.Go(func() error {
			return c.download(ctx, path, version, start, end, version.witness.from(start))
		})
		// Each further sample would cost all that comes before it.
		if blocks = blocks[n:]; c.caps.Load().IgnoresRanges {
			break
		}
	}
	err := group.Wait()
	if errors.Is(err, ErrChanged) || errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// hasContent reports whether version, which has no witness, holds what content does, as far as a
// witness would tell.
func (c *Client) hasContent(ctx context.Context, path string, version Resource, content io.ReaderAt) (bool, error) {
	version.witness = &witness{size: version.Size}
	if err := version.witness.take(content); err != nil {
		return false, err
	}
	return c.hasBlocks(ctx, path, version, version.witness.doubts())
}
