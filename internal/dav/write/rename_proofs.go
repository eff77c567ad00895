package write

import (
	"context"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
)

// A program that stores each file under a temporary name pays for looks at every rename, and its own
// renames cannot prove what would spare them.

const (
	// renameTrialEvery is how many new files pay for one trial of a rename.
	renameTrialEvery = 32
	mostRenameTrials = 3
)

// afterRename follows the rename of a file, and sees to the proofs that more like it would gain from.
func (w *Writer) afterRename(ctx context.Context, t Transfer) {
	made := w.creations.Load()
	switch {
	case t.Target.Match != nil && w.server.Verdict(proof.FineTags) == proof.Unknown && made < resendEvery:
		// Each such save compares the old content until the tags are proved, so the next file is sent again.
		w.creations.CompareAndSwap(made, resendEvery-1)
	case t.Target.Absent && made > 0 && made%renameTrialEvery == 0 && made <= mostRenameTrials*renameTrialEvery &&
		w.server.Verdict(proof.MoveAbsent) == proof.Unknown && w.server.Proved(proof.PutAbsent) && !w.server.Profile().OwnCloud:
		if folder, _ := davpath.Split(t.To); w.creations.CompareAndSwap(made, made+1) {
			w.renameOverOwnFile(ctx, folder, t.Target.Locks)
		}
	}
}

// renameOverOwnFile makes two files and renames one over the other, for the gate to test its conditions on.
func (w *Writer) renameOverOwnFile(ctx context.Context, folder string, held []remote.Lock) {
	var above []remote.Lock
	for _, lock := range held {
		if lock.Deep {
			above = append(above, lock)
		}
	}
	store := func(path, content string) (remote.Condition, error) {
		stored, err := w.savingText(path, content, remote.Condition{Absent: true, Locks: above}).storeAndFind(ctx)
		return remote.Condition{Match: &stored, Locks: above}, err
	}
	t := Transfer{From: gate.TrialName(folder), To: gate.TrialName(folder)}
	defer w.discardTrialFile(ctx, t.To, above)
	var err error
	if t.Target, err = store(t.To, trialOld); err != nil {
		return
	}
	if t.Source, err = store(t.From, trialNew); err != nil || w.moveDirectly(ctx, t) != nil {
		w.discardTrialFile(ctx, t.From, above)
	}
}
