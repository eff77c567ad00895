package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/pins"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/slots"
)

const (
	// yieldWait is how long a mount waits for its state from a process that is delivering it.
	yieldWait = 5 * time.Second
	// slotPoll is how often each of the two looks at the other.
	slotPoll = 50 * time.Millisecond
	// idsPerSlot keeps the ids that davfs recover shows for one URL apart.
	idsPerSlot = 1_000_000_000
)

// takeSlot moves m.folders on to the slot of its mount point, and waits until that is free.
func (m *liveMount) takeSlot(ctx context.Context, c *config.Config) (err error) {
	if err := createFolder(m.folders.Shared); err != nil {
		return err
	}
	if m.slots, err = slots.Open(m.folders.Shared); err != nil {
		return err
	}
	choice, err := m.slots.Take(ctx, c.Dir, mountTable{ctx, m.folders})
	if errors.Is(err, slots.ErrNotEnded) {
		return stateInUse(c)
	}
	if err != nil {
		return err
	}
	m.folders = m.folders.inSlot(choice.Slot)
	for start := time.Now(); journal.InUse(m.folders.State); time.Sleep(slotPoll) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if time.Since(start) > yieldWait {
			return stateInUse(c)
		}
	}
	if choice.Slot != slots.First && !journal.Exists(m.folders.State) {
		if err := journal.Create(m.folders.State, c.Identity(), uint64(choice.Slot-slots.First)*idsPerSlot, m.logger); err != nil {
			return err
		}
	}
	if choice.Lost == 0 {
		return nil
	}
	lost := m.folders.inSlot(choice.Lost).State
	if former, err := control.AtState(lost); err == nil && former.Dir() == c.Dir {
		m.logger.Warn("a container or program still uses the last mount of this folder; the two see each other's changes as two machines would, "+
			"and davfs status shows both", "process", former.PID())
	} else {
		m.logger.Warn("another mount has the cache and undelivered changes that this folder last had, so it starts with an empty cache",
			"other", m.slots.LastUser(choice.Lost))
	}
	return pins.Inherit(m.folders.State, lost)
}

func stateInUse(c *config.Config) error {
	return fmt.Errorf("the state of %s is in use: an earlier mount is still delivering, or does not answer; "+
		"try again when that has ended, or give this mount another cache_dir", c.Identity())
}

// mountTable is slots.Mounts for this machine.
type mountTable struct {
	ctx     context.Context
	folders Folders
}

func (mountTable) At(mountPoint string) bool {
	mounted, _ := point.Mounted(mountPoint)
	return mounted
}

func (t mountTable) Serving(slot slots.Slot) bool {
	_, err := control.AtState(t.folders.inSlot(slot).State)
	return err == nil
}

func (t mountTable) Using(slot slots.Slot) bool {
	state := t.folders.inSlot(slot).State
	if !journal.InUse(state) {
		return false
	}
	for client, err := range control.All() {
		if err != nil || !client.Ours() {
			continue
		}
		if kept, err := client.Kept(t.ctx); err == nil && config.RealPath(kept.StateDir) == config.RealPath(state) {
			return true
		}
	}
	return false
}
