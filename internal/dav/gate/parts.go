package gate

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// PartsPrefix begins the name of each folder that holds the parts of an upload of ours.
const PartsPrefix = "davfs-"

// SendPart sends a request that changes nothing but one of those folders, which lie outside the mount.
func (gt *Gate) SendPart(ctx context.Context, req *transport.Request) error {
	if err := gt.requirePart(req); err != nil {
		return err
	}
	if req.Method == transport.MethodMove || req.Method == transport.MethodCopy {
		return fmt.Errorf("%v: parts become a file only by JoinParts", req)
	}
	_, err := gt.permit.Call(ctx, req)
	return err
}

func (gt *Gate) requirePart(req *transport.Request) error {
	if uploads := gt.server.Profile().Chunks.Uploads; uploads == "" || !strings.HasPrefix(req.Target, uploads+PartsPrefix) {
		return fmt.Errorf("%v: that is no part of an upload", req)
	}
	return nil
}

// CopyToPart has the server copy that version of a file to a part, whose escaped URL path is given.
func (gt *Gate) CopyToPart(ctx context.Context, path string, version remote.Resource, part string, patience time.Duration) error {
	source, err := gt.paths.Target(gt.server.Profile().Chunks.Files, path, false)
	req := transport.NewRequest(transport.MethodCopy, path, source)
	req.Header.Set("Destination", gt.wire.Origin()+part)
	req.Header.Set("Overwrite", "F")
	req.Patience = patience
	guard := GuardsFor(remote.Condition{Match: &version}, Guard{Path: path, Source: true})
	err = errors.Join(err, gt.requirePart(transport.NewRequest(req.Method, path, part)))
	for _, g := range guard {
		err = cmp.Or(err, gt.setGuard(ctx, req, &ifHeader{}, g, nil, ""))
	}
	if err != nil {
		return err
	}
	if _, err = gt.permit.Call(ctx, req); err != nil {
		return err
	}
	// Nothing shows that the server checks this request's condition.
	return gt.checkAll(ctx, guard)
}

// TrialName returns a new path in folder, for a file or folder of our own.
func TrialName(folder string) string {
	return davpath.Join(folder, trialPrefix+strings.ToLower(rand.Text()[:12]))
}

// JoinParts sends the MOVE that makes the file at req.Path out of its parts, if cond holds. Nothing
// shows that the server checks this request's conditions, so it looks first.
func (gt *Gate) JoinParts(ctx context.Context, req *transport.Request, cond remote.Condition) error {
	root := gt.server.Profile().Chunks.Files
	to, err := gt.paths.Target(root, req.Path, false)
	gt.setDestination(req, to, false, nil)
	h := ifHeader{destination: gt.wire.Origin() + to}
	err = errors.Join(err, gt.requirePart(req), gt.addLocks(&h, root, req.Path, false, true, cond.Locks))
	guards := GuardsFor(cond, Guard{Path: req.Path, Destination: true})
	for _, g := range guards {
		err = cmp.Or(err, gt.setGuard(ctx, req, &h, g, nil, ""))
	}
	if err == nil {
		err = gt.checkAll(ctx, guards)
	}
	if err != nil {
		return fault.Unsent(err)
	}
	h.applyTo(req, proof.TokenTagged)
	req.Perishable = true
	_, err = gt.permit.Call(ctx, req)
	return err
}
