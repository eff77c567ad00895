package vfs

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/report"
)

// Status describes the mount, with no request.
func (fs *FS) Status() report.Status {
	status := report.Status{
		Connected: true, Writeback: fs.opts.Writeback, Locks: fs.describeLocks(fs.locks.Held()),
		Transfers: []report.Transfer{}, CacheBytes: fs.store.Used(),
	}
	if cause := fs.client.AwayCause(); cause != nil {
		status.Connected, status.ConnectionError = false, cause.Error()
	}
	fs.journal.Describe(&status)
	fs.locked(func() { fs.downloads.describe(&status) })
	slices.SortFunc(status.Transfers, func(a, b report.Transfer) int { return strings.Compare(a.Path, b.Path) })
	return status
}

// Sync waits until the server has every change made so far. It fails if the server stays away, or
// has refused one since the last Sync.
func (fs *FS) Sync(ctx context.Context) error {
	fs.awaitReleases(ctx)
	return fs.journal.Sync(ctx)
}

// awaitReleases allows for the kernel's word of a close that has only just returned, since some
// files are sent only then.
func (fs *FS) awaitReleases(ctx context.Context) {
	const step = time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, releaseLag)
	defer cancel()
	for len(fs.openNodes((*Node).hasDraft)) > 0 && ctx.Err() == nil {
		time.Sleep(step)
	}
}

// Recovery returns the journal, for its kept content.
func (fs *FS) Recovery() *journal.Journal { return fs.journal }

// RetryKept sends kept content again.
func (fs *FS) RetryKept(ctx context.Context, id uint64) error {
	if fs.opts.ReadOnly {
		return syscall.EROFS
	}
	return fs.journal.Retry(ctx, id, fs.invalidatePath)
}

// downloads is the progress of the downloads in flight.
type downloads struct {
	mu     sync.Mutex
	byNode map[*Node]*transfer
}

// transfer is the requests in flight for one node.
type transfer struct {
	requests int
	total    int64
	done     atomic.Int64
	started  time.Time
}

// begin counts a request until end is called. Its bytes are to go through the writer.
func (d *downloads) begin(n *Node, length int64, w io.Writer) (_ *countingWriter, end func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	t := cmp.Or(d.byNode[n], &transfer{started: time.Now()})
	t.requests++
	t.total += length
	d.byNode[n] = t
	return &countingWriter{Writer: w, transfer: t}, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		t.requests--
		if t.requests == 0 {
			delete(d.byNode, n)
		}
	}
}

// describe is called with FS.mu, for the paths.
func (d *downloads) describe(status *report.Status) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for n, t := range d.byNode {
		status.Transfers = append(status.Transfers, report.NewTransfer(n.path(), false, t.done.Load(), t.total, t.started))
	}
}

type countingWriter struct {
	io.Writer
	transfer *transfer
	written  int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.written += int64(n)
	w.transfer.done.Add(int64(n))
	return n, err
}
