package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/meta"
)

// reclaim gives a document its name back, when a program has renamed it aside and makes the name anew.
// The save then goes into the document, which keeps its id, shares and versions:
//
//	start   the document is at the backup's name
//	MOVE    it is at its own again
//	COPY    the backup's name has its content too
//	save    which is the entry's own work, on condition of the version that was copied
//
// The first two replace nothing, so the old content is on the server throughout. Each try looks how
// far an earlier one got, by the id.
type reclaim struct {
	*delivery
	// own is the document's name.
	own, backup string
	// document is what is at its own name, once that is the document.
	document *davclient.Resource
	// moved means that it has been seen at its own name, with no backup.
	moved bool
	// mender is the stored entry that would make the backup, if this one is not stored.
	mender *Entry
}

// reclaimName makes the document the entry's target and returns it, or returns nil if it is to stay where it is.
func (d *delivery) reclaimName(ctx context.Context) (*davclient.Resource, error) {
	e := d.e
	r := &reclaim{delivery: d, own: e.path, backup: e.aside.path}
	known, remembered := d.steps.renamedTo(r.backup)
	if remembered && !e.aside.begun {
		d.update(func() { e.aside.id, e.aside.etag = cmp.Or(known.ID, e.aside.id), known.ETag })
	}
	var err error
	// Without the version that the program knew, someone's later save could not be told from it.
	if e.aside.etag != "" {
		err = r.runOrUndo(ctx)
	}
	if errors.Is(err, errUndone) && !editorsBackup.MatchString(r.backup) {
		d.logger.Warn("a file's shares and versions stay with its backup", "path", e.path, "backup", r.backup, "err", err)
	} else if err != nil {
		return nil, err
	}
	if r.document != nil && remembered && known.ETag == r.document.ETag {
		known.ID, known.Name = r.document.ID, r.document.Name
		r.document = &known // which has the hashes of the content that was seen
	}
	d.inDoubt, d.mustLook, d.rewritten = e.attempted, false, false
	d.update(func() {
		if e.aside = (aside{}); r.document != nil {
			e.target.Version, e.replaces = r.document, e.op == Put
		}
	})
	return r.document, nil
}

// mendBackup delivers a mender, whose path is the backup's. It only finishes what has been begun.
func (d *delivery) mendBackup(ctx context.Context) error {
	if d.e.aside.path == "" {
		return nil
	}
	err := (&reclaim{delivery: d, own: d.e.aside.path, backup: d.e.path}).runOrUndo(ctx)
	if errors.Is(err, errUndone) {
		return nil
	}
	return err
}

// isMender reports whether the task is one that changes no property.
func (t *task) isMender() bool { return t.op == Props && t.meta == meta.Change{} }

// queueMender stores an entry that waits behind this one. If this one is given up or dies with the
// process between the MOVE and the COPY, that makes the backup, which the program was told it has.
func (r *reclaim) queueMender(document *davclient.Resource) (err error) {
	j := r.journal
	file := j.NewFile()
	if r.mender, err = j.Submit(Change{Op: Props, File: file, Path: r.backup, Target: Ref{File: file, Version: document}, Prompt: true}); err == nil {
		r.aimMender(aside{path: r.own, id: r.e.aside.id, etag: r.e.aside.etag, begun: true})
	}
	return err
}

func (r *reclaim) aimMender(at aside) {
	if j := r.journal; r.mender != nil {
		j.locked(func() {
			if r.mender.phase.waiting() {
				r.mender.aside = at
				j.reindex(r.mender, r.mender.indexKeys()...)
				j.save(r.mender)
			}
		})
	}
}

var errUndone = errors.New("the file's backup cannot be copied, so a save would end its shares and versions")

// runOrUndo returns errUndone if the document is at the backup's name again.
func (r *reclaim) runOrUndo(ctx context.Context) error {
	err := r.run(ctx)
	if err != nil && r.moved && r.isFinal(ctx, err) {
		if undoErr := r.undo(ctx); undoErr != nil {
			return errors.Join(err, undoErr)
		}
		r.document, err = nil, fmt.Errorf("%w: %w", errUndone, err)
	}
	if err == nil || errors.Is(err, errUndone) {
		r.aimMender(aside{})
	}
	return err
}

func (r *reclaim) run(ctx context.Context) error {
	if err := r.persist(ctx, func() error { return r.advance(ctx) }); err != nil || r.document == nil {
		return err
	}
	r.moved = false
	copied, err := r.checker.Look(ctx, r.backup, r.document.Size)
	switch {
	case err != nil:
		return err
	case r.document.ETag != r.e.aside.etag:
		// Someone has saved it meanwhile. Based on what the program knew, the entry meets that as a conflict.
		r.document = &davclient.Resource{ETag: r.e.aside.etag, Size: copied.Size}
		return nil
	case copied.Dir || copied.Size != r.document.Size:
		return fmt.Errorf("%q is no whole copy of %q: %w", r.backup, r.own, ErrConflict)
	}
	return r.standIn(ctx, copied)
}

