package vfs

import (
	"context"
	"errors"
	"sync/atomic"
)

// ErrWriters means that a mount cannot become read-only now.
var ErrWriters = errors.New("files are open for writing")

// switches are the options that can change while mounted. Those in FS.opts are only their first values.
type switches struct{ readOnly, writeback, noPrefetch atomic.Bool }

// Switches are the options that Remount changes.
type Switches struct{ ReadOnly, Writeback, NoPrefetch bool }

func (s *switches) set(to Switches) {
	s.readOnly.Store(to.ReadOnly)
	s.writeback.Store(to.Writeback)
	s.noPrefetch.Store(to.NoPrefetch)
}

// Remount changes all of the options, or none. Changes that are queued are still delivered.
func (fs *FS) Remount(ctx context.Context, to Switches) error {
	hasWriter := func(n *Node) bool { return n.hasHandle(func(h *Handle) bool { return h.write }) }
	if !to.ReadOnly {
		fs.switches.set(to)
		return nil
	}
	fs.awaitReleases(ctx, hasWriter)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for n := range fs.open {
		if hasWriter(n) {
			return ErrWriters
		}
	}
	fs.switches.set(to)
	return nil
}
