package davclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/davfs/davfs/internal/fs/davpath"
)

// maxCounted is the most that is downloaded to learn a length that the server will not tell.
const maxCounted = 1 << 30

// Stat describes a file or a folder.
func (c *Client) Stat(ctx context.Context, path string) (Resource, error) {
	r, err := retryValue(ctx, c, func() (Resource, error) { return c.statOnce(ctx, path) })
	if err != nil {
		return Resource{}, err
	}
	r.ETag, err = c.aliases.shown(ctx, path, r.ETag)
	return r, err
}

// statOnce makes one attempt, and gives the tag as the server has it.
func (c *Client) statOnce(ctx context.Context, path string) (Resource, error) {
	r, _, err := c.statWithClock(ctx, path)
	return r, err
}

// statWithClock also returns the server's time.
func (c *Client) statWithClock(ctx context.Context, path string) (r Resource, now time.Time, err error) {
	if err := c.ensureConnected(ctx); err != nil {
		return r, now, err
	}
	err = c.findSelf(ctx, path, c.resourceProperties(), func(resp *response, e entry) {
		r, now = e.resource(), resp.date()
	})
	if err != nil {
		return Resource{}, now, err
	}
	_, r.Name = davpath.Split(path)
	if r.Size == unknownSize {
		if err := c.measure(ctx, path, &r); err != nil {
			return Resource{}, now, err
		}
	}
	r.Unsettled = unsettled(&r, now)
	return r, now, nil
}

// resourceProperties names the properties of a Resource. Each costs the server time for every
// entry, so those that it cannot have are left out.
func (c *Client) resourceProperties() string {
	caps := c.caps.Load()
	names := "<D:resourcetype/><D:getcontentlength/><D:getlastmodified/><D:getetag/>"
	if caps.Properties {
		names += `<meta xmlns="` + Namespace + `"/>`
	}
	if caps.Executable {
		names += `<executable xmlns="` + apacheSpace + `"/>`
	}
	if caps.permissions {
		names += `<permissions xmlns="` + ownCloudSpace + `"/>`
	}
	if caps.isCollection {
		names += "<D:iscollection/>"
	}
	return names
}

// findSelf asks for properties of one resource, and calls visit with its entry.
func (c *Client) findSelf(ctx context.Context, path, properties string, visit func(*response, entry)) error {
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return nameless(err)
	}
	req := newPropfind(path, target, depthSelf, properties)
	var result error
	// Some servers add the members, in any order. Its own entry is the one with the shortest path.
	shortest := -1
	_, err = c.multistatus(ctx, req, func(resp *response, e entry) error {
		href, _ := cleanHref(e.href(), "")
		if shortest >= 0 && (href == "" && e.href() != "/" || len(href) >= shortest) {
			return nil
		}
		if shortest, result = len(href), nil; e.failed() {
			result = e.statusError(req.method, path)
		} else {
			visit(resp, e)
		}
		return nil
	})
	switch {
	case err != nil:
		return nameless(err)
	case shortest < 0:
		return fmt.Errorf("%v: %w", req, ErrNotFound)
	}
	return result
}

// nameless makes a failed lookup of a name that the server cannot have also mean "not found".
func nameless(err error) error {
	if errors.Is(err, ErrBadName) {
		return fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	return err
}

// unsettled allows for a clock that ticked between the server's look at the file and its reply.
func unsettled(r *Resource, now time.Time) bool {
	if r.ETag != "" || r.Dir || r.Placeholder {
		return false
	}
	return r.ModTime.IsZero() || now.Sub(r.ModTime).Abs() < 2*time.Second
}

// measure finds the length of a file whose entry gave none.
func (c *Client) measure(ctx context.Context, path string, r *Resource) error {
	bare := r.ETag == "" && r.ModTime.IsZero()
	if bare && c.caps.Load().lockNull {
		r.Size, r.Placeholder = 0, true
		return nil
	}
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return err
	}
	head, err := c.call(ctx, newRequest(http.MethodHead, path, target))
	switch {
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
	req := newRequest(http.MethodGet, path, target)
	req.priority = bulk
	resp, err := c.send(ctx, req)
	if err != nil {
		return err
	}
	defer resp.close()
	if r.Size = resp.ContentLength; r.Size >= 0 && r.Size <= maxSize {
		return nil
	}
	if r.Size, err = io.Copy(io.Discard, io.LimitReader(resp.Body, maxCounted+1)); r.Size > maxCounted {
		return fmt.Errorf("%v: %w: it gives no length for a file of more than 1 GiB", req, errBadReply)
	}
	return err
}

// Quota reads the RFC 4331 figures for a folder.
func (c *Client) Quota(ctx context.Context, path string) (Quota, error) {
	quota := Quota{Used: -1, Available: -1}
	err := c.Retry(ctx, func() error {
		return c.findSelf(ctx, path, "<D:quota-available-bytes/><D:quota-used-bytes/>", func(_ *response, e entry) {
			quota.Used = parseQuotaFigure(e.property(davSpace, "quota-used-bytes").text())
			quota.Available = parseQuotaFigure(e.property(davSpace, "quota-available-bytes").text())
		})
	})
	if quota == (Quota{}) {
		// Nothing used and nothing left is how some servers say that they do not know.
		quota = Quota{Used: -1, Available: -1}
	}
	return quota, err
}
