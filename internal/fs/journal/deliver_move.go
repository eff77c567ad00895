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
	if e.Source.Version == nil && !e.Dir {
		return davclient.ErrNotFound // its content never reached the server
	}
	if d.client.Capabilities().MoveDropsID && !e.Dir && e.Target.Version != nil && !e.Target.Placeholder && e.Source.size() <= keepIDLimit {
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
		return d.link.Locks.Across(ctx, e.From, e.Path, func() error {
			return d.persist(ctx, func() error { return d.tryMove(ctx) })
		})
	}
	// A caller who waits still has the source, and can be told. Otherwise the name is gone for good.
	if e.Awaited {
		return d.copyBesideOnConflict(ctx, step())
	}
	if err := d.besideOnConflict(step); err != nil {
		return err
	}
	return d.reportConflict()
}

func (d *delivery) tryMove(ctx context.Context) error {
	e := d.e
	source := e.Source.Version
	trusted := e.Dir || d.moveKeepsVersion.Load()
	if d.inDoubt || !trusted {
		var err error
		if source, err = d.look(ctx, e.From); err != nil {
			return err
		}
		if source == nil || d.inDoubt && !same(source, e.Source.Version) {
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
		From: e.From, To: e.Path, Dir: e.Dir,
		Source: davclient.Condition{Locks: d.link.Locks.Covering(e.From)},
		Target: d.condition(target, d.link.Locks.Covering(e.Path)),
	})
	if err != nil {
		return err
	}
	d.result.Resource = e.Source.Version
	if e.Dir || trusted && (target == nil || target.Meta == "") {
		return nil
	}
	d.adoptMoved(ctx, source)
	return nil
}

// alreadyMoved settles a rename whose source is no longer what it was.
func (d *delivery) alreadyMoved(ctx context.Context, sourceGone bool) (bool, error) {
	target, err := d.look(ctx, d.e.Path)
	switch {
	case err != nil:
		return false, err
	case d.inDoubt && same(target, d.e.Source.Version):
		d.result.Resource = target
		return true, nil
	case d.inDoubt && sourceGone && !d.e.Target.holds(target):
		return true, nil // and someone, or the server itself, has given it another version
	case sourceGone:
		return false, davclient.ErrNotFound
	}
	return false, nil
}

// replaceable returns what a Move or Copy may replace.
func (d *delivery) replaceable(ctx context.Context) (*davclient.Resource, error) {
	e := d.e
	current := e.Target.Version
	// Every server honours Overwrite: F.
	if d.mustLook || d.inDoubt || current != nil && d.needsLook() {
		var err error
		if current, err = d.look(ctx, e.Path); err != nil || current == nil {
			return nil, err
		}
		if !e.Target.holds(current) {
			if e.Awaited && e.Target.Version == nil {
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
	moved, err := d.look(ctx, d.e.Path)
	if err != nil || moved == nil || !same(source, d.e.Source.Version) {
		return
	}
	if same(moved, source) {
		d.moveKeepsVersion.Store(true)
	} else if moved.Size != source.Size || d.moveKeepsVersion.Load() {
		return
	}
	// Some servers leave the properties of the file that was replaced.
	if err := d.storeMeta(ctx, *moved, stored{meta.Of(*source), source.Executable}); err != nil {
		d.logger.Warn("the file is renamed, but its mode or time is not saved", "path", d.e.Path, "err", err)
	}
}

// copyBesideOnConflict puts our version on the server for good when a rename over a file that
// someone else has changed is refused: editors remove their temporary file on an error.
func (d *delivery) copyBesideOnConflict(ctx context.Context, err error) error {
	e := d.e
	if !errors.Is(err, ErrConflict) || e.Dir {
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
	d.mu.Lock()
	defer d.mu.Unlock()
	d.noteConflict(e)
	return err
}

var errMoveInstead = errors.New("rename it in the ordinary way")

// moveByContent saves the source's content over the target and removes the source, which keeps
// the target's file id, and with it its shares and versions.
func (d *delivery) moveByContent(ctx context.Context) error {
	e := d.e
	source, err := d.look(ctx, e.From)
	if err != nil {
		return err
	}
	if source != nil && source.Dir {
		_, err := d.alreadyMoved(ctx, true) // our file is gone, and the folder is someone else's
		return err
	}
	if source == nil || strings.EqualFold(e.From, e.Path) || len(meta.Of(*source).Xattrs) > 0 {
		return errMoveInstead
	}
	b, err := d.NewBlob(0, nil)
	if err != nil {
		return err
	}
	defer b.Release()
	if err := d.client.Get(ctx, e.From, *source, 0, source.Size, io.NewOffsetWriter(b, 0)); err != nil {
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
	if !same(source, e.Source.Version) {
		d.result.Resource = nil
	}
	return d.link.Locks.Across(ctx, e.From, e.Path, func() error {
		return d.persist(ctx, func() error { return d.removeSource(ctx, source) })
	})
}

// removeSource ends a rename by content. What someone has put at the old name since it was read
// stays, as if they had come just after the rename.
func (d *delivery) removeSource(ctx context.Context, source *davclient.Resource) error {
	from := d.e.From
	if d.mustLook || !d.client.Capabilities().Preconditions {
		if current, err := d.look(ctx, from); err != nil || !same(current, source) {
			return err
		}
	}
	err := d.client.Delete(ctx, from, false, d.condition(source, d.link.Locks.Covering(from)))
	if errors.Is(err, davclient.ErrNotFound) {
		return nil
	}
	return err
}
