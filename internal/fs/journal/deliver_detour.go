package journal

import (
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/locks"
)

const (
	// parallelMembers is how many files of one folder take a detour at once.
	parallelMembers = 4
	// serverCopyFrom is the size from which a few more requests beat a download and an upload.
	serverCopyFrom = 64 << 10
)

// byContent makes a Move or Copy out of reads, saves and removals. That is for a server that cannot
// safely do it in one request, and for one where only a save keeps the target's file id, and with it
// its shares and versions.
func (d *delivery) byContent(ctx context.Context, op Op, from string) (err error) {
	// A rename takes whatever the source holds, so one that changed as it was read is read again.
	for range maxRounds {
		source, lookErr := d.lookAtSource(ctx, from)
		switch {
		case source == nil:
			return lookErr
		case source.Dir:
			return d.folderByContent(ctx, op, from)
		}
		if err = d.fileByContent(ctx, op, from, *source); !errors.Is(err, davclient.ErrChanged) {
			break
		}
	}
	if errors.Is(err, ErrConflict) && d.asked.Awaited && d.e.target.Version == nil {
		return davclient.ErrExists
	}
	return err
}

func (d *delivery) fileByContent(ctx context.Context, op Op, from string, source davclient.Resource) error {
	if op == Move {
		if err := d.requireRemovable(ctx, from); err != nil {
			return err
		}
	}
	carried, err := d.storedAt(ctx, from, source)
	if err != nil {
		return err
	}
	if op == Move && d.client.Capabilities().MoveDropsID {
		carried = carried.dated(source)
	}
	copied, err := d.overwriteOnServer(ctx, from, source)
	if !copied && err == nil {
		err = d.overwriteFromHere(ctx, op, from, source)
	}
	if err != nil {
		return err
	}
	if saved := d.result.Resource; saved != nil {
		if err := d.storeMeta(ctx, *saved, carried); err != nil {
			return err
		}
	}
	if op == Copy {
		return nil
	}
	err = d.removeSource(ctx, from, source)
	known := compare(&source, d.e.source.Version) != version.Different
	if !known {
		d.result.Resource = nil
	}
	d.result.Altered = !known || !d.result.Exact
	return err
}

// overwriteOnServer has the server put the source's content in the target, if that is worth its
// requests. Unless it plainly succeeds, it leaves the judging to overwriteFromHere.
func (d *delivery) overwriteOnServer(ctx context.Context, from string, source davclient.Resource) (copied bool, err error) {
	target := d.e.target.Version
	if target == nil || source.Size < serverCopyFrom || d.inDoubt || !d.client.Capabilities().MoveDropsID {
		return false, nil
	}
	err = d.locks.Use(ctx, d.e.path, func(held []davclient.Lock) error {
		return d.try(func() error {
			return d.send(func() error {
				return d.client.Copy(ctx, davclient.Transfer{From: from, To: d.e.path, Source: davclient.Condition{Match: &source}, Target: d.condition(target, held)})
			})
		})
	})
	if errors.Is(err, davclient.ErrUnreachable) || errors.Is(err, davclient.ErrQuota) || errors.Is(err, errMustWait) {
		return false, err
	} else if err != nil {
		return false, ctx.Err()
	}
	d.inDoubt = true
	now, err := d.checker.Look(ctx, d.e.path, source.Size)
	if err != nil || now.Size != source.Size || compare(&now, target) != version.Different {
		return false, nil //nolint:nilerr // it is looked at again
	}
	d.result.Resource, d.result.Exact = &now, true
	return true, nil
}

func (d *delivery) overwriteFromHere(ctx context.Context, op Op, from string, source davclient.Resource) error {
	b, err := d.scratchBlob()
	if err != nil {
		return err
	}
	defer b.Release()
	if err := d.client.Get(ctx, from, source, 0, source.Size, io.NewOffsetWriter(b, 0)); err != nil {
		return err
	}
	d.mustLook = true
	if err := d.store(ctx, b); err != nil {
		d.keepIfTargetIsHurt(ctx, op, b, err)
		return err
	}
	return nil
}

// keepIfTargetIsHurt keeps the content of a rename whose save has failed and may have cost the target
// its own. The program that waits will take the failure to mean that it can remove the source.
func (d *delivery) keepIfTargetIsHurt(ctx context.Context, op Op, b *spool.Blob, cause error) {
	base := d.e.target.Version
	if op != Move || !d.asked.Awaited || base == nil || errors.Is(cause, ErrConflict) || b.Size() == 0 {
		return
	}
	if d.isFinal(ctx, cause) {
		current, err := d.look(ctx, d.e.path)
		switch {
		case err != nil:
		case d.expects(current):
			return
		case current == nil, d.isStartOf(ctx, b, *current):
			base = current
		}
	}
	if err := d.keepScratch(b, base, cause); err != nil {
		d.logger.Error("cannot flush kept content to the local disk", "path", d.e.path, "err", err)
	}
}

