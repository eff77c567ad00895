package write

import (
	"context"
	"errors"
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
	_, err := w.read.LocateNew(ctx, path, true)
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
	err = w.gate.Apply(ctx, gate.Change{Method: transport.MethodMkcol, Path: path, Dir: true, Locks: locks})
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
	w.read.SawFolder(path)
	var made *remote.Resource
	err = w.checkResult(ctx, proof.MakesFolders, false, fault.Describe(transport.MethodMkcol, path), func() (there bool, err error) {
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

// checkResult looks for the result of a change, until the server has been seen to show it at once,
// or always if it is in doubt.
func (w *Writer) checkResult(ctx context.Context, works proof.Behaviour, inDoubt bool, request string, look func() (bool, error)) error {
	if w.server.Proved(works) && !inDoubt {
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
	if _, err := w.read.Locate(ctx, path, dir); err != nil {
		return err
	}
	bypass := w.planBypass(ctx, path)
	err := w.gate.Apply(ctx, gate.Change{
		Method: http.MethodDelete, Path: path, Dir: dir, Locks: cond.Locks, Cheap: true,
		Guards: gate.GuardsFor(cond, gate.Guard{Path: path, IfMatch: proof.DeleteMatch}),
		Fill: func(req *transport.Request, _ proof.Forms) {
			if bypass.fill(req); dir {
				req.Patience = treePatience * w.wire.Timeout
			}
		},
	})
	if err == nil && bypass.purgeID != "" {
		_ = w.gate.Purge(ctx, path, bypass.purgeID) // at worst it stays in the trash
	}
	// A 404 can be a proxy's, or a server's word for success. Only a look says that the name is free.
	var notFound error
	if errors.Is(err, fault.ErrNotFound) && fault.Refusal(err) != nil && !fault.IsUnsent(err) && !fault.PartlyDone(err) {
		notFound = err
	} else if err != nil {
		return err
	}
	works := proof.DeletesFiles
	if dir {
		works = proof.DeletesFolders
	}
	// A server that removes an empty folder may still leave part of a tree.
	err = w.checkResult(ctx, works, notFound != nil || dir && !cond.Empty, fault.Describe(http.MethodDelete, path), func() (gone bool, err error) {
		left, err := w.read.LookUp(ctx, path)
		if left == nil || left.Dir != dir {
			return err == nil, err
		}
		// Someone may have made the name again, and a lock of ours may have kept it as an empty file.
		err = w.versions.Translate(ctx, path, left)
		return !dir && (cond.Match != nil && !remote.SameFile(*left, *cond.Match) || left.Size == 0 && len(cond.Locks) > 0), err
	})
	if w.versions.Moved(path, "", dir); err == nil && dir {
		w.read.Unlisted().ForgetTree(path)
	}
	if err == nil && (!dir || !w.server.Profile().DeletedDirIs404) {
		return notFound
	}
	return err
}
