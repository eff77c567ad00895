package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
)

// releaseGrace is how long Close spends on locks when the server is known to be away.
const releaseGrace = time.Second

// Close delivers what it can and releases the locks. It fails if changes are left undelivered, which
// then stay in the state folder, as does a draft that was never closed.
//
// Programs may still be using the mount. While Close delivers, they can read and save but begin no
// change. After that, a call that needs the server or the local disk gets journal.ErrClosed.
func (v *Volume) Close(ctx context.Context) error {
	v.parts.Calls.Closing.Store(true)
	v.SubmitClosed(ctx, nil)
	err := v.parts.Journal.Sync(ctx)
	for err == nil && v.parts.Journal.Backlog().Changes > 0 {
		err = v.parts.Journal.Sync(ctx)
	}

	patience := v.timeout
	if v.parts.Calls.Away() || ctx.Err() != nil {
		patience = releaseGrace
	}
	v.Stop()
	v.Pins.Close()
	if left := v.parts.Journal.Backlog().Changes; left > 0 {
		err = fmt.Errorf("%d changes are not on the server yet; the next mount delivers them: %w", left, cmp.Or(err, journal.ErrClosed))
	}
	return errors.Join(err, v.closeParts(patience))
}

// Abandon is Close after a panic. It trusts nothing in memory, so it queues and delivers nothing
// more, and it takes no mutex of its own, as the panic may have left one held. The next mount
// finds the state folder as it would after kill -9.
func (v *Volume) Abandon() error {
	v.parts.Calls.Cancel()
	v.parts.Journal.Stop()
	return v.closeParts(releaseGrace)
}

func (v *Volume) closeParts(patience time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	v.parts.Locks.Close(ctx)
	err := v.parts.Journal.Close()
	v.parts.Calls.Tasks.Wait()
	v.parts.StoredListings.Close()
	v.parts.SaveTimes.Close()
	v.parts.Owners.Close()
	if err := v.parts.Content.Cache.Close(); err != nil {
		v.parts.Logger.Warn("the cache will start empty next time", "err", err)
	}
	v.parts.Listings.Close()
	return err
}
