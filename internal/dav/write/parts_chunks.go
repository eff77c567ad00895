package write

import (
	"context"
	"io"
	"net/http"
	"strconv"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/transport"
)

// chunkParts is Parts in Nextcloud's place for uploads. Its requests name no destination: the file may
// yet be renamed, and a server with an object store would hold us to the first name.
type chunkParts struct {
	*Writer
	at     Place
	joined bool
}

func (c *chunkParts) upload() *chunkedUpload {
	return &chunkedUpload{client: c.Writer, path: c.at.Name, folder: c.server.Profile().Chunks.Uploads + c.at.Name + "/"}
}

func (c *chunkParts) Shape() (size int64, parallel int) {
	chunks := c.server.Profile().Chunks
	return chunks.Size, chunks.Parallel
}

func (c *chunkParts) Open(ctx context.Context, _ bool) (there ranges.Set, err error) {
	if _, err := c.read.Locate(ctx, "", true); err != nil {
		return nil, err
	}
	stored, err := c.upload().open(ctx)
	delete(stored, joinedName)
	size, _ := c.Shape()
	for name, length := range stored {
		number, _ := strconv.ParseInt(name, 10, 32)
		if number < 1 || length > size {
			return nil, ErrNoParts // they were cut in another way
		}
		there.Add(ranges.Range{Start: (number - 1) * size, End: (number-1)*size + length})
	}
	return there, err
}

func (c *chunkParts) Send(ctx context.Context, r ranges.Range, _ bool, progress func(int64)) error {
	size, _ := c.Shape()
	req := c.upload().newRequest(http.MethodPut, chunkName(r.Start, size))
	c.attach(req, Upload{Body: io.NewSectionReader(c.at.Body, r.Start, r.Len()), Size: r.Len(), Progress: progress})
	return c.gate.SendPart(ctx, req)
}

func (c *chunkParts) Discard(ctx context.Context) error {
	if _, err := c.read.Locate(ctx, "", true); err != nil || c.joined {
		return err
	}
	err := c.gate.SendPart(transport.ExpectingAbsence(ctx), c.upload().newRequest(http.MethodDelete, ""))
	if fault.Code(err) == http.StatusNotFound {
		return nil
	}
	return err
}

func (c *chunkParts) join(ctx context.Context, s *save) error {
	// Joining whatever is there would replace the file with less than all.
	there, err := c.Open(ctx, true)
	if whole := (ranges.Range{End: s.upload.Size}); err == nil && (len(there) != 1 || there[0] != whole) {
		err = ErrNoParts
	}
	if err != nil {
		return fault.Unsent(err)
	}
	u, before, err := s.newChunkedUpload(ctx, s.path, s.upload, s.cond)
	if err != nil {
		return err
	}
	u.folder = c.upload().folder
	err = u.join(ctx, s.cond, before)
	c.joined = err == nil
	return err
}
