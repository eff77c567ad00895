package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	copyBufferSize = 256 << 10
	// maxUnconfirmed is how much is held back while a PROPFIND confirms whose bytes they are.
	maxUnconfirmed = 2 << 20
)

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// rangeForm is a way to ask for part of a file. A server that gets one wrong is asked the next.
type rangeForm int

const (
	closedRange rangeForm = iota
	openRange
	wholeFile
)

// download is the state of one Get.
type download struct {
	client   *Reader
	path     string
	version  Resource
	next     int64
	end      int64
	w        io.Writer
	form     rangeForm
	accepted string // a tag that PROPFIND has shown to belong to version
}

// Get writes length bytes of that version of a file to w, starting at off and ending early only at
// the end of the version. It resumes after a broken connection. If the server has another version,
// or more content than it lists, it returns ErrChanged, and what it has written must
// not be used; Stat then gives the truth. For an empty version it checks just that.
func (rd *Reader) Get(ctx context.Context, path string, version Resource, off, length int64, w io.Writer) error {
	if off < 0 || length < 0 {
		return fmt.Errorf("%s: the offset and length must not be negative", fault.Describe(http.MethodGet, path))
	}
	if version.Size == 0 && !version.Dir && !version.Placeholder {
		return rd.wire.Retry(ctx, func() error { return rd.checkEmpty(ctx, path, version) })
	}
	if length = min(length, version.Size-off); length <= 0 {
		return nil
	}
	if version.hashes == nil {
		return rd.download(ctx, path, version, off, off+length, w)
	}
	earlier := version.hashes.doubts()
	err := rd.download(ctx, path, version, off, off+length, io.MultiWriter(version.hashes.from(off), w))
	if err != nil || length == version.Size || len(earlier) == 0 {
		return err
	}
	// Nothing in the replies would show that this part is from a later save than the earlier ones.
	if same, err := rd.stillShows(ctx, path, version, earlier[:1]); err != nil || same {
		return err
	}
	return Changed(path)
}

// Changed returns the ErrChanged of a download.
func Changed(path string) error {
	return fmt.Errorf("%s: %w", fault.Describe(http.MethodGet, path), fault.ErrChanged)
}

func (rd *Reader) download(ctx context.Context, path string, version Resource, start, end int64, w io.Writer) error {
	d := &download{client: rd, path: path, version: version, next: start, end: end, w: w}
	err := rd.wire.Retry(ctx, func() error {
		from := d.next
		var err error
		for err == nil && d.next < d.end {
			err = d.fetch(ctx)
		}
		if broken, ok := errors.AsType[*fault.BrokenError](err); ok && d.next > from {
			return &fault.BrokenError{Cause: broken.Cause, LastProgress: broken.LastProgress, Advanced: true}
		}
		if err == nil && end-start > transport.BulkSize && !rd.server.Profile().ReplacesWhole {
			// A server that writes in place may have changed the file while it was sending it.
			_, err = rd.confirm(ctx, path, version)
		}
		return err
	})
	if err == nil && d.form == wholeFile && end-start < version.Size {
		rd.server.Learn(func(caps *proof.Profile) { caps.IgnoresRanges = true })
	}
	return err
}

// fetch makes one request. Unless it fails, it delivers some bytes or moves on to the next form.
func (d *download) fetch(ctx context.Context) error {
	rd := d.client
	req, err := d.request(ctx)
	if err != nil {
		return err
	}
	listed := d.version
	if listed.ETag, err = rd.versions.aliases.actual(ctx, d.path, d.version.ETag); err != nil {
		return err
	}
	resp, named, err := rd.getListed(ctx, req, listed, d.form != closedRange, func() (Resource, error) { return rd.confirm(ctx, d.path, d.version) })
	if fault.Code(err) == http.StatusRequestedRangeNotSatisfiable {
		return d.askDifferently(ctx, req, "it refuses a range inside the file")
	} else if err != nil {
		return err
	}
	body, problem := d.content(resp)
	if problem != "" {
		_ = resp.Body.Close()
		return d.askDifferently(ctx, req, problem)
	}

	from, wanted, w := d.next, d.end-d.next, d.w
	trusted := named || resp.ETag() != "" && resp.ETag() == d.accepted
	var held bytes.Buffer
	if !trusted {
		wanted, w = min(wanted, maxUnconfirmed), &held
	}
	n, err := copyPart(w, body, wanted)
	if err == nil && resp.ContentLength < 0 && from+n == d.version.Size {
		if extra, _ := io.CopyN(io.Discard, body, 1); extra > 0 {
			_ = resp.Body.Close()
			return rd.remeasure(ctx, d.path, d.version, transport.LoginPage(req))
		}
	}
	resp.Close()
	if !trusted && err == nil {
		if _, err := rd.confirm(ctx, d.path, d.version); err != nil {
			return err
		}
		d.accepted = resp.ETag()
		n, err = held.WriteTo(d.w)
		trusted = true
	}
	if trusted {
		d.next += n
	}
	if err == nil && d.next == from {
		return d.askDifferently(ctx, req, "it sends less than the file's length")
	}
	return err
}

