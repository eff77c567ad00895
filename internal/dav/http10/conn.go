package http10

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/textproto"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const (
	oldVersion = "HTTP/1.0 "
	gzipMagic  = "\x1f\x8b"
	maxHead    = 1 << 20
)

// conn looks at how its first reply starts. Anything but HTTP/1.0 passes untouched from then on.
type conn struct {
	net.Conn
	// incoming is nil until the first bytes have come.
	incoming io.Reader
}

func (c *conn) Read(p []byte) (n int, err error) {
	if c.incoming == nil {
		if c.incoming, err = open(c.Conn); err != nil {
			return 0, err
		}
	}
	return c.incoming.Read(p)
}

// ReadFrom keeps the connection's own way of sending a body within reach.
func (c *conn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.Conn, r) }

func open(wire io.Reader) (io.Reader, error) {
	limited := &io.LimitedReader{R: wire, N: maxHead}
	in := bufio.NewReader(limited)
	old, err := startsWith(in, oldVersion)
	if err != nil {
		return nil, err
	}
	if !old {
		seen, err := in.Peek(in.Buffered())
		return io.MultiReader(bytes.NewReader(seen), wire), err
	}
	lines := textproto.NewReader(in)
	status, err := lines.ReadLine()
	if err != nil {
		return nil, err
	}
	header, err := lines.ReadMIMEHeader()
	if err != nil {
		return nil, fmt.Errorf("the headers of an HTTP/1.0 reply: %w", err)
	}
	limited.N = math.MaxInt64
	return reframe(status, http.Header(header), in)
}

// startsWith waits for no more bytes than it needs, as a SOCKS proxy's first answer has only two.
func startsWith(in *bufio.Reader, prefix string) (bool, error) {
	for i := range len(prefix) {
		if seen, err := in.Peek(i + 1); err != nil || seen[i] != prefix[i] {
			return false, err
		}
	}
	return true, nil
}

// reframe returns an HTTP/1.0 reply with a head that tells net/http where its body ends.
func reframe(status string, header http.Header, in *bufio.Reader) (io.Reader, error) {
	// A second reply on this connection would not be looked at.
	header.Set("Connection", "close")
	body := io.Reader(in)
	// With a length of 0 not even the last chunk comes.
	if httpguts.HeaderValuesContainsToken(header["Transfer-Encoding"], "chunked") && header.Get("Content-Length") != "0" {
		header.Del("Content-Length")
		unzipped, err := bareGzip(header, in)
		switch {
		case err != nil:
			return nil, err
		case unzipped != nil:
			header.Del("Content-Encoding")
			body = unzipped
		default:
			status = "HTTP/1.1 " + strings.TrimPrefix(status, oldVersion)
		}
	}
	head := bytes.NewBufferString(status + "\r\n")
	err := header.Write(head)
	head.WriteString("\r\n")
	return io.MultiReader(head, body), err
}

// bareGzip decodes a compressed body that is not in chunks after all; it returns nil for any
// other. Only the gzip stream itself says where such a body ends.
func bareGzip(header http.Header, in *bufio.Reader) (*gzip.Reader, error) {
	if header.Get("Content-Encoding") != "gzip" {
		return nil, nil
	}
	if bare, err := startsWith(in, gzipMagic); !bare {
		return nil, err
	}
	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	unzipped.Multistream(false)
	return unzipped, nil
}
