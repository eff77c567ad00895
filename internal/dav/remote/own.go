package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Peek returns up to length bytes of whatever is at path. It checks no version, so it is only for
// files that nobody else knows of.
func (rd *Reader) Peek(ctx context.Context, path string, off, length int64) ([]byte, error) {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return nil, err
	}
	req := newGet(path, target)
	req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+length-1))
	resp, err := rd.wire.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	if off > 0 && (resp.StatusCode != http.StatusPartialContent || !strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", off))) {
		return nil, fmt.Errorf("%v: %w: it sends no ranges", req, fault.ErrUnsupported)
	}
	got, err := io.ReadAll(io.LimitReader(resp.Body, length))
	if len(got) > 0 && errors.Is(err, io.ErrUnexpectedEOF) && off == 0 {
		err = nil // some servers promise all of a range that passes the file's end
	}
	return got, err
}

// HoldsOnlyContent reports whether a file has nothing on the server that another could not be given:
// no history, access list, or property other than our own with its mode.
func (rd *Reader) HoldsOnlyContent(ctx context.Context, path string) (bool, error) {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return false, err
	}
	req := transport.NewPropfind(path, target, transport.DepthSelf, "")
	req.SetXML(`<D:propfind xmlns:D="DAV:"><D:propname/></D:propfind>`)
	var named, more bool
	_, err = rd.wire.Multistatus(ctx, req, func(_ *transport.Response, e davxml.Entry) error {
		for p := range e.Properties() {
			ordinary := p.InDAV() && !slices.Contains([]string{"checked-in", "version-name", "version-history", "resource-id", "acl"}, p.Name())
			named, more = true, more || !ordinary && p.Space() != davxml.ApacheSpace && (Property{p.Space(), p.Name()}) != MetaProperty()
		}
		return nil
	})
	return err == nil && named && !more, err
}
