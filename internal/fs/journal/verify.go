package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/spool"
)

const (
	// readBackLimit is the size up to which reading a save back is cheap.
	readBackLimit = 1 << 20
	// longGap is the time between a save and our look at it in which another may well have come.
	longGap = 2 * time.Second
)

// receipt is what is known of a save that was answered with success.
type receipt struct {
	locked   bool
	replaced *davclient.Resource // the file that was there before, on which others may be at work
	tag      string              // from the reply
}

// verify checks that the server holds what was sent, and learns the version that it has.
func (d *delivery) verify(ctx context.Context, b *spool.Blob, sent receipt) error {
	answered := time.Now()
	stored, err := d.lookAtSave(ctx, b.Size())
	if err != nil {
		return err
	}
	// Without a lock, what we see may be a save that came straight after ours.
	doubtful := sent.replaced != nil && b.Size() <= readBackLimit || time.Since(answered) > longGap
	byTag := sent.tag != "" && stored.ETag != "" && !d.putTagsMislead.Load()
	if byTag {
		doubtful = sent.tag != stored.ETag
	}
	untouched := d.isUntouched(ctx, sent.replaced, stored, b.Size())
	match := equal
	if mayBeTheirs := doubtful && !sent.locked; stored.Size != b.Size() || untouched || mayBeTheirs {
		if match, err = d.compare(ctx, b, stored); err != nil && !errors.Is(err, davclient.ErrPrecondition) {
			return err
		}
	}
	switch {
	case match == equal:
		d.confirm(b, stored)
		d.alteredSaves.Store(0)
		if byTag && doubtful {
			d.putTagsMislead.Store(true)
		}
	case match == prefix:
		return fmt.Errorf("%w: %d of %d bytes", ErrShortStore, stored.Size, b.Size())
	case untouched:
		return fmt.Errorf("saving %q: %w", d.e.path, davclient.ErrNoEffect)
	case sent.locked:
		d.adoptAltered(b, stored)
	case byTag && !doubtful:
		// A young tag could also be that of someone's save straight after ours, but not time after time.
		inARow := d.alteredSaves.Add(1)
		if inARow > 1 || !stored.Unsettled {
			d.adoptAltered(b, stored)
		}
	}
	// Otherwise the version may be another client's, and nothing of ours may be based on it.
	return nil
}

func (d *delivery) adoptAltered(b *spool.Blob, stored davclient.Resource) {
	d.logger.Info("the server changed the file as it stored it", "path", d.e.path, "sent", b.Size(), "stored", stored.Size)
	d.result.Resource = &stored
}

// isUntouched reports whether stored is the very file that a save of that size was to replace.
func (d *delivery) isUntouched(ctx context.Context, before *davclient.Resource, stored davclient.Resource, size int64) bool {
	if !same(before, &stored) {
		return false
	}
	if !before.Unsettled && !stored.Unsettled {
		return true
	}
	// A young version can stay the same through a save that comes out at its size.
	if stored.Size == size {
		return false
	}
	unchanged, err := d.client.Unchanged(ctx, d.e.path, *d.condition(before, nil).Match)
	return unchanged || err != nil
}

// confirm sets the result to a version that holds just the blob.
func (d *delivery) confirm(b *spool.Blob, stored davclient.Resource) {
	var content io.ReaderAt
	if !b.Partial() {
		content = b
	}
	stored = d.client.Saved(d.e.path, stored, content)
	d.result.Resource, d.result.Exact = &stored, true
}

// lookAtSave returns what the server has where a save of that size was just stored.
func (d *delivery) lookAtSave(ctx context.Context, size int64) (davclient.Resource, error) {
	dir, name := davpath.Split(d.e.path)
	var members []davclient.Resource
	if !d.step {
		members = d.sharedListing(ctx, dir)
	}
	i, found := slices.BinarySearchFunc(members, name, func(r davclient.Resource, name string) int {
		return strings.Compare(r.Name, name)
	})
	// A listing may hide a name or lag behind, so only good news is taken from it.
	if found && !members[i].Dir && !members[i].Placeholder && members[i].Size == size {
		return members[i], nil
	}
	return d.lookAtResult(ctx, size)
}

// lookAtResult returns what the server has at the entry's path, where a file of that size is expected.
func (d *delivery) lookAtResult(ctx context.Context, size int64) (davclient.Resource, error) {
	stored, err := d.client.Stat(ctx, d.e.path)
	// Some servers deny for a moment what they have just accepted.
	for pause := 50 * time.Millisecond; errors.Is(err, davclient.ErrNotFound) && pause < longGap && ctx.Err() == nil; pause *= 2 {
		time.Sleep(pause)
		stored, err = d.client.Stat(ctx, d.e.path)
	}
	// Reading a byte shows whether it is only the listed length that is wrong.
	if err == nil && stored.Size != size && errors.Is(d.client.Get(ctx, d.e.path, stored, 0, 1, io.Discard), davclient.ErrChanged) {
		return d.client.Stat(ctx, d.e.path)
	}
	return stored, err
}