// request sends no If-Match: Apache fails it for a second after a write, and others ignore it or
// compare it with a different tag. The reply's own validators are checked instead.
func (d *download) request(ctx context.Context) (*transport.Request, error) {
	target, err := d.client.Locate(ctx, d.path, false)
	if err != nil {
		return nil, err
	}
	req := newGet(d.path, target)
	if req.Download = d.end - d.next; req.Download >= transport.BulkSize {
		req.Priority = transport.Bulk
	}
	switch {
	case d.form == wholeFile, d.next == 0 && d.end == d.version.Size:
	case d.form == closedRange:
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", d.next, d.end-1))
	default:
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-", d.next))
	}
	return req, nil
}

// content returns the reply's bytes from d.next on, or says why it does not hold them.
func (d *download) content(resp *transport.Response) (body io.Reader, problem string) {
	body = resp.Body
	first, total := int64(0), resp.ContentLength
	contentRange := resp.Header.Get("Content-Range")
	switch {
	case resp.StatusCode == http.StatusPartialContent || contentRange != "":
		var last int64
		if _, err := fmt.Sscanf(contentRange, "bytes %d-%d/", &first, &last); err != nil || first < 0 || first > d.next ||
			last < first || resp.ContentLength > last-first+1 {
			return nil, "it sends the wrong range"
		}
		total = davxml.ParseSize(contentRange[strings.IndexByte(contentRange, '/')+1:])
		body = io.LimitReader(body, last-first+1)
	case resp.Header.Get("Content-Encoding") != "" && total != d.version.Size:
		// With the right length, the header only describes a file that is stored compressed.
		var err error
		if body, err = resp.Decoded(); err != nil {
			return nil, "it sends a broken compressed stream"
		}
		total = davxml.UnknownSize
	}
	if total >= 0 && total != d.version.Size {
		return nil, fmt.Sprintf("it sends %d bytes for a file that it lists with %d", total, d.version.Size)
	}
	if total >= 0 {
		d.client.server.Saw(proof.TrueLengths, true)
	}
	if first == 0 && d.next > 0 && contentRange == "" && d.form != wholeFile && !d.client.server.Profile().IgnoresRanges {
		d.client.server.Learn(func(caps *proof.Profile) { caps.IgnoresRanges = true })
	}
	return &skipReader{body, d.next - first}, ""
}

// confirm checks that the server still has the version, and returns it as listed.
func (rd *Reader) confirm(ctx context.Context, path string, version Resource) (listed Resource, err error) {
	if listed, err = rd.StatOnce(ctx, path); err != nil {
		return listed, err
	}
	now := listed
	if err = rd.versions.Translate(ctx, path, &now); err == nil && !SameFile(now, version) {
		err = Changed(path)
	}
	return listed, err
}

func (d *download) askDifferently(ctx context.Context, req *transport.Request, problem string) error {
	if d.form == wholeFile {
		return d.client.remeasure(ctx, d.path, d.version, fmt.Errorf("%v: %w: %s", req, fault.ErrBadReply, problem))
	}
	_, err := d.client.confirm(ctx, d.path, d.version)
	if d.form++; req.Header.Get("Range") == "" {
		d.form = wholeFile
	}
	return err
}

// copyPart copies up to n bytes in large writes, and returns how many were written.
func copyPart(w io.Writer, r io.Reader, n int64) (int64, error) {
	buffer, _ := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	// The wrapper hides ReadFrom, which would bring its own small buffer.
	return io.CopyBuffer(struct{ io.Writer }{w}, io.LimitReader(r, n), buffer[:])
}

// skipReader drops the first bytes of a stream.
type skipReader struct {
	r    io.Reader
	skip int64
}

func (s *skipReader) Read(p []byte) (int, error) {
	for s.skip > 0 && len(p) > 0 {
		n, err := s.r.Read(p[:min(int64(len(p)), s.skip)])
		if s.skip -= int64(n); err != nil {
			return 0, err
		}
	}
	return s.r.Read(p)
}
