package journal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/verify"
)

// flushRecord makes the entry's record, if it has one, outlast a power cut.
func (r *run) flushRecord() error {
	if !r.e.durable {
		return nil
	}
	if err := r.journal.flushLog(); err != nil {
		return fmt.Errorf("%w: a rename waits for the local disk: %s", errMustWait, err.Error())
	}
	return nil
}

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
	backup string
	// document is what is at the entry's path, once that is the document.
	document *davclient.Resource
	// moved means that it has been seen at its own name, with no backup.
	moved bool
}

// reclaimName makes the document the entry's target and returns it, or returns nil if it is to stay where it is.
func (d *delivery) reclaimName(ctx context.Context) (*davclient.Resource, error) {
	e := d.e
	r := &reclaim{delivery: d, backup: e.aside.path}
	err := r.run(ctx)
	if err != nil && (!r.moved || !d.isFinal(ctx, err)) {
		return nil, err
	}
	if err != nil {
		if undoErr := r.undo(ctx); undoErr != nil {
			return nil, errors.Join(err, undoErr)
		}
		if editorsBackup.MatchString(r.backup) {
			return nil, fmt.Errorf("the save would end the file's shares and versions, as its backup cannot be copied: %w", err)
		}
		d.logger.Warn("a file's shares and versions stay with its backup, which cannot be copied", "path", e.path, "backup", r.backup, "err", err)
	}
	d.inDoubt, d.mustLook, d.rewritten = e.attempted, false, false
	d.update(func() {
		if e.aside = (aside{}); err == nil && r.document != nil {
			e.target.Version, e.replaces = r.document, e.op == Put
		}
	})
	if err != nil {
		return nil, nil //nolint:nilnil,nilerr // the entry makes a new file
	}
	return r.document, nil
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
		return fmt.Errorf("%q is no whole copy of %q: %w", r.backup, r.e.path, ErrConflict)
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
	if here == nil && r.isDocument(there) {
		if here, err = r.moveBack(ctx, there); err != nil {
			return err
		}
		there = nil
	}
	if r.e.aside.etag == "" || !r.isDocument(here) {
		return nil
	}
	if r.document, r.moved = here, there == nil; !r.moved {
		return nil
	}
	return r.client.Copy(ctx, davclient.Transfer{
		From: r.e.path, To: r.backup, Source: davclient.Condition{Match: here},
		Target: davclient.Condition{Absent: true, Locks: r.locks.Covering(r.backup)},
	})
}

// find returns what is at the document's name and at the backup's. Nextcloud can deny both for a while
// after the rename of a file that someone has shared with the user, until its folder is listed.
func (r *reclaim) find(ctx context.Context) (here, there *davclient.Resource, err error) {
	for pause, listed := 50*time.Millisecond, false; ; pause, listed = 2*pause, true {
		if here, err = r.look(ctx, r.e.path); err == nil {
			there, err = r.look(ctx, r.backup)
		}
		// Once we have moved it ourselves, it is known to be somewhere.
		if err != nil || here != nil || there != nil || listed && r.e.aside.etag == "" || pause > verify.LongGap {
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
	r.update(func() { r.e.aside.id, r.e.aside.etag = document.ID, document.ETag })
	if err := r.flushRecord(); err != nil {
		return nil, err
	}
	if err := r.rename(ctx, r.backup, r.e.path, document); err != nil {
		return nil, err
	}
	moved, err := r.look(ctx, r.e.path)
	if moved == nil && err == nil {
		if moved, _, err = r.find(ctx); moved == nil && err == nil {
			return nil, fmt.Errorf("renaming %q back to %q: %w", r.backup, r.e.path, davclient.ErrNoEffect)
		}
	}
	if moved != nil && moved.Size == document.Size && !r.client.Capabilities().MoveKeepsVersion {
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
	carried, err := r.storedAt(ctx, r.e.path, *r.document)
	if err != nil {
		return err
	}
	step := r.newStep(task{op: Props, path: r.backup})
	if err := step.storeMeta(ctx, copied, carried.dated(*r.document)); err != nil {
		r.logger.Warn("a backup is made, but its mode or time is not saved", "path", r.backup, "err", err)
	}
	r.client.Equate(r.backup, *r.document, *step.result.Resource)
	r.steps.leftBackup(r.backup, backup{of: r.e.path, version: *r.document})
	return nil
}

// undo puts the document where the program believes it to be.
func (r *reclaim) undo(ctx context.Context) error {
	return r.client.Retry(ctx, func() error {
		here, err := r.look(ctx, r.e.path)
		if err != nil || !r.isDocument(here) {
			return err
		}
		return r.rename(ctx, r.e.path, r.backup, here)
	})
}
