package vfs

import (
	"context"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/content"
)

const (
	// Append is the offset that writes at the end of the file.
	Append = -1
	// admitEvery is how much a handle may write between looks at the backlog.
	admitEvery = 1 << 20
)

// Handle is an open file. Reading cached bytes and writing to a draft do not take the tree's mutex.
type Handle struct {
	files  *files
	node   *Node
	file   *openFile
	dentry *dentry // as it was when opened: file locks stay with the name
	use    handleUse
	opened time.Time
	batch  *batch.Batch // that opened it for writing
	member uint32       // likewise
	ahead  cache.ReadAhead
	// outdated means that the node has moved to another version under this handle.
	outdated atomic.Bool
	// admitted is how much more it may write without a look at the backlog. The file's Writer guards it.
	admitted int

	// mu guards the rest.
	mu    sync.Mutex
	state handlePhase
	// authors are the processes that have written since they last closed it. 0 stands for any.
	// Each has the number of its latest edit.
	authors   map[uint32]uint64
	edits     uint64
	lastClose time.Time
}

// handleUse is what a handle is for.
type handleUse uint8

const (
	reading handleUse = iota
	writing
	reserving // it stands in for one that is to come, and so has no version of its own
)

// handlePhase is what has last happened to a handle. Its descriptors are closed one by one, and then it is released.
type handlePhase uint8

const (
	inUse  handlePhase = iota
	closed             // its content was complete at a close, whatever becomes of the release
	closeFailed
	released
)

// asOpener returns the context for a call that has no caller, or comes too often to look its caller up.
func (h *Handle) asOpener(ctx context.Context) context.Context {
	return call.ByMember(h.files.calls.InBatch(ctx, h.batch), h.member)
}

func (h *Handle) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (h *Handle) phase() (p handlePhase) {
	h.locked(func() { p = h.state })
	return p
}

// Writes reports whether the handle can change the file.
func (h *Handle) Writes() bool { return h.use == writing }

// Epoch is FS.Epoch for the handle's node.
func (h *Handle) Epoch() uint64 { return h.node.epoch.Load() }

func staleIfOutdated(err error) error {
	if content.Outdated(err) {
		return syscall.ESTALE
	}
	return err
}

// Read reads from the version that the handle has. If that is gone from the server, it returns ESTALE.
func (h *Handle) Read(ctx context.Context, p []byte, off int64) (data content.Data, err error) {
	read := func(v content.View) (err error) {
		// Checked after the view is taken, since it is set before the node moves on.
		if h.outdated.Load() {
			return syscall.ESTALE
		}
		if v.Cached != nil {
			h.files.tree.events.Read.publish(Reading{h.node, off, int64(len(p)), v.Base.Size, &h.ahead, v.Cached, v.Fetch})
		}
		data, err = v.Read(ctx, p, off)
		return err
	}
	for try := 0; ; try++ {
		err = h.files.calls.Run(func() error { return h.file.With(ctx, read) })
		if !content.Outdated(err) || try == maxReopens || !h.files.followAppend(ctx, h.node, true) {
			return data, staleIfOutdated(err)
		}
	}
}

// Write writes to the file's draft on behalf of a process, or of the kernel if that is 0.
func (h *Handle) Write(ctx context.Context, p []byte, off int64, process uint32) error {
	target := func(size int64) ranges.Range {
		if off == Append {
			return ranges.Range{Start: size, End: size + int64(len(p))}
		}
		return ranges.Range{Start: off, End: off + int64(len(p))}
	}
	ctx = h.asOpener(ctx)
	err := h.edit(ctx, process, func(size int64) error {
		r := target(size)
		if err := h.admit(ctx, len(p)); err != nil {
			return err
		}
		if err := h.checkSpace(ctx, r.End); err != nil {
			return err
		}
		return h.file.WriteAt(ctx, p, r.Start)
	})
	if err != nil {
		size, _ := h.file.Size()
		h.file.AddGap(target(size), err)
	}
	return err
}

// admit lets a write begin. The journal, which all files share, is asked only now and then.
func (h *Handle) admit(ctx context.Context, length int) error {
	if h.admitted -= length; h.admitted > 0 && h.file.State() == content.Dirty {
		return h.files.calls.Writable()
	}
	err := h.files.calls.Admit(ctx)
	if h.admitted = 0; err == nil {
		h.admitted = admitEvery
	}
	return err
}

// checkSpace fails a write early, when the save that it belongs to is bound to be refused. Shells
// ignore what close returns, and there is no sense in staging what cannot be sent.
func (h *Handle) checkSpace(ctx context.Context, end int64) (err error) {
	s, f := h.files, h.file
	size, stored := f.Size()
	if end > max(size, stored) && s.space.Due(end-stored, f.nextSpaceCheck) && !get(s.tree, h.node.removed) {
		f.nextSpaceCheck, err = s.space.Check(ctx, h.node, end-stored)
	}
	return err
}

// resize is called with the file's Writer.
func (h *Handle) resize(ctx context.Context, size int64) error {
	if err := h.checkSpace(ctx, size); err != nil {
		return err
	}
	return h.file.Resize(ctx, size)
}

// Truncate sets the file's length.
func (h *Handle) Truncate(ctx context.Context, size int64, process uint32) error {
	return h.edit(ctx, process, func(before int64) error {
		if size != before {
			return h.resize(ctx, size)
		}
		h.file.DropGaps(size)
		return nil
	})
}

// Allocate makes the file at least end bytes long, unless keepSize is set, after clearing zero.
func (h *Handle) Allocate(ctx context.Context, end int64, keepSize bool, zero ranges.Range, process uint32) error {
	return h.edit(ctx, process, func(size int64) error {
		if zero.Len() > 0 && zero.Start < size {
			if err := h.file.Zero(ctx, zero); err != nil {
				return err
			}
		}
		if keepSize || end <= size {
			return nil
		}
		return h.resize(ctx, end)
	})
}

// edit runs a change with the file's Writer, and makes the process answerable for it at close.
func (h *Handle) edit(ctx context.Context, process uint32, change func(size int64) error) error {
	return staleIfOutdated(h.files.calls.Run(func() error {
		if err := h.file.Writer.Lock(ctx); err != nil {
			return err
		}
		defer h.file.Writer.Unlock()
		h.locked(func() {
			h.edits++
			h.authors[process] = h.edits
			// What a mapping writes back after the close needs no other.
			if h.state = min(h.state, closed); process != 0 {
				h.state = inUse
			}
		})
		size, _ := h.file.Size()
		if h.outdated.Load() {
			return syscall.ESTALE
		}
		return change(size)
	}))
}
