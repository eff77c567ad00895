package vfs

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"
)

// noticeWait bounds the wait for the kernel to drop a name: it may be busy in that folder.
const noticeWait = 500 * time.Millisecond

// Kernel is the kernel's side of a Node.
type Kernel interface {
	// ForgetName drops what the kernel remembers of a name in this folder. It may block.
	ForgetName(name string)
}

// Bind returns the node's Kernel, which create makes the first time.
func (fs *FS) Bind(n *Node, create func() Kernel) Kernel {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.kernel == nil {
		n.kernel = create()
	}
	return n.kernel
}

// Epoch changes when what the kernel has cached of the node's content, or members, is out of date.
func (fs *FS) Epoch(n *Node) uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.epoch
}

// forgetName tells the kernel from a goroutine of its own, since the kernel may be waiting for
// the very call that we are in. It is called with mu.
func (fs *FS) forgetName(dir *Node, name string) {
	kernel := dir.kernel
	if kernel == nil || fs.ctx.Err() != nil {
		return
	}
	done := make(chan struct{})
	fs.notices[done] = struct{}{}
	go func() {
		kernel.ForgetName(name)
		fs.mu.Lock()
		defer fs.mu.Unlock()
		delete(fs.notices, done)
		close(done)
	}()
}

// awaitNotices waits until the kernel has been told, so that the caller's next call sees the change.
func (fs *FS) awaitNotices(ctx context.Context) {
	fs.mu.Lock()
	notices := slices.Collect(maps.Keys(fs.notices))
	fs.mu.Unlock()
	if len(notices) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, noticeWait)
	defer cancel()
	for _, done := range notices {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}

// invalidate doubts everything at and below a path that was changed behind the tree's back.
func (fs *FS) invalidate(path string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.delivered++
	dir := fs.root
	for name, rest, more := strings.Cut(path, "/"); path != ""; name, rest, more = strings.Cut(rest, "/") {
		p := dir.folder.children.get(name)
		isFolder := p != nil && p.current != nil && p.current.folder != nil
		if !more || !isFolder {
			if fs.doubt(dir, name); isFolder {
				fs.doubtTree(p.current)
			}
			return
		}
		dir = p.current
	}
}

func (fs *FS) doubtTree(dir *Node) {
	dir.expire()
	for _, p := range dir.folder.children.live() {
		if p.current != nil && p.current.folder != nil {
			fs.doubtTree(p.current)
		}
	}
}
