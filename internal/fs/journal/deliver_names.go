package journal

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/meta"
)

func (d *delivery) mkdir(ctx context.Context) error {
	e := d.e
	err := d.withFolders(ctx, func() error {
		return d.persistLocked(ctx, func(held []davclient.Lock) error {
			return d.send(func() error { return d.client.Mkcol(ctx, e.path, held) })
		})
	})
	// If nobody waits to hear that the folder exists, the one that does serves as well.
	existed := errors.Is(err, davclient.ErrExists) && (d.inDoubt || !d.asked.Awaited)
	if err != nil && !existed {
		return err
	}
	made := &davclient.Resource{Dir: true, ModTime: time.Now()}
	// Properties are tied to an id where there is one, and the path may have an earlier folder's.
	wanted := meta.Meta{}.With(e.meta)
	hasProperties := wanted.HasMode || wanted.Owner != meta.Owner{}
	if needsID := d.client.Capabilities().MoveDropsID && hasProperties; existed || needsID {
		if made, err = d.look(ctx, e.path); err != nil {
			return err
		}
		if made == nil || !made.Dir {
			return davclient.ErrExists
		}
	}
	has := meta.Of(*made)
	// One that an earlier try has made has our mode and owner, or none yet.
	marked := has.HasMode && has.Mode != wanted.Mode || has.Owner != meta.Owner{} && has.Owner != wanted.Owner
	if existed && (!d.inDoubt || marked) {
		d.result.Resource, d.result.Existed = made, true
		return nil
	}
	if err := d.storeMeta(ctx, *made, stored{meta: has}); err != nil {
		d.logger.Warn("the folder is made, but its mode is not saved", "path", e.path, "err", err)
		d.result.Unstored = true
	}
	return nil
}

// withFolders runs a step that makes the entry's path. For a change that was made offline, it runs
// it again after making the folders above, if they have gone.
func (d *delivery) withFolders(ctx context.Context, step func() error) error {
	err := step()
	if !d.e.offline || !errors.Is(err, davclient.ErrNotFound) {
		return err
	}
	for _, folder := range slices.Backward(slices.Collect(davpath.Ancestors(d.e.path))) {
		err := d.client.Retry(ctx, func() error {
			if there, err := d.look(ctx, folder); err != nil || there != nil {
				return err
			}
			return d.client.Mkcol(ctx, folder, d.locks.Covering(folder))
		})
		if err != nil && !errors.Is(err, davclient.ErrExists) {
			return err
		}
	}
	return step()
}

func (d *delivery) remove(ctx context.Context) error {
	e := d.e
	if e.dir {
		return d.removeFolder(ctx)
	}
	if e.target.Version == nil {
		return nil // it never reached the server
	}
	if d.steps.isLitter(e.path, e.target) {
		ctx = write.SkipTrash(ctx)
	}
	err := d.persistLocked(ctx, func(held []davclient.Lock) error { return d.tryDelete(ctx, held) })
	if err == nil {
		d.locks.Removed(ctx, e.path)
	}
	return err
}

// tryDelete removes the target if it still is what the entry was based on.
func (d *delivery) tryDelete(ctx context.Context, held []davclient.Lock) (err error) {
	current := d.e.target.Version
	if d.needsLook() {
		if current, err = d.look(ctx, d.e.path); err != nil || current == nil {
			return err
		}
		// sabre/dav 1 fails a condition on a folder with a 500, which must not pass for a removal.
		madeAgain := d.inDoubt && (!current.Dir || !d.asked.Awaited)
		if changed := !d.expects(current); changed && madeAgain {
			return nil
		} else if changed {
			return ErrConflict
		}
	}
	if current.Placeholder && len(held) > 0 {
		return nil // it goes with our lock
	}
	err = d.send(func() error { return d.client.Delete(ctx, d.e.path, false, d.condition(current, held)) })
	if errors.Is(err, davclient.ErrNotFound) {
		return nil
	}
	return err
}

func (d *delivery) removeFolder(ctx context.Context) error {
	if err := d.journal.uploads.Vacate(ctx, d.e.path); err != nil {
		return err
	}
	err := d.locks.Across(ctx, d.e.path, "", func() error {
		return d.persist(ctx, func() error {
			return d.send(func() error { return d.deleteFolder(ctx, d.e.path) })
		})
	})
	if errors.Is(err, davclient.ErrNotFound) && !PartlyDone(err) {
		return nil
	}
	return err
}

// deleteFolder takes a tree apart if it is to go whole, and the server removes only empty folders.
func (d *delivery) deleteFolder(ctx context.Context, path string) error {
	cond := davclient.Condition{Empty: !d.asked.Recursive, Locks: d.locks.Covering(path)}
	err := d.client.Delete(ctx, path, true, cond)
	notEmpty := []int{http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusConflict, http.StatusInternalServerError}
	if !d.asked.Recursive || PartlyDone(err) || !slices.Contains(notEmpty, fault.Code(err)) && !errors.Is(err, davclient.ErrNoEffect) {
		return err
	}
	_, members, listErr := d.client.List(ctx, path)
	if listErr != nil || len(members) == 0 && !errors.Is(err, davclient.ErrNoEffect) {
		return err
	}
	for _, member := range members {
		if inner := davpath.Join(path, member.Name); member.Dir {
			err = d.deleteFolder(ctx, inner)
		} else {
			err = d.client.Delete(ctx, inner, false, cond)
		}
		if err != nil && !errors.Is(err, davclient.ErrNotFound) {
			return err
		}
	}
	return d.client.Delete(ctx, path, true, cond)
}

// PartlyDone reports whether err is from a request on a tree that failed for some members only.
func PartlyDone(err error) bool {
	_, ok := errors.AsType[*davclient.MultiError](err)
	return ok
}
