package vfs

import (
	"context"
	"log/slog"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/habit"
	"github.com/davfs/davfs/internal/fs/spool"
)

// patchAbove is the size from which only the changed ranges are sent, where that is possible.
const patchAbove = 4 << 20

// files opens, locks and saves files.
type files struct {
	tree     *tree
	resolver *resolver
	queue    *queue
	locker   *locker

	settings   Settings
	client     *davclient.Client
	calls      *call.Runner
	content    *content.Store
	space      Space
	smallSaves habit.SmallSaves // the tree's mutex guards it
	logger     *slog.Logger
}

// fileOf gives n a file, which lasts until closeIfIdle finds it unused. It is called with the tree's mutex.
func (s *files) fileOf(n *Node) *openFile {
	if n.file == nil {
		n.file = &openFile{File: s.content.Open(host{s, n}, s.tree.base(n)), handles: map[*Handle]struct{}{}}
	}
	return n.file
}

// with runs work during which n keeps its file, and its write lock.
func (s *files) with(n *Node, work func(f *openFile) error) error {
	return s.calls.Run(func() error {
		f := get(s.tree, func() *openFile {
			s.fileOf(n).users++
			return n.file
		})
		err := work(f)
		s.tree.locked(func() {
			f.users--
			s.tree.closeIfIdle(n)
		})
		return err
	})
}

// withWriter is with, and holds the file's Writer.
func (s *files) withWriter(ctx context.Context, n *Node, work func(f *openFile) error) error {
	return s.with(n, func(f *openFile) error {
		if err := f.Writer.Lock(ctx); err != nil {
			return err
		}
		defer f.Writer.Unlock()
		return work(f)
	})
}

// newHandle is called with the tree's mutex.
func (s *files) newHandle(ctx context.Context, n *Node, use handleUse) *Handle {
	f := s.fileOf(n)
	h := &Handle{files: s, node: n, file: f, dentry: n.dentry, use: use, opened: time.Now()}
	s.tree.open[n], f.handles[h] = struct{}{}, struct{}{}
	if use == writing {
		h.authors, h.batch, h.member = map[uint32]uint64{}, call.BatchOf(ctx), call.MemberOf(ctx)
		f.writers++
	}
	return h
}

func useFor(flags uint32) handleUse {
	if flags&syscall.O_ACCMODE != syscall.O_RDONLY || flags&syscall.O_TRUNC != 0 {
		return writing
	}
	return reading
}

// host is a node as its content sees it; see content.Host.
type host struct {
	files *files
	node  *Node
}

func (h host) WithPath(use func(path string)) {
	h.files.tree.locked(func() { use(h.node.cachePath()) })
}

// cachePath is empty if the name's place in the cache belongs to another version.
func (n *Node) cachePath() string {
	if !n.isCurrent() {
		return ""
	}
	return n.path()
}

func (h host) Fetcher(res davclient.Resource) cache.Fetcher {
	return h.files.resolver.fetcher(h.node, res)
}

func (h host) Outdated(ctx context.Context, movedOn func() bool) bool {
	n := h.node
	_ = h.files.queue.awaitChanges(ctx, n)
	return get(h.files.tree, func() bool {
		if movedOn() {
			return true
		}
		if n.isCurrent() && !n.ahead() {
			n.dentry.parent.expire()
		}
		return false
	})
}

// worthPatching reports whether n's changes should be sent alone, if the server can take them so.
func (s *files) worthPatching(n *Node) bool {
	return s.settings.PartialUpdates && s.client.Capabilities().PartialUpdates &&
		get(s.tree, func() bool { return n.writeLocked() && n.res.Size >= patchAbove && !n.removed() })
}

func (h host) Patchable(ctx context.Context) bool {
	s := h.files
	if !s.worthPatching(h.node) {
		return false
	}
	if !s.client.Capabilities().PatchesInPlace && !s.calls.Away() {
		_ = s.resolver.onceAtServer(ctx, itself(h.node), func(ctx context.Context, path string) error { // or else it is sent whole
			folder, _ := davpath.Split(path)
			s.client.Writer().TryPatching(ctx, folder, s.locker.table.Covering(folder))
			return nil
		})
	}
	return s.client.Capabilities().PatchesInPlace
}

func (h host) UseDraft(ctx context.Context, draft *spool.Blob, base davclient.Resource) error {
	s, n := h.files, h.node
	if base.ETag == "" {
		s.reuseAmbiguous(ctx, n)
	}
	return get(s.tree, func() error {
		if !n.removed() {
			if err := s.queue.recordDraft(n, draft); err != nil {
				return s.content.LogIfFull(err)
			}
		}
		n.file.UseDraft(draft)
		return nil
	})
}
