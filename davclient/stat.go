package davclient

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Stat describes a file or a folder.
func (c *Client) Stat(ctx context.Context, path string) (Resource, error) {
	return retryValue(ctx, c, func() (Resource, error) { return c.observe(ctx, path) })
}

// observe is one attempt at Stat.
func (c *Client) observe(ctx context.Context, path string) (Resource, error) {
	for again := false; ; again = true {
		r, err := c.statOnce(ctx, path)
		if err == nil {
			err = c.correct(ctx, path, &r)
		}
		if err != nil {
			return Resource{}, err
		}
		if r.Size > 0 || r.Dir || r.Placeholder || again {
			return r, nil
		}
		switch err := c.checkEmpty(ctx, path, r); {
		case IsTransient(err):
			return Resource{}, err
		case !errors.Is(err, ErrChanged):
			return r, nil // a file that cannot be read can still be described
		}
	}
}

// longestLag is how long a server may go on denying a change that it has made.
const longestLag = 2 * time.Second

// awaitResult repeats a look while it finds a change missing that the server has reported as made.
// prompt means that the first look found it.
func (c *Client) awaitResult(ctx context.Context, look func() (there bool, err error)) (there, prompt bool, err error) {
	deadline := time.Now().Add(longestLag)
	for pause := time.Duration(0); ; pause = max(2*pause, firstBackoff) {
		if err := c.sleep(ctx, min(pause, time.Until(deadline)), nil); err != nil {
			return false, false, err
		}
		there, err := retryValue(ctx, c, look)
		if there || err != nil || time.Now().After(deadline) {
			return there, there && pause == 0, err
		}
	}
}

// lookUp is statOnce, but gives nil for a name that is free.
func (c *Client) lookUp(ctx context.Context, path string) (*Resource, error) {
	r, err := c.statOnce(ctx, path)
	if errors.Is(err, ErrNotFound) || err == nil && r.Placeholder {
		return nil, nil //nolint:nilnil // absence is an answer
	}
	if err != nil {
		return nil, err
	}
	return &r, nil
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
	var blank bool
	err = c.findSelf(ctx, path, c.resourceProperties(), func(resp *response, e entry) {
		r, now, blank = e.resource(), resp.date(), e.blank()
	})
	if err == nil && blank && path != "" {
		err = fmt.Errorf("%s: %w", describe(methodPropfind, path), ErrNotFound)
	}
	if err != nil {
		return Resource{}, now, err
	}
	_, r.Name = davpath.Split(path)
	if r.Size == unknownSize {
		if err := c.measure(ctx, path, &r); err != nil {
			return Resource{}, now, err
		}
	}
	c.markYoung(&r, now)
	return r, now, nil
}

// resourceProperties names the properties of a Resource. Each costs the server time for every
// entry, so those that it cannot have are left out.
func (c *Client) resourceProperties() string {
	caps := c.caps.Load()
	names := "<D:resourcetype/><D:getcontentlength/><D:getlastmodified/><D:getetag/>" + `<meta xmlns="` + Namespace + `"/>`
	if caps.Executable {
		names += `<executable xmlns="` + apacheSpace + `"/>`
	}
	if caps.ownCloud {
		names += `<permissions xmlns="` + ownCloudSpace + `"/><id xmlns="` + ownCloudSpace + `"/>`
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
