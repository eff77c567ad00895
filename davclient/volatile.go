package davclient

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// tagEvent is a kind of request that changes no content, but on some servers the ETag.
type tagEvent int

const (
	lockEvent tagEvent = iota
	unlockEvent
	propertyEvent
	tagEvents
)

const (
	// maxCompared is the largest file that is read to show that its content stayed the same.
	maxCompared = 1 << 20
	// dateResolution is how old a date must be for any later write to get a different one.
	dateResolution = 2 * time.Second
)

// witness is what a file looked like, in enough detail to notice any write since.
type witness struct {
	Resource
	compared bool // the date is too recent to tell, so digest does
	digest   [sha256.Size]byte
}

// keepingTag runs request, and hides a change of tag that it causes. It looks before and after
// until the server has been seen to leave tags alone.
func (c *Client) keepingTag(ctx context.Context, event tagEvent, path string, dir bool, request func() error) error {
	if dir || c.caps.Load().tagChanges[event] == seenFalse {
		return request()
	}
	before, err := c.witness(ctx, path)
	if IsTransient(err) {
		return err
	}
	if err != nil || before.Dir || before.Placeholder {
		return request()
	}
	if before.ETag == "" {
		c.noteTagChange(event, seenFalse)
		return request()
	}
	release, err := c.aliases.hold(ctx, path)
	if err != nil {
		return err
	}
	defer release()
	result := request()
	if result != nil && !IsTransient(result) {
		return result
	}
	compare := func() error {
		after, err := c.statOnce(ctx, path)
		switch {
		case err != nil:
			return err
		case after.ETag == before.ETag:
			if result == nil {
				c.noteTagChange(event, seenFalse)
			}
			return nil
		case after.ETag == "" || after.Size != before.Size || !after.ModTime.Equal(before.ModTime):
			return nil
		case before.compared:
			if digest, err := c.digest(ctx, path, after); err != nil || digest != before.digest {
				return err
			}
		}
		c.aliases.add(path, before.ETag, after.ETag)
		c.noteTagChange(event, seenTrue)
		return nil
	}
	// Without an alias the file only looks changed, so failing here is no failure of the request.
	// A later look proves less, since a write can be given the old date, unless we hold the lock.
	if result == nil && (before.compared || event == lockEvent) {
		_ = c.Retry(ctx, compare)
	} else {
		_ = compare()
	}
	return result
}

func (c *Client) noteTagChange(event tagEvent, seen evidence) {
	c.learn(func(caps *Capabilities) {
		caps.tagChanges[event] = max(caps.tagChanges[event], seen)
		caps.VolatileETags = caps.VolatileETags || seen == seenTrue
	})
}

// witness looks at a file. Another client's write of the same size in the same second would alter
// only the tag, so a recent file is read if it is small, and left to age if it is not.
func (c *Client) witness(ctx context.Context, path string) (witness, error) {
	for waited := false; ; waited = true {
		r, now, err := c.statWithClock(ctx, path)
		if err != nil {
			return witness{}, err
		}
		w := witness{Resource: r}
		age := now.Sub(r.ModTime)
		switch {
		case r.ETag == "" || r.Size == 0 || (age.Abs() >= dateResolution && !r.ModTime.IsZero()):
			return w, nil
		case r.Size <= maxCompared:
			w.compared = true
			w.digest, err = c.digest(ctx, path, r)
			return w, err
		case waited || r.ModTime.IsZero():
			return w, errors.New("a write could go unnoticed")
		}
		if err := c.sleep(ctx, dateResolution-age, nil); err != nil {
			return w, err
		}
	}
}

// digest hashes the content that the server tags as it does version.
func (c *Client) digest(ctx context.Context, path string, version Resource) (sum [sha256.Size]byte, err error) {
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return sum, err
	}
	req := newRequest(http.MethodGet, path, target)
	resp, err := c.send(ctx, req)
	if err != nil {
		return sum, err
	}
	hash := sha256.New()
	_, err = io.Copy(hash, io.LimitReader(resp.Body, maxCompared+1))
	resp.close()
	if err == nil && resp.etag() != version.ETag {
		var now Resource
		if now, err = c.statOnce(ctx, path); err == nil && now.ETag != version.ETag {
			err = fmt.Errorf("%v: %w", req, ErrChanged)
		}
	}
	return [sha256.Size]byte(hash.Sum(nil)), err
}