// advance makes the requests that are still to be made.
func (r *reclaim) advance(ctx context.Context) error {
	r.document, r.moved = nil, false
	here, there, err := r.find(ctx)
	if err != nil {
		return err
	}
	if here == nil && r.isDocument(there) && !r.e.isMender() {
		if here, err = r.moveBack(ctx, there); err != nil {
			return err
		}
		there = nil
	}
	if !r.e.aside.begun || !r.isDocument(here) {
		return nil
	}
	if r.document, r.moved = here, there == nil; !r.moved {
		return nil
	}
	return r.client.Copy(ctx, davclient.Transfer{
		From: r.own, To: r.backup, Source: davclient.Condition{Match: here},
		Target: davclient.Condition{Absent: true, Locks: r.locks.Covering(r.backup)},
	})
}

// find returns what is at the document's name and at the backup's. Nextcloud can deny both for a while
// after the rename of a file that someone has shared with the user, until its folder is listed.
func (r *reclaim) find(ctx context.Context) (here, there *davclient.Resource, err error) {
	for pause, listed := 50*time.Millisecond, false; ; pause, listed = 2*pause, true {
		if here, err = r.look(ctx, r.own); err == nil {
			there, err = r.look(ctx, r.backup)
		}
		// Once we have moved it ourselves, it is known to be somewhere.
		if err != nil || here != nil || there != nil || listed && !r.e.aside.begun || pause > verify.LongGap {
			return here, there, err
		}
		folder, _ := davpath.Split(r.backup)
		if _, _, err := r.client.List(ctx, folder); err != nil && !errors.Is(err, davclient.ErrNotFound) {
			return nil, nil, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (r *reclaim) isDocument(found *davclient.Resource) bool {
	return found != nil && !found.Dir && found.ID != "" && found.ETag != "" && (r.e.aside.id == "" || found.ID == r.e.aside.id)
}

// moveBack first stores the id, by which a replay tells the document from someone's new file.
func (r *reclaim) moveBack(ctx context.Context, document *davclient.Resource) (*davclient.Resource, error) {
	r.update(func() { r.e.aside.id, r.e.aside.begun = document.ID, true })
	var err error
	if !r.e.durable && r.mender == nil {
		err = r.queueMender(document)
	}
	if err = cmp.Or(err, r.journal.flushLog()); err != nil {
		return nil, fmt.Errorf("%w: a rename waits for the local disk: %s", errMustWait, err.Error())
	}
	if err := r.rename(ctx, r.backup, r.own, document); err != nil {
		return nil, err
	}
	moved, err := r.look(ctx, r.own)
	if moved == nil && err == nil {
		if moved, _, err = r.find(ctx); moved == nil && err == nil {
			return nil, fmt.Errorf("renaming %q back to %q: %w", r.backup, r.own, davclient.ErrNoEffect)
		}
	}
	if moved != nil && document.ETag == r.e.aside.etag && moved.Size == document.Size && !r.client.Capabilities().MoveKeepsVersion {
		r.update(func() { r.e.aside.etag = moved.ETag })
	}
	return moved, err
}

func (r *reclaim) rename(ctx context.Context, from, to string, document *davclient.Resource) error {
	return r.locks.Across(ctx, from, to, func() error {
		return r.client.Move(ctx, davclient.Transfer{
			From: from, To: to, Source: davclient.Condition{Match: document, Locks: r.locks.Covering(from)},
			Target: davclient.Condition{Absent: true, Locks: r.locks.Covering(to)},
		})
	})
}

// standIn makes the copy pass for the file that the program has renamed, which it may yet remove.
func (r *reclaim) standIn(ctx context.Context, copied davclient.Resource) error {
	carried, err := r.storedAt(ctx, r.own, *r.document)
	if err != nil {
		return err
	}
	step := r.newStep(task{op: Props, path: r.backup})
	if err := step.storeMeta(ctx, copied, carried.dated(*r.document)); err != nil {
		r.logger.Warn("a backup is made, but its mode or time is not saved", "path", r.backup, "err", err)
	}
	r.client.Equate(r.backup, *r.document, *step.result.Resource)
	r.steps.leftBackup(r.backup, backup{of: r.own, version: *r.document})
	return nil
}

// undo puts the document where the program believes it to be.
func (r *reclaim) undo(ctx context.Context) error {
	return r.client.Retry(ctx, func() error {
		here, err := r.look(ctx, r.own)
		if err != nil || !r.isDocument(here) {
			return err
		}
		return r.rename(ctx, r.own, r.backup, here)
	})
}
