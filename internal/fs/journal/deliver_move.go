package journal

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
)

func (d *delivery) move(ctx context.Context) error {
	if d.e.source.Version == nil && !d.e.dir {
		return davclient.ErrNotFound // its content never reached the server
	}
	// A caller who waits still has the source, and can be told. Otherwise the name is gone for good.
	if d.asked.Awaited {
		return d.copyBesideOnConflict(ctx, d.moveToPath(ctx))
	}
	if err := d.besideOnConflict(func() error { return d.moveToPath(ctx) }); err != nil {
		return err
	}
	return d.reportConflict()
}

func (d *delivery) moveToPath(ctx context.Context) error {
	e := d.e
	if e.detour != "" {
		d.inDoubt, d.resumed = true, true
		return d.byContent(ctx, Move, e.detour)
	}
	replacesFile := !e.dir && e.target.Version != nil && !e.target.Placeholder
	// One of the two ids must end. Where the target is an old backup, the source is the document.
	if replacesFile && d.client.Capabilities().MoveDropsID && !isBackupName(e.from, e.path, true) && !strings.EqualFold(e.from, e.path) {
		return d.byContent(ctx, Move, e.from)
	}
	if e.dir && !strings.EqualFold(e.from, e.path) {
		if err := d.journal.uploads.Vacate(ctx, e.path); err != nil {
			return err
		}
	}
	err := d.locks.Across(ctx, e.from, e.path, func() error {
		return d.persist(ctx, func() error { return d.tryMove(ctx) })
	})
	if err == nil && e.dir {
		d.journal.uploads.Moved(e.from, e.path)
	}
	if detour, ok := errors.AsType[*davclient.DetourError](err); ok {
		// Stored, so that a later run takes what is at the target for our own unfinished work.
		d.update(func() { e.detour = detour.From })
		d.resumed = e.dir && errors.Is(err, davclient.ErrNoEffect)
		if err = d.byContent(ctx, Move, detour.From); err != nil && detour.From != e.from {
			// A program that waits gets only an errno.
			d.logger.Warn("a rename has failed halfway", "from", e.from, "now_at", detour.From, "err", err)
			err = fmt.Errorf("%w; the server has put the file at %q", err, detour.From)
		}
	}
	return err
}

func (d *delivery) tryMove(ctx context.Context) error {
	err := d.sendMove(ctx)
	// An earlier try that the server was still at may have come through between this one's requests.
	if d.inDoubt && (errors.Is(err, davclient.ErrExists) || errors.Is(err, ErrConflict) || errors.Is(err, davclient.ErrNotFound)) {
		if source, lookErr := d.lookAtSource(ctx, d.e.from); source == nil && lookErr == nil {
			return nil
		}
	}
	return err
}

func (d *delivery) sendMove(ctx context.Context) (err error) {
	e := d.e
	source := e.source.Version
	if d.needsLook() {
		if source, err = d.lookAtSource(ctx, e.from); source == nil {
			return err
		}
	}
	target, err := d.replaceable(ctx)
	if err != nil {
		return err
	}
	t := davclient.Transfer{
		From: e.from, To: e.path, Dir: e.dir,
		Source: davclient.Condition{Locks: d.locks.Covering(e.from)},
		Target: d.condition(target, d.locks.Covering(e.path)),
	}
	caps := d.client.Capabilities()
	// Some servers leave the properties of the file that was replaced.
	leftovers := target != nil && target.Meta != ""
	mayAlter := !e.dir && (!caps.MoveKeepsVersion || source.Meta != "" && !caps.MoveKeepsProperties || leftovers)
	// A source that has become a folder must not replace anything.
	if replacesFile := target != nil && !e.dir; mayAlter || replacesFile {
		t.Source.Match = source
	}
	var carried stored
	if mayAlter {
		if carried, err = d.storedAt(ctx, e.from, *source); err != nil {
			return err
		}
	}
	if err := d.send(func() error { return d.client.Move(ctx, t) }); err != nil {
		return err
	}
	// If someone else's content has moved, the old version makes what is based on ours a conflict.
	if d.result.Resource = e.source.Version; mayAlter && compare(source, e.source.Version) != version.Different {
		d.adoptMoved(ctx, carried, caps.MoveKeepsVersion)
	}
	return nil
}

// lookAtSource returns what a rename is to take. It returns nil, with or without an error, if the
// rename is over: an earlier try has done it, or the source is gone.
func (d *delivery) lookAtSource(ctx context.Context, from string) (*davclient.Resource, error) {
	source, err := d.look(ctx, from)
	if err != nil {
		return nil, err
	}
	if source != nil && source.Dir != d.e.dir {
		source = nil // ours is gone, and this is someone else's
	}
	if unmoved := !d.inDoubt || compare(source, d.e.source.Version) != version.Different; unmoved && source != nil {
		return source, nil
	}
	target, err := d.look(ctx, d.e.path)
	switch {
	case err != nil:
		return nil, err
	case d.inDoubt && target != nil && compare(target, d.e.source.Version) != version.Different:
		d.result.Resource = target
		return nil, nil //nolint:nilnil // it is done
	case source != nil:
		return source, nil
	case d.inDoubt && !d.expects(target):
		return nil, nil //nolint:nilnil // it is done, and someone, or the server itself, has given it another version
	}
	return nil, davclient.ErrNotFound
}

// replaceable returns what a Move or Copy may replace.
func (d *delivery) replaceable(ctx context.Context) (*davclient.Resource, error) {
	e := d.e
	current := e.target.Version
	if d.needsLook() {
		var err error
		if current, err = d.look(ctx, e.path); err != nil || current == nil {
			return nil, err
		}
		if !d.expects(current) {
			if d.asked.Awaited && e.target.Version == nil {
				return nil, davclient.ErrExists
			}
			return nil, ErrConflict
		}
	}
	return current, nil
}

// adoptMoved learns a renamed file's version, and gives it back what it has lost on the way. The
// rename is done, so nothing here can fail it.
func (d *delivery) adoptMoved(ctx context.Context, carried stored, keepsVersion bool) {
	source := *d.e.source.Version
	moved, err := d.checker.Look(ctx, d.e.path, source.Size)
	switch {
	case err != nil:
		return
	case compare(&moved, &source) != version.Different:
		source.Meta, source.Executable, source.ID = moved.Meta, moved.Executable, moved.ID
		moved = source
	case moved.Size != source.Size || keepsVersion:
		return
	}
	if err := d.storeMeta(ctx, moved, carried); err != nil {
		d.logger.Warn("the file is renamed, but its mode or time is not saved", "path", d.e.path, "err", err)
	}
}

// copyBesideOnConflict puts our version on the server for good when a rename over a file that
// someone else has changed is refused: editors remove their temporary file on an error.
func (d *delivery) copyBesideOnConflict(ctx context.Context, err error) error {
	e := d.e
	if !errors.Is(err, ErrConflict) || e.dir || d.step {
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
