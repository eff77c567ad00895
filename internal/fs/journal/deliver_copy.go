package journal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// copy has the server copy a file or a tree. With a source version it stands for a save of that
// content, and is checked like one.
func (d *delivery) copy(ctx context.Context) error {
	e := d.e
	if err := d.transferCopy(ctx); err != nil {
		return err
	}
	if e.source.Version == nil {
		return d.copyProperties(ctx)
	}
	copied, err := d.client.Stat(ctx, e.path)
	if err != nil {
		return err
	}
	source, err := d.look(ctx, e.from)
	if err != nil {
		return err
	}
	// The copy is ours whatever is in it, so what comes next may replace it.
	d.result.Resource = &copied
	d.result.Exact = compare(source, e.source.Version).Alike() && copied.Size == source.Size
	return d.storeMeta(ctx, copied, d.inherited(copied))
}

// copyProperties gives a copy its modes, links and attributes on a server whose files have ids. Each
// stored value names the id of its file, so it would not apply to a copy even if the server copied it.
func (d *delivery) copyProperties(ctx context.Context) error {
	if !d.client.Capabilities().MoveDropsID || d.result.Resource != nil {
		return nil
	}
	var steps errgroup.Group
	steps.SetLimit(parallelMembers)
	var visit func(from, to string, source davclient.Resource) error
	visit = func(from, to string, source davclient.Resource) error {
		if source.Meta != "" || to == d.e.path && d.e.target.Version != nil {
			steps.Go(func() error { return d.newStep(task{op: Props, path: to}).takeProperties(ctx, from, source) })
		}
		if !source.Dir {
			return nil
		}
		_, members, err := d.client.List(ctx, from)
		for _, member := range members {
			if err == nil {
				err = visit(davpath.Join(from, member.Name), davpath.Join(to, member.Name), member)
			}
		}
		return err
	}
	source, err := d.client.Stat(ctx, d.e.from)
	if err == nil {
		err = visit(d.e.from, d.e.path, source)
	}
	if err = errors.Join(err, steps.Wait()); err != nil {
		return fmt.Errorf("the copy is made, but not all of its modes and links: %w", err)
	}
	return nil
}

func (d *delivery) takeProperties(ctx context.Context, from string, source davclient.Resource) error {
	carried, err := d.storedAt(ctx, from, source)
	if err != nil {
		return err
	}
	copied, err := d.look(ctx, d.e.path)
	if err != nil || copied == nil {
		return err
	}
	carried.meta.ModTime = time.Time{} // as with cp
	return d.storeMeta(ctx, *copied, carried)
}

func (d *delivery) transferCopy(ctx context.Context) error {
	e := d.e
	err := d.persistLocked(ctx, func(held []davclient.Lock) error {
		target, err := d.replaceable(ctx)
		if taken := errors.Is(err, davclient.ErrExists) || errors.Is(err, ErrConflict); taken && d.inDoubt {
			return d.recognizeCopy(ctx, err)
		}
		if err != nil {
			return err
		}
		return d.send(func() error {
			return d.client.Copy(ctx, davclient.Transfer{From: e.from, To: e.path, Dir: e.dir, Target: d.condition(target, held)})
		})
	})
	// A copy that stands for a save is left to its program, which has the file open to read it.
	standsForSave := e.op == Copy && e.source.Version != nil
	if detour, ok := errors.AsType[*davclient.DetourError](err); ok && !standsForSave {
		return d.byContent(ctx, Copy, detour.From)
	}
	return err
}

// recognizeCopy decides whether what is at the target came from our COPY, whose reply was lost.
func (d *delivery) recognizeCopy(ctx context.Context, otherwise error) error {
	if d.e.dir {
		return fmt.Errorf("the reply to the copy was lost, so %q may be incomplete: %w", d.e.path, otherwise)
	}
	source, err := d.client.Stat(ctx, d.e.from)
	if err != nil {
		return err
	}
	target, err := d.client.Stat(ctx, d.e.path)
	if err == nil && target.Size != source.Size {
		return otherwise
	}
	return err
}
