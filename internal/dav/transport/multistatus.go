package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
)

// The values of the Depth header.
const (
	DepthSelf    = "0"
	DepthMembers = "1"
	DepthTree    = "infinity"
)

// NewPropfind returns a request for properties, which are given as XML elements.
func NewPropfind(path, target, depth, properties string) *Request {
	req := NewRequest(MethodPropfind, path, target)
	req.SetXML(`<D:propfind xmlns:D="DAV:"><D:prop>` + properties + `</D:prop></D:propfind>`)
	req.Header.Set("Depth", depth)
	req.Header.Set("Accept-Encoding", "gzip")
	// This sends nothing, but lets net/http repeat the request if an idle connection had died.
	req.Header["Idempotency-Key"] = nil
	return req
}

// Multistatus sends req and calls visit for each entry. The reply that it returns is closed.
func (c *Conn) Multistatus(ctx context.Context, req *Request, visit func(*Response, davxml.Entry) error) (*Response, error) {
	resp, err := c.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	if err = readMultistatus(resp, func(e davxml.Entry) error { return visit(resp, e) }); err == nil {
		if !resp.Redirected {
			c.hooks.Listed(resp.Header)
		}
		resp.Close()
		return resp, nil
	}
	_ = resp.Body.Close()
	switch {
	case !errors.Is(err, fault.ErrBadReply):
		return nil, err
	case resp.StatusCode != http.StatusMultiStatus && IsHTML(resp):
		return nil, LoginPage(req)
	case resp.StatusCode != http.StatusMultiStatus:
		return nil, fmt.Errorf("%v: %w: the answer is not a listing; check the URL", req, fault.ErrNotDAV)
	case errors.Is(err, davxml.ErrAbandoned):
		return nil, &fault.StatusError{Method: req.Method, Path: req.Path, Code: http.StatusInternalServerError, Message: "the listing is incomplete"}
	case errors.Is(err, davxml.ErrCutShort) && resp.ContentLength < 0 && resp.Response.Close:
		// With no length and no chunks, a broken connection looks like the end of the body.
		return nil, &fault.BrokenError{Cause: fmt.Errorf("%v: %w", req, err)}
	}
	return nil, fmt.Errorf("%v: %w", req, err)
}

func readMultistatus(resp *Response, visit func(davxml.Entry) error) error {
	body, err := resp.Decoded()
	if err != nil {
		return err
	}
	root, err := davxml.Parse(body, resp.Header.Get("Content-Type"), func(child davxml.Element) error {
		if !child.Is("response") {
			return nil
		}
		return visit(davxml.Entry{Element: child})
	})
	// A decompressor stops at the end of its stream, short of the end of the body.
	if err == nil && resp.Header.Get("Content-Encoding") != "" {
		if _, restErr := io.CopyN(io.Discard, resp.Body, maxDrain); restErr != nil && restErr != io.EOF { //nolint:errorlint // A wrapped EOF is a broken connection.
			err = davxml.ErrUnfinished
		}
	}
	if errors.Is(err, davxml.ErrUnfinished) {
		err, resp.Unfinished = nil, true
	}
	if err == nil && root != "multistatus" {
		return davxml.Bad("it is not a multistatus")
	}
	return err
}
