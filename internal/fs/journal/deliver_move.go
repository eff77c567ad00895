package journal

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/meta"
)

// keepIDLimit is the size up to which a rename over a file is done by content on servers where
// MOVE would destroy the target's identity. Beyond it, it is no editor's save.
const keepIDLimit = 256 << 20

func (d *delivery) move(ctx context.Context) error {
	e := d.e
	if e.source.Version == nil && !e.dir {
		return davclient.ErrNotFound // its content never reached the server
	}
	if d.client.Capabilities().MoveDropsID && !e.dir && e.target.Version != nil && !e.target.Placeholder && e.source.size() <= keepIDLimit {
		err := d.moveByContent(ctx)
		// A rename takes whatever the source holds, so one that changed as it was read is read again.
		for try := 1; errors.Is(err, davclient.ErrChanged) && try < maxRounds; try++ {
			err = d.moveByContent(ctx)
		}
		if !errors.Is(err, errMoveInstead) {
			return err
		}
	}
	step := func() error {
		return d.locks.Across(ctx, e.from, e.path, func() error {
			return d.persist(ctx, func() error { return d.tryMove(ctx) })
		})
	}
	// A caller who waits still has the source, and can be told. Otherwise the name is gone for good.
	if d.asked.Awaited {
		return d.copyBesideOnConflict(ctx, step())
	}
	if err := d.besideOnConflict(step); err != nil {
		return err
	}
	return d.reportConflict()
}

func (d *delivery) tryMove(ctx context.Context) error {
	e := d.e
	source := e.source.Version
	trusted := e.dir || d.moveKeepsVersion.Load()
	if d.inDoubt || !trusted {
		var err error
		if source, err = d.look(ctx, e.from); err != nil {
			return err
		}
		if source == nil || d.inDoubt && !same(source, e.source.Version) {
			if done, err := d.alreadyMoved(ctx, source == nil); done || err != nil {
				return err
			}
		}
	}
	target, err := d.replaceable(ctx)
	if err != nil {
		return err
	}
	d.begin()
	err = d.client.Move(ctx, davclient.Transfer{
		From: e.from, To: e.path, Dir: e.dir,
		Source: davclient.Condition{Locks: d.locks.Covering(e.from)},
		Target: d.condition(target, d.locks.Covering(e.path)),
	})
	if err != nil {
		return err
	}
	d.result.Resource = e.source.Version
	if e.dir || trusted && (target == nil || target.Meta == "") {
		return nil
	}
	d.adoptMoved(ctx, source)
	return nil
}

// alreadyMoved settles a rename whose source is no longer what it was.
func (d *delivery) alreadyMoved(ctx context.Context, sourceGone bool) (bool, error) {
	target, err := d.look(ctx, d.e.path)
	switch {
	case err != nil:
		return false, err
	case d.inDoubt && same(target, d.e.source.Version):
		d.result.Resource = target
		return true, nil
	case d.inDoubt && sourceGone && !d.e.target.holds(target):
		return true, nil // and someone, or the server itself, has given it another version
	case sourceGone:
		return false, davclient.ErrNotFound
	}
	return false, nil
}

// replaceable returns what a Move or Copy may replace.
func (d *delivery) replaceable(ctx context.Context) (*davclient.Resource, error) {
	e := d.e
	current := e.target.Version
	// Every server honours Overwrite: F.
	if d.mustLook || d.inDoubt || current != nil && d.needsLook() {
		var err error
		if current, err = d.look(ctx, e.path); err != nil || current == nil {
			return nil, err
		}
		if !e.target.holds(current) {
			if d.asked.Awaited && e.target.Version == nil {
				return nil, davclient.ErrExists
			}
			return nil, ErrConflict
		}
	}
	if current != nil && current.Dir {
		if err := d.requireEmpty(ctx); errors.Is(err, davclient.ErrNotFound) {
			return nil, nil //nolint:nilnil // nothing is there to replace
		} else if err != nil {
			return nil, err
		}
	}
	return current, nil
}

// adoptMoved learns a renamed file's version. The rename is done, so nothing here can fail it.
func (d *delivery) adoptMoved(ctx context.Context, source *davclient.Resource) {
	moved, err := d.look(ctx, d.e.path)
	if err != nil || moved == nil || !same(source, d.e.source.Version) {
		return
	}
	if same(moved, source) {
		d.moveKeepsVersion.Store(true)
	} else if moved.Size != source.Size || d.moveKeepsVersion.Load() {
		return
	}
	// Some servers leave the properties of the file that was replaced.
	if err := d.storeMeta(ctx, *moved, stored{meta.Of(*source), source.Executable}); err != nil {
		d.logger.Warn("the file is renamed, but its mode or time is not saved", "path", d.e.path, "err", err)
	}
}

// copyBesideOnConflict puts our version on the server for good when a rename over a file that
// someone else has changed is refused: editors remove their temporary file on an error.
func (d *delivery) copyBesideOnConflict(ctx context.Context, err error) error {
	e := d.e
	if !errors.Is(err, ErrConflict) || e.dir {
		return err
	}
	first := true
	copyErr := d.besideOnConflict(func() error {
		if first {
			first = false
			return ErrConflict
		}
		err := d.transferCopy(ctx)
		if errors.Is(err, davclient.ErrExists) && !d.inDoubt {
			return ErrConflict
		}
		return err
	})
	if copyErr != nil && !errors.Is(copyErr, davclient.ErrExists) {
		return errors.Join(err, copyErr)
	}
	d.result = Result{}
	d.noteConflictCopy()
	return err
}

var errMoveInstead = errors.New("rename it in the ordinary way")

// moveByContent saves the source's content over the target and removes the source, which keeps
// the target's file id, and with it its shares and versions.
func (d *delivery) moveByContent(ctx context.Context) error {
	e := d.e
	source, err := d.look(ctx, e.from)
	if err != nil {
		return err
	}
	if source != nil && source.Dir {
		_, err := d.alreadyMoved(ctx, true) // our file is gone, and the folder is someone else's
		return err
	}
	if source == nil || strings.EqualFold(e.from, e.path) || len(meta.Of(*source).Xattrs) > 0 {
		return errMoveInstead
	}
	b, err := d.scratchBlob()
	if err != nil {
		return err
	}
	defer b.Release()
	if err := d.client.Get(ctx, e.from, *source, 0, source.Size, io.NewOffsetWriter(b, 0)); err != nil {
		return err
	}
	if err := d.store(ctx, b); errors.Is(err, ErrConflict) {
		return errMoveInstead
	} else if err != nil {
		return err
	}
	if saved := d.result.Resource; saved != nil {
		if err := d.storeMeta(ctx, *saved, stored{meta.Of(*source), source.Executable}); err != nil {
			return err
		}
	}
	if !same(source, e.source.Version) {
		d.result.Resource = nil
	}
	return d.locks.Across(ctx, e.from, e.path, func() error {
		return d.persist(ctx, func() error { return d.removeSource(ctx, source) })
	})
}

// removeSource ends a rename by content. What someone has put at the old name since it was read
// stays, as if they had come just after the rename.
func (d *delivery) removeSource(ctx context.Context, source *davclient.Resource) error {
	from := d.e.from
	if d.mustLook || !d.client.Capabilities().Preconditions {
		if current, err := d.look(ctx, from); err != nil || !same(current, source) {
			return err
		}
	}
	err := d.client.Delete(ctx, from, false, d.condition(source, d.locks.Covering(from)))
	if errors.Is(err, davclient.ErrNotFound) {
		return nil
	}
	return err
}
