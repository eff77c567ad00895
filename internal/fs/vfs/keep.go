package vfs

import (
	"context"

	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/journal"
)

// performUnlinking is queue.perform for a change that takes doomed's name away. If that is open, it is
// first downloaded, since its descriptors must go on working. doomed may be nil.
func (s *files) performUnlinking(ctx context.Context, doomed *Node, others []*Node, submit func() (*journal.Entry, error)) error {
	for {
		var unready bool
		err := s.queue.perform(ctx, append(others, doomed), func() (e *journal.Entry, err error) {
			unready = doomed != nil && doomed.mustKeep()
			if !unready {
				e, err = submit()
			}
			if err != nil {
				doomed.unkeep()
			}
			return e, err
		})
		if !unready {
			return err
		}
		if err := s.keep(ctx, doomed); err != nil {
			return err
		}
	}
}

func (n *Node) mustKeep() bool { return n.isOpen() && !n.file.Kept() }

// keep pins an open file's content in the cache, and downloads the rest of it.
func (s *files) keep(ctx context.Context, n *Node) error {
	return s.with(n, func(f *openFile) error {
		// The descriptor may be closed already, with the kernel's word of it still on its way.
		fillCtx, cancel := context.WithCancel(ctx)
		defer cancel()
		var v content.View
		s.tree.locked(func() {
			if n.mustKeep() {
				v, f.onLastClose = f.Keep(n.cachePath()), cancel
			}
		})
		defer v.Close()
		if v.Cached == nil {
			return nil
		}
		err := v.Cached.Fill(fillCtx, v.Base.Size, v.Fetch)
		if err == nil || content.Outdated(err) {
			return nil
		}
		s.tree.locked(n.unkeep)
		if fillCtx.Err() != nil {
			return ctx.Err()
		}
		return s.content.LogIfFull(err)
	})
}
