package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// maxCounted is the most that is downloaded to learn a length that the server will not tell.
const maxCounted = 1 << 30

// measure finds the length of a file whose entry gave none.
func (rd *Reader) measure(ctx context.Context, path string, r *Resource) error {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return err
	}
	head, err := rd.wire.Call(ctx, transport.NewRequest(http.MethodHead, path, target))
	switch bare := r.ETag == "" && r.ModTime.IsZero(); {
	case bare && errors.Is(err, fault.ErrNotFound):
		r.Size, r.Placeholder = 0, true
		return nil
	case fault.IsTransient(err) || errors.Is(err, fault.ErrNotFound):
		return err
	case err == nil && head.ContentLength > 0 && head.ContentLength <= davxml.MaxSize && head.Header.Get("Content-Encoding") == "":
		// A length of 0 is not believed: it is what many scripts answer to any HEAD.
		r.Size = head.ContentLength
		return nil
	}
	r.Size, _, err = rd.ContentLength(ctx, path)
	return err
}

// ContentLength returns the length of what a GET gives, and the reply, which is closed.
func (rd *Reader) ContentLength(ctx context.Context, path string) (int64, *transport.Response, error) {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return 0, nil, err
	}
	req := newGet(path, target)
	resp, err := rd.wire.Send(ctx, req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Close()
	if resp.ContentLength >= 0 && resp.ContentLength <= davxml.MaxSize && resp.Header.Get("Content-Encoding") == "" {
		return resp.ContentLength, resp, nil
	}
	body, err := resp.Decoded()
	if errors.Is(err, io.EOF) {
		return 0, resp, nil
	} else if err != nil {
		return 0, nil, err
	}
	size, err := io.Copy(io.Discard, io.LimitReader(body, maxCounted+1))
	if size > maxCounted {
		err = fmt.Errorf("%v: %w: it gives no length for a file of more than 1 GiB", req, fault.ErrBadReply)
	}
	return size, resp, err
}

// checkEmpty returns ErrChanged if a file that is listed as empty has content. Some servers list 0
// for what they have not scanned, and a save that was based on that would destroy it.
func (rd *Reader) checkEmpty(ctx context.Context, path string, version Resource) error {
	if known, applies := rd.versions.corrections.about(path, version); applies && known.size == 0 {
		return nil
	}
	return rd.remeasure(ctx, path, version, nil)
}

// remeasure takes the length of a version from its content. If that is not the length that the
// version has, it corrects later listings and returns ErrChanged; otherwise it returns otherwise.
func (rd *Reader) remeasure(ctx context.Context, path string, version Resource, otherwise error) error {
	size, resp, err := rd.ContentLength(ctx, path)
	if err != nil {
		return err
	}
	if size == 0 && version.Size == 0 {
		rd.versions.corrections.set(path, correction{listed: version.Version()})
		return otherwise
	}
	listed, err := rd.confirm(ctx, path, version)
	switch {
	case err != nil:
		return err
	case size == version.Size:
		return otherwise
	case transport.IsHTML(resp) && !isOf(resp, listed.ETag, listed.ModTime):
		return transport.LoginPage(resp.Asked())
	}
	if listed.ETag, err = rd.versions.aliases.shown(ctx, path, listed.ETag); err != nil {
		return err
	}
	rd.server.Saw(proof.TrueLengths, false)
	rd.log.Info("the server lists a file with the wrong length", "path", path, "listed", listed.Size, "content", size)
	rd.versions.corrections.set(path, correction{listed: listed.Version(), listedSize: listed.Size, size: size, version: version.Version()})
	return Changed(path)
}
