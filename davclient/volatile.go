package davclient

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"
)

// keepingTag runs a request that changes no content but on some servers the ETag, and hides that
// change. It looks before and after until the server has been seen to leave tags alone.
func (c *Client) keepingTag(ctx context.Context, keeps claim, path string, dir bool, request func() error) error {
	if dir || c.proved(keeps) {
		return request()
	}
	before, err := c.snapshot(ctx, path, keeps == propertiesKeepTag)
	if IsTransient(err) {
		return unsentError{err}
	}
	if err != nil || before.Dir || before.Placeholder {
		return request()
	}
	if before.ETag == "" {
		c.saw(keeps, true)
		return request()
	}
	release, err := c.aliases.hold(ctx, path)
	if err != nil {
		return err
	}
	defer release()
	result := request()
	// A success whose result is missing has still been acted on.
	if result != nil && !IsTransient(result) && statusCode(result) != http.StatusOK {
		return result
	}
	compare := func() error {
		after, err := c.statOnce(ctx, path)
		switch {
		case err != nil:
			return err
		case after.ETag == before.ETag:
			if result == nil {
				c.saw(keeps, true)
			}
			return nil
		case after.ETag == "" || after.Size != before.Size:
			return nil
		case before.witness != nil:
			if same, err := c.readAsListed(ctx, path, after, before.witness); !same {
				return err
			}
		case !after.ModTime.Equal(before.ModTime) && after.Size > 0:
			return nil
		}
		c.aliases.add(path, before.ETag, after.ETag)
		c.saw(keeps, false)
		return nil
	}
	// Without an alias the file only looks changed, so failing here is no failure of the request.
	// A later look proves less, since a write can be given the old date, unless we hold the lock.
	if result == nil && (before.witness != nil || keeps == lockKeepsTag) {
		_ = c.Retry(ctx, compare)
	} else {
		_ = compare()
	}
	return result
}

// snapshot looks at a file in enough detail to notice any write since. One of the same size in the
// same second would alter only the tag, so a recent file is read if it is small, and left to age if
// it is not. If the request may renew the date, as on Subversion, any small file is read.
func (c *Client) snapshot(ctx context.Context, path string, mayRenewDate bool) (Resource, error) {
	for waited := false; ; waited = true {
		r, now, err := c.statWithClock(ctx, path)
		r.witness = nil
		age := now.Sub(r.ModTime)
		old := age.Abs() >= dateResolution && !r.ModTime.IsZero()
		switch small := r.Size <= maxCompared; {
		case err != nil, r.ETag == "", r.Size == 0, old && (!small || !mayRenewDate):
			return r, err
		case small:
			r.witness = &witness{size: r.Size, settles: time.Now().Add(time.Hour)}
			same, err := c.readAsListed(ctx, path, r, r.witness)
			if err == nil && !same {
				err = changed(path)
			}
			return r, err
		case waited || r.ModTime.IsZero():
			return r, errors.New("a write could go unnoticed")
		}
		if err := c.sleep(ctx, dateResolution-age, nil); err != nil {
			return r, err
		}
	}
}

// readAsListed shows a witness the content that the server tags as it does listed, and reports
// whether the witness agrees. Unlike a download it does not wait for the file's alias.
func (c *Client) readAsListed(ctx context.Context, path string, listed Resource, w *witness) (bool, error) {
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return false, err
	}
	resp, err := c.send(ctx, newGet(path, target))
	if err != nil {
		return false, err
	}
	n, err := io.Copy(w.from(0), io.LimitReader(resp.Body, maxCompared+1))
	resp.close()
	if errors.Is(err, ErrChanged) {
		return false, nil
	}
	if err == nil && resp.etag() != listed.ETag {
		var now Resource
		now, err = c.statOnce(ctx, path)
		return err == nil && now.ETag == listed.ETag && n == listed.Size, err
	}
	return err == nil && n == listed.Size, err
}
