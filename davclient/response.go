package davclient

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
)

// maxDrain is how much of an unwanted body is read to keep its connection.
const maxDrain = 32 << 10

// response is a reply whose body has yet to be read.
type response struct {
	*http.Response
	url        *url.URL // after redirects
	redirected bool
	// unfinished means that the body broke off after a complete document.
	unfinished bool
	x          *exchange
}

// close gives the connection back, for reuse if little of the body was left.
func (r *response) close() {
	if r.ContentLength <= maxDrain {
		_, _ = io.CopyN(io.Discard, r.Body, maxDrain)
	}
	_ = r.Body.Close()
}

// date returns the server's clock, or ours if it does not say.
func (r *response) date() time.Time {
	if date := parseDate(r.Header.Get("Date")); !date.IsZero() {
		return date
	}
	return time.Now()
}

// etag prefers Nextcloud's copy of the header, which proxies leave alone.
func (r *response) etag() string {
	return normalizeETag(cmp.Or(r.Header.Get("OC-ETag"), r.Header.Get("ETag")))
}

// decoded returns the body without its Content-Encoding.
func (r *response) decoded() (io.Reader, error) {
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
