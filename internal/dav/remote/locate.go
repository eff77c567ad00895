package remote

import (
	"cmp"
	"context"
	"net/http"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// vetPath rules out, by requests that change nothing, that the server takes path for a shorter one.
// Any other confusion is harmless, since a look and a change are then confused alike.
func (rd *Reader) vetPath(ctx context.Context, path string) error {
	for _, h := range naming.OdditiesIn(path) {
		decoy := h.Decoy()
		if decoy == "" || rd.server.Verdict(naming.Addressed.Behaviour(h)) != proof.Unknown {
			continue
		}
		target, err := rd.paths.Target(rd.server.Profile().Root, decoy, false)
		if err != nil {
			return err
		}
		found := false
		_, err = rd.wire.Multistatus(transport.ExpectingAbsence(ctx), transport.NewPropfind(path, target, transport.DepthSelf, "<D:resourcetype/><D:iscollection/>"), func(_ *transport.Response, e davxml.Entry) error {
			found = found || !e.Failed() && !e.Blank()
			return nil
		})
		answered := err == nil || fault.Refusal(err) != nil && !fault.IsTransient(err) && fault.Code(err) != http.StatusUnauthorized
		if !answered {
			return fault.Unsent(err)
		}
		rd.server.Saw(naming.Addressed.Behaviour(h), !found)
	}
	return rd.paths.RefuseMisread(naming.Addressed, path)
}

// Locate connects if that is still to be done, and returns the escaped URL path for path, once it
// is ruled out that the server takes that for another.
func (rd *Reader) Locate(ctx context.Context, path string, dir bool) (string, error) {
	if err := rd.ensureConnected(ctx); err != nil {
		return "", err
	}
	target, err := rd.paths.Target(rd.server.Profile().Root, path, dir)
	if err != nil {
		return "", err
	}
	return target, rd.vetPath(ctx, path)
}

// LocateNew is locate for a name that may be about to be made.
func (rd *Reader) LocateNew(ctx context.Context, path string, dir bool) (string, error) {
	target, err := rd.Locate(ctx, path, dir)
	return target, cmp.Or(err, rd.paths.RefuseMisread(naming.Arrives, path))
}
