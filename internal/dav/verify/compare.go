package verify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/remote"
)

// Likeness is how the server's content relates to ours.
type Likeness int

// The likenesses.
const (
	Different Likeness = iota
	// Prefix means that the server has the start of ours.
	Prefix
	Equal
)

var errDiffers = errors.New("the content differs")

// Compare reads the server's content for as long as it agrees with the bytes that ours has.
func (c *Checker) Compare(ctx context.Context, path string, ours Content, theirs remote.Resource) (Likeness, error) {
	if theirs.Dir || theirs.Size > ours.Size() || ours.Incomparable() {
		return Different, nil
	}
	shared := ranges.Range{End: theirs.Size}
	for _, r := range ours.Missing(shared).Gaps(shared) {
		w := &comparer{content: ours, off: r.Start}
		err := c.files.Get(ctx, path, theirs, r.Start, r.Len(), w)
		switch {
		case w.differs:
			return Different, nil
		case errors.Is(err, fault.ErrChanged) || errors.Is(err, fault.ErrNotFound):
			return Different, fmt.Errorf("%q keeps changing: %w", path, fault.ErrPrecondition)
		case err != nil:
			return Different, err
		}
	}
	if theirs.Size < ours.Size() {
		return Prefix, nil
	}
	return Equal, nil
}

type comparer struct {
	content io.ReaderAt
	off     int64
	buffer  []byte
	differs bool
}

func (c *comparer) Write(p []byte) (int, error) {
	c.buffer = append(c.buffer[:0], p...)
	if _, err := c.content.ReadAt(c.buffer, c.off); err != nil {
		return 0, err
	}
	if c.differs = !bytes.Equal(c.buffer, p); c.differs {
		return 0, errDiffers
	}
	c.off += int64(len(p))
	return len(p), nil
}
