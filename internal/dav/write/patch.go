package write

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Patch overwrites or extends a file from off, which must not lie past its end. It is not atomic.
// Unless the server has PartialUpdates it returns ErrUnsupported and sends nothing. If it cannot be
// shown to have PatchesInPlace, the file is downloaded and sent whole.
func (w *Writer) Patch(ctx context.Context, path string, off int64, upload Upload, cond remote.Condition) error {
	if err := upload.check(); err != nil {
		return err
	}
	if off < 0 {
		return errors.New("a patch's offset must not be negative")
	}
	target, err := w.read.Locate(ctx, path, false)
	if err != nil {
		return err
	}
	s := &save{Writer: w, path: path, target: target, upload: upload, cond: cond}
	switch {
	case !w.server.Profile().PartialUpdates:
		return fmt.Errorf("partial update of %q: %w", "/"+path, fault.ErrUnsupported)
	case upload.Size == 0:
		return nil
	}
	folder, _ := davpath.Split(path)
	if w.TryPatching(ctx, folder, s.locksAbove()); !w.server.Profile().PatchesInPlace {
		return s.patchWhole(ctx, off)
	}
	return s.patch(ctx, off, false)
}

// patch with mustExist keeps a server from making the file anew, with a hole before the range.
func (s *save) patch(ctx context.Context, off int64, mustExist bool) error {
	span := fmt.Sprintf("%d-%d", off, off+s.upload.Size-1)
	ch := s.change(func(req *transport.Request, _ proof.Forms) {
		if mustExist {
			req.Header.Set("If-Match", "*")
		}
		if s.server.Profile().PatchMethod {
			req.Method = http.MethodPatch
			req.Header.Set("Content-Type", "application/x-sabredav-partialupdate")
			req.Header.Set("X-Update-Range", "bytes="+span)
		} else {
			req.Header.Set("Content-Range", "bytes "+span+"/*")
		}
	})
	ch.Cheap = false // what it would show is not about a whole save
	err := s.gate.Apply(ctx, ch)
	s.versions.Forget(s.path)
	if errors.Is(err, fault.ErrUnsupported) || errors.Is(err, fault.ErrBadName) {
		s.server.Saw(proof.PatchesInPlace, false)
		return fault.Mean(err, fault.ErrUnsupported)
	}
	return err
}

func (s *save) patchWhole(ctx context.Context, off int64) error {
	if s.cond.Match == nil {
		base, err := s.read.Stat(ctx, s.path)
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
	if err := s.read.Get(ctx, s.path, base, 0, base.Size, whole); errors.Is(err, fault.ErrChanged) {
		return fmt.Errorf("%w: %w", fault.ErrPrecondition, err)
	} else if err != nil {
		return err
	}
	if _, err := io.Copy(io.NewOffsetWriter(whole, off), io.NewSectionReader(s.upload.Body, 0, s.upload.Size)); err != nil {
		return err
	}
	s.upload = Upload{Body: whole, Size: max(base.Size, off+s.upload.Size), Tagged: s.upload.Tagged}
	return s.store(ctx)
}
