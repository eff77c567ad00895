package journal

import (
	"context"
	"errors"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/meta"
)

func (d *delivery) mkdir(ctx context.Context) error {
	e := d.e
	err := d.persistLocked(ctx, func(held []davclient.Lock) error {
		d.begin()
		return d.client.Mkcol(ctx, e.path, held)
	})
	// If nobody waits to hear that the folder exists, the one that does serves as well.
	existed := errors.Is(err, davclient.ErrExists) && (d.inDoubt || !d.asked.Awaited)
	if err != nil && !existed {
		return err
	}
	made := &davclient.Resource{Dir: true, ModTime: time.Now()}
	if existed {
		if made, err = d.look(ctx, e.path); err != nil {
			return err
		}
		if made == nil || !made.Dir {
			return davclient.ErrExists
		}
	}
	if err := d.storeMeta(ctx, *made, stored{meta: meta.Of(*made)}); err != nil {
		d.logger.Warn("the folder is made, but its mode is not saved", "path", e.path, "err", err)
		d.result.Unstored = true
	}
	return nil
}

func (d *delivery) remove(ctx context.Context) error {
	e := d.e
	if e.dir {
		return d.removeFolder(ctx)
	}
	if e.target.Version == nil {
		return nil // it never reached the server
	}
	err := d.deleteFile(ctx, e.path, e.target)
	if err == nil {
		d.locks.Removed(ctx, e.path)
	}
	return err
}

// deleteFile removes the file at path if it still is the given one.
func (d *delivery) deleteFile(ctx context.Context, path string, ref Ref) error {
	err := d.persist(ctx, func() error {
		return d.locks.Use(ctx, path, func(held []davclient.Lock) error {
			current := ref.Version
			if d.needsLook() {
				var err error
				if current, err = d.look(ctx, path); err != nil || current == nil {
					return err
				}
				// sabre/dav 1 fails a condition on a folder with a 500, which must not pass for a removal.
				if current.Dir && d.asked.Awaited {
					return ErrConflict
				}
				if !ref.holds(current) {
					return d.unlessApplied(ErrConflict)
				}
			}
			if current.Placeholder && len(held) > 0 {
				return nil // it goes with our lock
			}
			d.begin()
			return d.client.Delete(ctx, path, false, d.condition(current, held))
		})
	})
	if errors.Is(err, davclient.ErrNotFound) {
		return nil
	}
	return err
}

// unlessApplied drops an error that our own unanswered removal may have made way for.
func (d *delivery) unlessApplied(err error) error {
	if d.inDoubt {
		return nil
	}
	return err
}

func (d *delivery) removeFolder(ctx context.Context) error {
	e := d.e
	check := func() error {
		if d.asked.Recursive {
			return nil
		}
		return d.requireEmpty(ctx)
	}
	// Checked before the locks inside are disturbed, and again after a try that failed.
	err := check()
	if err == nil {
		err = d.locks.Across(ctx, e.path, "", func() error {
			return d.persist(ctx, func() error {
				if d.mustLook {
					if err := check(); err != nil {
						return err
					}
				}
				d.begin()
				return d.client.Delete(ctx, e.path, true, davclient.Condition{Locks: d.locks.Covering(e.path)})
			})
		})
	}
	if errors.Is(err, davclient.ErrNotFound) && !PartlyDone(err) {
		return nil
	}
	return err
}

// PartlyDone reports whether err is from a request on a tree that failed for some members only.
func PartlyDone(err error) bool {
	_, ok := errors.AsType[*davclient.MultiError](err)
	return ok
}

// requireEmpty asks the server, since DELETE and MOVE would take the folder's members with it.
func (d *delivery) requireEmpty(ctx context.Context) error {
	empty, err := d.client.Empty(ctx, d.e.path)
	if err == nil && !empty {
		return ErrNotEmpty
	}
	return err
}
