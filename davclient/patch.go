package davclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
)

// Patch overwrites or extends a file from off, which must not lie past its end. It is not atomic.
// Unless the server has PartialUpdates it returns ErrUnsupported and sends nothing. Until it also
// has PatchesInPlace, the file is downloaded and sent whole.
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
	s := &save{c, path, target, upload, cond}
	switch caps := c.caps.Load(); {
	case !caps.PartialUpdates:
		return fmt.Errorf("partial update of %q: %w", "/"+path, ErrUnsupported)
	case upload.Size == 0:
		return nil
	case !caps.PatchesInPlace:
		return s.patchWhole(ctx, off)
	}
	return s.patch(ctx, off)
}

func (s *save) patch(ctx context.Context, off int64) error {
	span := fmt.Sprintf("%d-%d", off, off+s.upload.Size-1)
	ch := s.change(ctx, func(forms) *request {
		req := s.newUpload(s.path, s.target, s.upload)
		if s.caps.Load().patchMethod {
			req.method = http.MethodPatch
			req.header.Set("Content-Type", "application/x-sabredav-partialupdate")
			req.header.Set("X-Update-Range", "bytes="+span)
		} else {
			req.header.Set("Content-Range", "bytes "+span+"/*")
		}
		return req
	})
	ch.cheap = false // what it would show is not about a whole save
	err := s.apply(ctx, ch)
	s.corrections.forget(s.path)
	if errors.Is(err, ErrUnsupported) || errors.Is(err, ErrBadName) {
		s.saw(patchesInPlace, false)
		return meaning(err, ErrUnsupported)
	}
	return err
}

func (s *save) patchWhole(ctx context.Context, off int64) error {
	if s.cond.Match == nil {
		base, err := s.Stat(ctx, s.path)
		if err != nil {
			return err
		}
		s.cond.Match = &base
	}
	whole, err := os.CreateTemp("", "davclient-")
	if err != nil {
		return err
	}
	defer whole.Close()
	_ = os.Remove(whole.Name())
	base := *s.cond.Match
	if err := s.Get(ctx, s.path, base, 0, base.Size, whole); errors.Is(err, ErrChanged) {
		return fmt.Errorf("%w: %w", ErrPrecondition, err)
	} else if err != nil {
		return err
	}
	if _, err := io.Copy(io.NewOffsetWriter(whole, off), io.NewSectionReader(s.upload.Body, 0, s.upload.Size)); err != nil {
		return err
	}
	s.upload = Upload{Body: whole, Size: max(base.Size, off+s.upload.Size), Tagged: s.upload.Tagged}
	return s.store(ctx)
}
