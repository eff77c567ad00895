package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

// releaseGrace is how long Close spends on locks when the server is known to be away.
const releaseGrace = time.Second

// Close delivers what it can and releases the locks. It fails if changes are left undelivered, which
// then stay in the state folder, as does a draft that was never closed.
//
// Programs may still be using the mount. While Close delivers, they can read and save but begin no
// change. After that, a call that needs the server or the local disk gets journal.ErrClosed.
func (fs *FS) Close(ctx context.Context) error {
	fs.closing.Store(true)
	// The kernel drops the releases that are due as it unmounts.
	for _, n := range fs.openNodes((*Node).awaitsRelease) {
		_ = fs.save(ctx, n, false) // failing that, the draft stays in the journal
	}
	err := fs.journal.Sync(ctx)
	for err == nil && fs.journal.Backlog().Changes > 0 {
		err = fs.journal.Sync(ctx)
	}

	patience := fs.opts.Timeout
	if fs.away() || ctx.Err() != nil {
		patience = releaseGrace
	}
	fs.locked(fs.cancel)
	fs.journal.Stop()
	fs.calls.Wait()
	fs.tasks.Wait()
	fs.pins.Close()
	if left := fs.journal.Backlog().Changes; left > 0 {
		err = fmt.Errorf("%d changes are not on the server yet; the next mount delivers them: %w", left, cmp.Or(err, journal.ErrClosed))
	}
	fs.locked(func() {
		for n := range fs.open {
			for h := range n.file.handles {
				fs.removeHandle(h)
			}
		}
	})
	return errors.Join(err, fs.closeParts(patience))
}

// Abandon is Close after a panic. It trusts nothing in memory, so it queues and delivers nothing
// more, and it takes no mutex of its own, as the panic may have left one held. The next mount
// finds the state folder as it would after kill -9.
func (fs *FS) Abandon() error {
	fs.cancel()
	fs.journal.Stop()
	return fs.closeParts(releaseGrace)
}

func (fs *FS) closeParts(patience time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	fs.locks.Close(ctx)
	err := fs.journal.Close()
	fs.tasks.Wait()
	fs.remembered.Close()
	fs.saveTimes.Close()
	fs.owners.Close()
	if err := fs.store.Close(); err != nil {
		fs.logger.Warn("the cache will start empty next time", "err", err)
	}
	fs.listings.Close()
	return err
}

// awaitsRelease reports whether n has a draft that all its writers have closed.
func (n *Node) awaitsRelease() bool {
	return n.hasDraft() && !n.hasHandle(func(h *Handle) bool { return h.write && !h.closed })
}

// call runs work that uses the server or the local disk, unless the filesystem is closed. Close
// waits for it, so each wait within it must end with fs.ctx.
func (fs *FS) call(work func() error) error {
	fs.mu.Lock()
	if fs.ctx.Err() != nil {
		fs.mu.Unlock()
		return journal.ErrClosed
	}
	fs.calls.Add(1)
	fs.mu.Unlock()
	defer fs.calls.Done()
	err := work()
	if errors.Is(err, context.Canceled) && fs.ctx.Err() != nil {
		return journal.ErrClosed
	}
	return err
}

// request is call for work whose context must end with fs.ctx. With write-back it does not outwait an outage.
func (fs *FS) request(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(fs.ctx, cancel)()
	if !fs.waits(ctx) {
		ctx = davclient.Impatient(ctx)
	}
	return fs.call(func() error { return work(ctx) })
}

// background runs task unless the filesystem is closed. It is called with mu.
func (fs *FS) background(task func()) {
	if fs.ctx.Err() == nil {
		fs.tasks.Go(task)
	}
}
