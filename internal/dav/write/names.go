package write

import (
	"context"
	"fmt"
	"net/http"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// treePatience is how many Timeouts more a server may take over a copy or a whole tree, as long as
// it answers other requests.
const treePatience = 9

// Mkcol makes a folder. It returns ErrExists if the server says that the name is taken.
func (w *Writer) Mkcol(ctx context.Context, path string, locks []remote.Lock) error {
	target, err := w.read.LocateNew(ctx, path, true)
	if err != nil {
		return err
	}
	// What is found under another name afterwards is ours only if there was nothing before.
	if len(w.paths.Unproved(naming.Arrives, path)) > 0 {
		if there, err := w.read.LookUp(ctx, path); err != nil {
			return fault.Unsent(err)
		} else if there != nil {
			return fmt.Errorf("%s: %w", fault.Describe(transport.MethodMkcol, path), fault.ErrExists)
		}
	}
	err = w.gate.Apply(ctx, gate.Change{
		Method: transport.MethodMkcol, Path: path, Dir: true, Locks: locks,
		Build: func(proof.Forms) *transport.Request { return transport.NewRequest(transport.MethodMkcol, path, target) },
	})
	switch fault.Code(err) {
	case http.StatusMethodNotAllowed:
		return fault.Mean(err, fault.ErrExists)
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusNotAcceptable, http.StatusConflict, http.StatusLocked:
		// Each of these is some server's word for it.
		if there, _ := w.read.LookUp(ctx, path); there != nil {
			return fault.Mean(err, fault.ErrExists)
		}
	}
	if err != nil {
		return w.read.BlameParent(ctx, path, err)
	}
	var made *remote.Resource
	err = w.checkResult(ctx, proof.MakesFolders, fault.Describe(transport.MethodMkcol, path), func() (there bool, err error) {
		made, err = w.read.LookUp(ctx, path)
		return made != nil, err
	})
	if err != nil {
		return err
	}
	if made != nil && !made.Dir {
		w.server.Saw(proof.MakesFolders, false)
		return fmt.Errorf("%s: %w", fault.Describe(transport.MethodMkcol, path), fault.ErrExists)
	}
	return w.checkArrival(ctx, path, true, locks)
}

// checkResult looks for the result of a change, until the server has been seen to show it at once.
func (w *Writer) checkResult(ctx context.Context, works proof.Claim, request string, look func() (bool, error)) error {
	if w.server.Proved(works) {
		return nil
	}
	there, prompt, err := w.read.AwaitResult(ctx, look)
	if err != nil {
		return err
	}
	if w.server.Saw(works, prompt); !there {
		return fmt.Errorf("%s: %w", request, fault.ErrNoEffect)
	}
	return nil
}

// Delete removes a file, or a folder with all that is in it. A folder's version is not compared.
func (w *Writer) Delete(ctx context.Context, path string, dir bool, cond remote.Condition) error {
	if path == "" {
		return fmt.Errorf("the root cannot be deleted: %w", fault.ErrDenied)
	}
	target, err := w.read.Locate(ctx, path, dir)
	if err != nil {
		return err
	}
	err = w.gate.Apply(ctx, gate.Change{
		Method: http.MethodDelete, Path: path, Dir: dir, Locks: cond.Locks, Cheap: true,
		Guards: gate.GuardsFor(cond, gate.Guard{Path: path, IfMatch: proof.DeleteMatch}),
		Build: func(proof.Forms) *transport.Request {
			req := transport.NewRequest(http.MethodDelete, path, target)
			if dir {
				req.Patience = treePatience * w.wire.Timeout
			}
			return req
		},
	})
	if dir && fault.Code(err) == http.StatusNotFound && w.server.Profile().DeletedDirIs404 {
		err = nil
	}
	if err != nil {
		return err
	}
	works := proof.DeletesFiles
	if dir {
		works = proof.DeletesFolders
	}
	err = w.checkResult(ctx, works, fault.Describe(http.MethodDelete, path), func() (gone bool, err error) {
		left, err := w.read.LookUp(ctx, path)
		if left == nil || left.Dir != dir {
			return err == nil, err
		}
		// Someone may have made the name again, and a lock of ours may have kept it as an empty file.
		err = w.versions.Translate(ctx, path, left)
		return !dir && (cond.Match != nil && !remote.SameFile(*left, *cond.Match) || left.Size == 0 && len(cond.Locks) > 0), err
	})
	w.versions.Moved(path, "", dir)
	return err
}
