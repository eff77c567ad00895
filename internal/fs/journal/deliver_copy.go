package journal

import (
	"context"
	"errors"
	"fmt"

	"github.com/davfs/davfs/davclient"
)

// copy has the server copy a file or a tree. With a source version it stands for a save of that
// content, and is checked like one.
func (d *delivery) copy(ctx context.Context) error {
	e := d.e
	if err := d.transferCopy(ctx); err != nil || e.source.Version == nil {
		return err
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
