package davclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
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
	client   *Client
	path     string
	version  Resource
	next     int64
	end      int64
	w        io.Writer
	form     rangeForm
	accepted string // validators that PROPFIND has shown to belong to version
}

// Get writes length bytes of that version of a file to w, starting at off and ending early only at
// the end of the version. It resumes after a broken connection. If the server has another version
// it returns ErrChanged, and what it has written must not be used.
func (c *Client) Get(ctx context.Context, path string, version Resource, off, length int64, w io.Writer) error {
	if off < 0 || length < 0 {
		return fmt.Errorf("%s: the offset and length must not be negative", describe(http.MethodGet, path))
	}
	if length = min(length, version.Size-off); length <= 0 {
		return nil
	}
	d := &download{client: c, path: path, version: version, next: off, end: off + length, w: w}
	return c.Retry(ctx, func() error {
		from := d.next
		var err error
		for err == nil && d.next < d.end {
			err = d.fetch(ctx)
		}
		if broken, ok := errors.AsType[*brokenError](err); ok && d.next > from {
			return &brokenError{cause: broken.cause, lastProgress: broken.lastProgress, advanced: true}
		}
		if err == nil && length > bulkSize && !c.caps.Load().ReplacesWhole {
			// A server that writes in place may have changed the file while it was sending it.
			err = d.confirm(ctx)
		}
		return err
	})
}

// fetch makes one request. Unless it fails, it delivers some bytes or moves on to the next form.
func (d *download) fetch(ctx context.Context) error {
	c := d.client
	req, err := d.request(ctx)
	if err != nil {
		return err
	}
	tag, err := c.aliases.actual(ctx, d.path, d.version.ETag)
	if err != nil {
		return err
	}
	resp, err := c.send(ctx, req)
	if statusCode(err) == http.StatusRequestedRangeNotSatisfiable {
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
	validators, trusted := d.recognize(resp, tag)
	var held bytes.Buffer
	if !trusted {
		wanted, w = min(wanted, maxUnconfirmed), &held
	}
	n, err := copyPart(w, body, wanted)
	if err == nil && !trusted && resp.ContentLength < 0 && isHTML(resp) && from+n == d.version.Size {
		if extra, _ := io.CopyN(io.Discard, body, 1); extra > 0 {
			err = loginPage(req)
		}
	}
	resp.close()
	if !trusted && err == nil {
		if err := d.confirm(ctx); err != nil {
			return err
		}
		d.accepted = validators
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
func (d *download) request(ctx context.Context) (*request, error) {
	target, err := d.client.locate(ctx, d.path, false)
	if err != nil {
		return nil, err
	}
	req := newRequest(http.MethodGet, d.path, target)
	req.header.Set("Translate", "f") // or IIS runs scripts, and withholds unknown types
	req.header.Set("Cache-Control", "no-cache")
	if d.end-d.next >= bulkSize {
		req.priority = bulk
	}
	switch {
	case d.form == wholeFile, d.next == 0 && d.end == d.version.Size:
	case d.form == closedRange:
		req.header.Set("Range", fmt.Sprintf("bytes=%d-%d", d.next, d.end-1))
	default:
		req.header.Set("Range", fmt.Sprintf("bytes=%d-", d.next))
	}
	return req, nil
}

// content returns the reply's bytes from d.next on, or says why it does not hold them.
func (d *download) content(resp *response) (body io.Reader, problem string) {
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
		total = parseSize(contentRange[strings.IndexByte(contentRange, '/')+1:])
		body = io.LimitReader(body, last-first+1)
	case resp.Header.Get("Content-Encoding") != "" && total != d.version.Size:
		// With the right length, the header only describes a file that is stored compressed.
		var err error
		if body, err = resp.decoded(); err != nil {
			return nil, "it sends a broken compressed stream"
		}
		total = unknownSize
	}
	if total >= 0 && total != d.version.Size {
		return nil, fmt.Sprintf("it sends %d bytes for a file that it lists with %d", total, d.version.Size)
	}
	if first == 0 && d.next > 0 && contentRange == "" && d.form != wholeFile && !d.client.caps.Load().IgnoresRanges {
		d.client.learn(func(caps *Capabilities) { caps.IgnoresRanges = true })
	}
	return &skipReader{body, d.next - first}, ""
}

// recognize reports whether the reply's headers show it to be the version asked for.
func (d *download) recognize(resp *response, tag string) (validators string, trusted bool) {
	replyTag := resp.etag()
	modified := resp.Header.Get("Last-Modified")
	if tag != "" {
		trusted = replyTag == tag
	} else {
		trusted = !d.version.ModTime.IsZero() && parseDate(modified).Equal(d.version.ModTime.Truncate(time.Second))
	}
	return replyTag, trusted || (replyTag != "" && replyTag == d.accepted)
}

// confirm checks that the server still has the version.
func (d *download) confirm(ctx context.Context) error {
	now, err := d.client.statOnce(ctx, d.path)
	if err != nil {
		return err
	}
	if now.ETag, err = d.client.aliases.shown(ctx, d.path, now.ETag); err != nil {
		return err
	}
	if now.Dir || now.Size != d.version.Size || now.Version() != d.version.Version() {
		return fmt.Errorf("%s: %w", describe(http.MethodGet, d.path), ErrChanged)
	}
	return nil
}

func (d *download) askDifferently(ctx context.Context, req *request, problem string) error {
	if err := d.confirm(ctx); err != nil {
		return err
	}
	if d.form == wholeFile {
		return fmt.Errorf("%v: %w: %s", req, errBadReply, problem)
	}
	d.form++
	return nil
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
