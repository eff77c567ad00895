package vfs

import (
	"cmp"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/fs/report"
)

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
