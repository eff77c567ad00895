package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/notices"
	"github.com/davfs/davfs/internal/mount/slots"
)

// leftoverInterval is the longest time between two looks at the other slots.
const leftoverInterval = 30 * time.Second

// leftovers delivers what other mount points of a mount's URL and user have left in their slots.
type leftovers struct {
	own     Folders
	slots   *slots.Set
	conn    *Connection
	desktop *notices.Notifier
	logger  *slog.Logger

	stop    context.CancelFunc
	running sync.WaitGroup
	// turn is a mutex whose wait can be given up. It is held during a delivery, and guards settled.
	turn chan struct{}
	// settled is what a complete delivery could not clear from a slot, such as a lock. It is not tried again.
	settled map[slots.Slot]remains
}

// remains is what a slot holds.
type remains struct {
	journal.Remains
	renames int
}

func (r remains) needsServer() bool { return r.Changes+r.Locks+r.renames > 0 }

func remainsOf(f Folders) (remains, error) {
	inJournal, err := journal.Peek(f.State)
	_, renamesDir := live.ClientFiles(f.State, f.Cache)
	renames, _ := os.ReadDir(renamesDir) // there may be none
	return remains{inJournal, len(renames)}, err
}

func (m *liveMount) startLeftovers() *leftovers {
	l := &leftovers{own: m.folders, slots: m.slots, conn: m.conn, desktop: m.desktop, logger: m.logger, turn: make(chan struct{}, 1), settled: map[slots.Slot]remains{}}
	for _, f := range l.unused() {
		if r, err := remainsOf(f); err != nil {
			l.logger.Warn("cannot read what another mount point left", "folder", f.State, "error", err)
		} else if r.Kept > 0 {
			l.logger.Warn("content that is not on the server is kept from another mount point; see `davfs recover`", "from", l.origin(f), "files", r.Kept)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	l.running.Go(func() { l.run(ctx) })
	return l
}

// unused lists the slots that no mount has.
func (l *leftovers) unused() (found []Folders) {
	for _, slot := range slotsIn(l.own.Shared) {
		if slot != l.own.slot && !l.slots.Taken(slot) {
			found = append(found, l.own.inSlot(slot))
		}
	}
	return found
}

func (l *leftovers) origin(f Folders) string { return cmp.Or(l.slots.LastUser(f.slot), f.State) }

func (l *leftovers) run(ctx context.Context) {
	for pause := time.Second; ; pause = min(2*pause, leftoverInterval) {
		if err := l.Sync(ctx); err != nil {
			l.logger.Debug("cannot deliver yet", "error", err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// Sync delivers the unused slots, and fails if changes are left in one.
func (l *leftovers) Sync(ctx context.Context) (err error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for _, f := range l.unused() {
		before, unreadable := remainsOf(f)
		if unreadable != nil || !before.needsServer() || before == l.settled[f.slot] || journal.InUse(f.State) {
			continue
		}
		cause := l.deliver(ctx, f)
		switch after, _ := remainsOf(f); {
		case l.slots.Taken(f.slot), errors.Is(cause, journal.ErrInUse): // it is in other hands
		case cause == nil && after.Changes == 0:
			l.settled[f.slot] = after
		case cause != nil && before.Changes > 0:
			err = errors.Join(err, fmt.Errorf("what the mount on %s left is not all delivered: %w", l.origin(f), cause))
		}
	}
	return err
}

// deliver has a slot only while the server answers, and no mount wants it.
func (l *leftovers) deliver(ctx context.Context, f Folders) error {
	if cause := l.conn.Client.AwayCause(); cause != nil {
		return cause
	}
	if !l.conn.Transport.RejectedSince().IsZero() {
		return errors.New("the server rejects the login")
	}
	ctx, yield := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer yield()
	watching.Go(func() {
		for ctx.Err() == nil && !l.slots.Taken(f.slot) {
			time.Sleep(slotPoll)
		}
		yield()
	})
	return f.runUnmounted(ctx, l.conn.config, l.desktop, l.logger.With("from", l.origin(f)), func(fsys *volume.Volume) error { return fsys.Close(ctx) })
}

// Describe tells what the unused slots hold.
func (l *leftovers) Describe() (lines []string, kept int) {
	for _, f := range l.unused() {
		r, err := remainsOf(f)
		if err != nil {
			lines = append(lines, fmt.Sprintf("cannot read %s: %v", f.State, err))
		}
		// A davfs that knows nothing of slots may have the first one mounted.
		if r.Changes+r.Kept == 0 || journal.InUse(f.State) && len(l.turn) == 0 {
			continue
		}
		if r.Changes > 0 {
			lines = append(lines, fmt.Sprintf("the server still lacks %s from %s", termtext.Count(r.Changes, "change"), l.origin(f)))
		}
		if kept += r.Kept; r.Kept > 0 {
			lines = append(lines, fmt.Sprintf("%s kept from %s; see davfs recover", termtext.Count(r.Kept, "file"), l.origin(f)))
		}
	}
	return lines, kept
}

// close lets a delivery that is under way finish, until ctx ends.
func (l *leftovers) close(ctx context.Context) {
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
	}
	l.stop()
	l.running.Wait()
}
