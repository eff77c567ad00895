package davclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
)

// maxCounted is the most that is downloaded to learn a length that the server will not tell.
const maxCounted = 1 << 30

// measure finds the length of a file whose entry gave none.
func (c *Client) measure(ctx context.Context, path string, r *Resource) error {
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return err
	}
	head, err := c.call(ctx, newRequest(http.MethodHead, path, target))
	switch bare := r.ETag == "" && r.ModTime.IsZero(); {
	case bare && errors.Is(err, ErrNotFound):
		r.Size, r.Placeholder = 0, true
		return nil
	case IsTransient(err) || errors.Is(err, ErrNotFound):
		return err
	case err == nil && head.ContentLength > 0 && head.ContentLength <= maxSize && head.Header.Get("Content-Encoding") == "":
		// A length of 0 is not believed: it is what many scripts answer to any HEAD.
		r.Size = head.ContentLength
		return nil
	}
	r.Size, _, err = c.contentLength(ctx, path)
	return err
}

// contentLength returns the length of what a GET gives, and the reply, which is closed.
func (c *Client) contentLength(ctx context.Context, path string) (int64, *response, error) {
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return 0, nil, err
	}
	req := newGet(path, target)
	resp, err := c.send(ctx, req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.close()
	if resp.ContentLength >= 0 && resp.ContentLength <= maxSize && resp.Header.Get("Content-Encoding") == "" {
		return resp.ContentLength, resp, nil
	}
	body, err := resp.decoded()
	if errors.Is(err, io.EOF) {
		return 0, resp, nil
	} else if err != nil {
		return 0, nil, err
	}
	size, err := io.Copy(io.Discard, io.LimitReader(body, maxCounted+1))
	if size > maxCounted {
		err = fmt.Errorf("%v: %w: it gives no length for a file of more than 1 GiB", req, errBadReply)
	}
	return size, resp, err
}

// checkEmpty returns ErrChanged if a file that is listed as empty has content. Some servers list 0
// for what they have not scanned, and a save that was based on that would destroy it.
func (c *Client) checkEmpty(ctx context.Context, path string, version Resource) error {
	if known, applies := c.corrections.about(path, version); applies && known.size == 0 {
		return nil
	}
	return c.remeasure(ctx, path, version, nil)
}

// remeasure takes the length of a version from its content. If that is not the length that the
// version has, it corrects later listings and returns ErrChanged; otherwise it returns otherwise.
func (c *Client) remeasure(ctx context.Context, path string, version Resource, otherwise error) error {
	size, resp, err := c.contentLength(ctx, path)
	if err != nil {
		return err
	}
	if size == 0 && version.Size == 0 {
		c.corrections.set(path, correction{listed: version.Version()})
		return otherwise
	}
	listed, err := c.confirm(ctx, path, version)
	switch {
	case err != nil:
		return err
	case size == version.Size:
		return otherwise
	case isHTML(resp) && !resp.isOf(listed.ETag, listed.ModTime):
		return loginPage(resp.x.req)
	}
	if listed.ETag, err = c.aliases.shown(ctx, path, listed.ETag); err != nil {
		return err
	}
	c.saw(trueLengths, false)
	c.log.Info("the server lists a file with the wrong length", "path", path, "listed", listed.Size, "content", size)
	c.corrections.set(path, correction{listed: listed.Version(), listedSize: listed.Size, size: size, version: version.Version()})
	return changed(path)
}