func (d *delivery) isStartOf(ctx context.Context, b *spool.Blob, theirs davclient.Resource) bool {
	match, err := d.checker.Compare(ctx, d.e.path, b, theirs)
	return err == nil && match == verify.Prefix
}

// requireRemovable finds out before the target is replaced that someone else has locked the source.
func (d *delivery) requireRemovable(ctx context.Context, from string) error {
	if !d.client.Capabilities().Locks || len(d.locks.Covering(from)) > 0 {
		return nil
	}
	return locks.Patiently(ctx, func() error {
		found, _ := d.client.Locks(ctx, from) // failing that, the removal tells
		if len(found) > 0 && len(d.locks.Covering(from)) == 0 {
			return &locks.BusyError{Path: from, Owner: found[0].Owner}
		}
		return nil
	})
}

// removeSource ends a rename by content. What someone has put at the old name since it was read
// stays, as if they had come just after the rename.
func (d *delivery) removeSource(ctx context.Context, from string, source davclient.Resource) error {
	removal := d.newStep(task{op: Remove, path: from, target: Ref{Version: &source}})
	if d.steps.retire(d.e.file) && d.result.Exact && compare(&source, d.e.source.Version) != version.Different {
		ctx = write.SkipTrash(ctx)
	}
	err := d.locks.Across(ctx, from, d.e.path, func() error {
		err := removal.persist(ctx, func() error { return removal.tryDelete(ctx, d.locks.Covering(from)) })
		if errors.Is(err, ErrConflict) {
			return nil
		}
		return err
	})
	if err == nil || !d.isFinal(ctx, err) {
		return err
	}
	if d.e.target.Version == nil {
		// The copy may be the only one, whatever the server has said of the removal.
		left, lookErr := d.look(ctx, from)
		if lookErr != nil {
			return errors.Join(err, lookErr)
		} else if left == nil || compare(left, &source) == version.Different {
			return nil
		}
		undo := d.newStep(task{op: Remove, path: d.e.path, target: Ref{Version: d.result.Resource}})
		d.result = Result{}
		return errors.Join(err, undo.remove(ctx))
	}
	// The target is replaced, and an error would tell the program that it is not.
	d.logger.Warn("the file is renamed, but its old name cannot be removed", "path", from, "err", err)
	return nil
}

// folderByContent goes member by member. If it fails midway, each is under one name or the other.
func (d *delivery) folderByContent(ctx context.Context, op Op, from string) error {
	if d.client.Capabilities().HidesDotfiles {
		return fmt.Errorf("%w: it cannot be asked to %s %q, and does not list all that is in it", davclient.ErrUnsupported, op, from)
	}
	source, members, err := d.client.List(ctx, from)
	if err != nil {
		return err
	}
	carried, err := d.storedAt(ctx, from, source)
	if err != nil {
		return err
	}
	if d.e.target.Version != nil && !d.resumed {
		if err := d.newStep(task{op: Remove, path: d.e.path, dir: true}).remove(ctx); err != nil {
			return err
		}
	}
	err = d.newStep(task{op: Mkdir, path: d.e.path, dir: true}).mkdir(ctx)
	if expected := d.resumed && errors.Is(err, davclient.ErrExists); err != nil && !expected {
		return err
	}
	var files errgroup.Group
	files.SetLimit(parallelMembers)
	for _, member := range members {
		if !member.Dir {
			files.Go(func() error { return d.memberByContent(ctx, op, from, member) })
		}
	}
	err = files.Wait()
	for _, member := range members {
		if member.Dir && err == nil {
			err = d.memberByContent(ctx, op, from, member)
		}
	}
	if err != nil {
		return err
	}
	made, err := d.client.Stat(ctx, d.e.path)
	if err == nil {
		err = d.storeMeta(ctx, made, carried)
	}
	if err != nil || op == Copy {
		return err
	}
	return d.newStep(task{op: Remove, path: from, dir: true}).remove(ctx)
}

func (d *delivery) memberByContent(ctx context.Context, op Op, from string, member davclient.Resource) error {
	step := d.newStep(task{op: op, dir: member.Dir, from: davpath.Join(from, member.Name), path: davpath.Join(d.e.path, member.Name)})
	if op == Copy {
		return step.copy(ctx)
	}
	if step.e.source.Version = &member; d.resumed {
		step.e.detour = step.e.from
	}
	err := step.move(ctx)
	if moved := step.result.Resource; err == nil && moved != nil && !member.Dir {
		d.client.Equate(step.e.path, member, *moved)
	}
	return err
}
