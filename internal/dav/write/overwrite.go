package write

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// This file copies over a file that has an id, on which its shares and versions hang. A plain COPY
// may remove the file first.

func (w *Writer) endangersID(t Transfer) bool {
	there := t.Target.Match
	return w.server.Profile().MoveDropsID && !t.Dir && there != nil && !there.Dir && !there.Placeholder
}

// copyKeepingID returns a *DetourError unless the server has a way.
func (w *Writer) copyKeepingID(ctx context.Context, t Transfer) error {
	caps := w.server.Profile()
	if caps.ChunkedUploads {
		if err := w.copyAsUpload(ctx, t); !errors.Is(err, errNoChunks) {
			return err
		}
	}
	// OpenCloud takes no lock token with a COPY, and Nextcloud would only put the trial's file in the trash.
	locked := slices.ContainsFunc(t.Target.Locks, func(l remote.Lock) bool { return l.Path == t.To })
	if !locked && !caps.Nextcloud {
		w.server.Test(proof.CopyKeepsID, func() { w.tryCopyKeepsID(ctx, t) })
		if w.server.Proved(proof.CopyKeepsID) {
			return w.transfer(ctx, transport.MethodCopy, t)
		}
	}
	return &DetourError{From: t.From, reason: fmt.Sprintf("a copy over %q could end its shares and versions", "/"+t.To)}
}

// copyAsUpload has the server copy the source to the place for uploads in parts, as the only part.
// Joining that is a save like any other.
func (w *Writer) copyAsUpload(ctx context.Context, t Transfer) (err error) {
	source := t.Source.Match
	if source == nil {
		found, err := w.read.Stat(ctx, t.From)
		if err != nil {
			return fault.Unsent(err)
		}
		source = &found
	}
	chunks := w.server.Profile().Chunks
	u := &chunkedUpload{client: w, path: t.To, upload: Upload{Size: source.Size}, folder: chunks.Uploads + gate.PartsPrefix + strings.ToLower(rand.Text()) + "/"}
	if u.destination, err = w.paths.Target(chunks.Files, t.To, false); err != nil {
		return err
	}
	// Told the destination, a server with an object store would take only parts that are sent.
	err = w.gate.SendPart(ctx, transport.NewRequest(transport.MethodMkcol, t.To, u.folder))
	if err == nil {
		err = w.gate.CopyToPart(ctx, t.From, *source, u.folder+"00001", treePatience*w.wire.Timeout)
	}
	switch {
	case err == nil:
		err = u.join(ctx, t.Target, *t.Target.Match)
	case fault.Refusal(err) != nil && !fault.IsTransient(err) && !errors.Is(err, fault.ErrPrecondition):
		err = errNoChunks
	default:
		err = fault.Unsent(err)
	}
	if err != nil {
		_ = w.gate.SendPart(ctx, transport.NewRequest(http.MethodDelete, t.To, u.folder)) // else it expires in a day
		return err
	}
	w.versions.Moved(t.To, "", false)
	return nil
}

// tryCopyKeepsID copies one file of our own over another, beside the user's.
func (w *Writer) tryCopyKeepsID(ctx context.Context, like Transfer) {
	folder, _ := davpath.Split(like.To)
	free := remote.Condition{Absent: true, Locks: like.Target.Locks}
	var made [2]remote.Resource
	for i, content := range []string{trialNew, trialOld} {
		path := gate.TrialName(folder)
		defer w.discardTrialFile(ctx, path, free.Locks)
		var err error
		if made[i], err = w.savingText(path, content, free).storeAndFind(ctx); err != nil {
			return
		}
	}
	from, to := davpath.Join(folder, made[0].Name), davpath.Join(folder, made[1].Name)
	if w.transfer(ctx, transport.MethodCopy, Transfer{From: from, To: to, Target: remote.Condition{Match: &made[1], Locks: free.Locks}}) != nil {
		return
	}
	if copied, err := w.awaitFile(ctx, to, made[0].Size); err == nil {
		w.server.Saw(proof.CopyKeepsID, copied.ID != "" && copied.ID == made[1].ID)
	}
}

func (w *Writer) discardTrialFile(ctx context.Context, path string, locks []remote.Lock) {
	_ = w.wire.Retry(ctx, func() error { return w.Discard(ctx, path, remote.Condition{Locks: locks}) }) // at worst it stays
}
