package transport

import (
	"bufio"
	"cmp"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
)

// maxDrain is how much of an unwanted body is read to keep its connection.
const maxDrain = 32 << 10

// Response is a reply whose body has yet to be read.
type Response struct {
	*http.Response
	URL        *url.URL // after redirects
	Redirected bool
	// Unfinished means that the body broke off after a complete document.
	Unfinished bool
	x          *exchange
}

// Close gives the connection back, for reuse if little of the body was left.
func (r *Response) Close() {
	if r.ContentLength <= maxDrain {
		_, _ = io.CopyN(io.Discard, r.Body, maxDrain)
	}
	_ = r.Body.Close()
}

// Date returns the server's clock, or ours if it does not say.
func (r *Response) Date() time.Time {
	if date := davxml.ParseDate(r.Header.Get("Date")); !date.IsZero() {
		return date
	}
	return time.Now()
}

// ETag prefers Nextcloud's copy of the header, which proxies leave alone.
func (r *Response) ETag() string {
	return davxml.NormalizeETag(cmp.Or(r.Header.Get("OC-ETag"), r.Header.Get("ETag")))
}

// Decoded returns the body without its Content-Encoding.
func (r *Response) Decoded() (io.Reader, error) {
	switch coding := strings.ToLower(r.Header.Get("Content-Encoding")); coding {
	case "gzip", "x-gzip":
		return gzip.NewReader(r.Body)
	case "deflate":
		// The name is used both for zlib's format and for the bare stream.
		body := bufio.NewReader(r.Body)
		if head, _ := body.Peek(1); len(head) == 1 && head[0]&0x0f == 8 {
			return zlib.NewReader(body)
		}
		return flate.NewReader(body), nil
	}
	return r.Body, nil
}

// Asked returns the request that r answers.
func (r *Response) Asked() *Request { return r.x.req }

// Early reports whether the reply came before all of the request's body had gone.
func (r *Response) Early() bool { return r.x.bodySent.Load() < r.x.req.Size }

// Continued reports whether the server sent 100 Continue.
func (r *Response) Continued() bool {
	r.x.mu.Lock()
	defer r.x.mu.Unlock()
	return r.x.continued
}
