package transport

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	maxErrorBody     = 64 << 10
	maxFailedMembers = 10_000
)

// refusal turns a reply that is not a success into an error.
func (c *Conn) refusal(req *Request, resp *Response) error {
	status := &fault.StatusError{Method: req.Method, Path: req.Path, Code: resp.StatusCode}
	if resp.StatusCode == http.StatusFailedDependency {
		if multi, ok := errors.AsType[*fault.MultiError](c.FailedMembers(req, resp)); ok {
			return multi
		}
		return status
	}
	if body, err := resp.Decoded(); err == nil {
		// The status stands even if its explanation is cut short.
		text, _ := io.ReadAll(io.LimitReader(body, maxErrorBody))
		davxml.Explain(status, text, resp.Header.Get("Content-Type"))
	}
	if resp.StatusCode == http.StatusUnauthorized {
		status.Message = "check the user name and password"
	}
	return status
}

// FailedMembers reads the multistatus reply to a change, and returns nil if nothing in it failed.
func (c *Conn) FailedMembers(req *Request, resp *Response) error {
	var multi fault.MultiError
	err := readMultistatus(resp, func(e davxml.Entry) error {
		for href := range e.Children() {
			if !href.Is("href") || len(multi.Members) == maxFailedMembers {
				continue
			}
			path, ok := c.hooks.PathOf(href.Text())
			if !ok {
				path = req.Path
			}
			multi.Members = append(multi.Members, e.Failures(req.Method, path)...)
		}
		if len(multi.Members) >= maxFailedMembers {
			return davxml.ErrEnough
		}
		return nil
	})
	if len(multi.Members) > 0 {
		return &multi
	}
	return err
}

func retryAfter(resp *Response) time.Duration {
	value := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at := davxml.ParseDate(value); !at.IsZero() {
		return max(0, at.Sub(resp.Date()))
	}
	return 0
}
