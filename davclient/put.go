package davclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"
)

const (
	// expectFrom is the size from which a round trip is worth an early refusal.
	expectFrom = 16 << 20
	// slowestStoring is the rate, in bytes a second, at which a server is assumed to digest an
	// upload after its last byte.
	slowestStoring = 2 << 20
	// earliestModTime is the last Unix time that Nextcloud refuses, after storing the content.
	earliestModTime = 24 * 60 * 60
)

// Upload is content to send.
type Upload struct {
	Body io.ReaderAt
	Size int64
	// ModTime is given to the file if the server allows that. It may be zero.
	ModTime time.Time
	// ID names this very content across retries and restarts, so that a chunked upload can
	// resume. It may be empty.
	ID string
	// Progress, if not nil, is told how much has been sent. It may go back, and must not block.
	Progress func(sent int64)
	// Tagged, if not nil, is told the ETag in the reply to a Put, if it has one. Not every server's is right.
	Tagged func(etag string)
}

func (u *Upload) check() error {
	if u.Size < 0 || (u.Size > 0 && u.Body == nil) {
		return errors.New("an upload needs a body, and a size that is not negative")
	}
	return nil
}

// Put stores a whole file. With an empty Condition it replaces whatever is there.
func (c *Client) Put(ctx context.Context, path string, upload Upload, cond Condition) error {
	if err := upload.check(); err != nil {
		return err
	}
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return err
	}
	if upload.Size == 0 && c.caps.Load().emptyPutCrashes {
		return fmt.Errorf("%s: %w: it cannot store an empty file", describe(http.MethodPut, path), ErrUnsupported)
	}
	put := func(cond Condition) error {
		if caps := c.caps.Load(); caps.ChunkedUploads && upload.Size > caps.chunks.size {
			return c.putInChunks(ctx, path, upload, cond)
		}
		return c.sendContent(ctx, path, cond, func() *request {
			req := c.newUpload(http.MethodPut, path, target, upload)
			setModTime(req, upload.ModTime)
			return req
		})
	}
	err = put(cond)
	if cond.Absent && errors.Is(err, ErrPrecondition) && slices.ContainsFunc(cond.Locks, func(l Lock) bool { return l.Path == path }) {
		// On most servers, locking a new name makes an empty file.
		if made, statErr := c.Stat(ctx, path); statErr == nil && !made.Dir && made.Size == 0 {
			err = put(Condition{Match: &made, Locks: cond.Locks})
		}
	}
	return c.blameParent(ctx, path, err)
}

// Patch overwrites or extends a file from off, which must not lie past its end. It is not atomic.
// Unless the server has PartialUpdates it returns ErrUnsupported and sends nothing.
func (c *Client) Patch(ctx context.Context, path string, off int64, upload Upload, cond Condition) error {
	if err := upload.check(); err != nil {
		return err
	}
	if off < 0 {
		return errors.New("a patch's offset must not be negative")
	}
	target, err := c.locate(ctx, path, false)
	if err != nil {
		return err
	}
	caps := c.caps.Load()
	if !caps.PartialUpdates {
		return fmt.Errorf("partial update of %q: %w", "/"+path, ErrUnsupported)
	}
	if upload.Size == 0 {
		return nil
	}
	span := fmt.Sprintf("%d-%d", off, off+upload.Size-1)
	err = c.sendContent(ctx, path, cond, func() *request {
		req := c.newUpload(http.MethodPut, path, target, upload)
		if caps.patchMethod {
			req.method = http.MethodPatch
			req.header.Set("Content-Type", "application/x-sabredav-partialupdate")
			req.header.Set("X-Update-Range", "bytes="+span)
		} else {
			req.header.Set("Content-Range", "bytes "+span+"/*")
		}
		return req
	})
	if errors.Is(err, ErrUnsupported) || errors.Is(err, ErrBadName) {
		c.learn(func(caps *Capabilities) { caps.PartialUpdates = false })
		return meaning(err, ErrUnsupported)
	}
	return err
}

func (c *Client) newUpload(method, path, target string, upload Upload) *request {
	req := newRequest(method, path, target)
	req.body, req.size, req.progress, req.tagged = upload.Body, upload.Size, upload.Progress, upload.Tagged
	req.patience = c.storingPatience(upload.Size)
	req.header.Set("Content-Type", "application/octet-stream")
	if upload.Size >= bulkSize {
		req.priority = bulk
	}
	return req
}

func (c *Client) storingPatience(size int64) time.Duration {
	return 2*c.timeout + time.Duration(size/slowestStoring)*time.Second
}

func setModTime(req *request, modTime time.Time) {
	if modTime.Unix() > earliestModTime {
		req.header.Set("X-OC-Mtime", strconv.FormatInt(modTime.Unix(), 10))
	}
}

func (c *Client) sendContent(ctx context.Context, path string, cond Condition, build func() *request) error {
	return c.withMatchForm(ctx, path, cond.Match, func(form matchForm) error {
		req := build()
		var h ifHeader
		if err := c.setCondition(ctx, req, &h, false, cond, form); err != nil {
			return err
		}
		h.applyTo(req)
		err := c.callExpecting(ctx, req)
		if statusCode(err) == http.StatusMethodNotAllowed && req.size > 0 && c.caps.Load().failedWriteIs405 {
			return meaning(err, ErrStorage)
		}
		return err
	})
}

// callExpecting lets the server refuse a large body before it is sent, if the server can.
func (c *Client) callExpecting(ctx context.Context, req *request) error {
	if req.size >= expectFrom && !c.caps.Load().noExpect {
		req.header.Set("Expect", "100-continue")
		resp, err := c.callUpload(ctx, req)
		refused := statusCode(err) == http.StatusExpectationFailed
		if refused || (err == nil && !resp.x.sawContinue()) {
			c.learn(func(caps *Capabilities) { caps.noExpect = true })
		}
		if !refused {
			return err
		}
		req.header.Del("Expect")
	}
	_, err := c.callUpload(ctx, req)
	return err
}

func (c *Client) callUpload(ctx context.Context, req *request) (*response, error) {
	resp, err := c.call(ctx, req)
	if err == nil && req.tagged != nil && resp.etag() != "" {
		req.tagged(resp.etag())
	}
	return resp, err
}
