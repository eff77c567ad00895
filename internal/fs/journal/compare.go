package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/spool"
)

// likeness is how the server's content relates to ours.
type likeness int

const (
	different likeness = iota
	prefix
	equal
)

var errDiffers = errors.New("the content differs")

// compare reads the server's content for as long as it agrees with the bytes that the blob has.
func (d *delivery) compare(ctx context.Context, b *spool.Blob, theirs davclient.Resource) (likeness, error) {
	if theirs.Dir || theirs.Size > b.Size() {
		return different, nil
	}
	shared := ranges.Range{End: theirs.Size}
	for _, r := range b.Missing(shared).Gaps(shared) {
		w := &comparer{blob: b, off: r.Start}
		err := d.client.Get(ctx, d.e.path, theirs, r.Start, r.Len(), w)
		switch {
		case w.differs:
			return different, nil
		case errors.Is(err, davclient.ErrChanged) || errors.Is(err, davclient.ErrNotFound):
			return different, fmt.Errorf("%q keeps changing: %w", d.e.path, davclient.ErrPrecondition)
		case err != nil:
			return different, err
		}
	}
	if theirs.Size < b.Size() {
		return prefix, nil
	}
	return equal, nil
}

type comparer struct {
	blob    *spool.Blob
	off     int64
	buffer  []byte
	differs bool
}

func (c *comparer) Write(p []byte) (int, error) {
	c.buffer = append(c.buffer[:0], p...)
	if _, err := c.blob.ReadAt(c.buffer, c.off); err != nil {
		return 0, err
	}
	if c.differs = !bytes.Equal(c.buffer, p); c.differs {
		return 0, errDiffers
	}
	c.off += int64(len(p))
	return len(p), nil
}
