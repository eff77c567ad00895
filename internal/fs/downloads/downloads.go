// Package downloads counts the progress of downloads for the status.
package downloads

import (
	"cmp"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/base/report"
)

// Progress is the downloads in flight, by file. Its zero value is ready for concurrent use.
type Progress[F comparable] struct {
	mu     sync.Mutex
	byFile map[F]*transfer
}

// transfer is the requests in flight for one file.
type transfer struct {
	requests int
	total    int64
	done     atomic.Int64
	started  time.Time
}

// Begin counts a request until end is called. Its bytes are to go through the writer.
func (p *Progress[F]) Begin(file F, length int64, w io.Writer) (_ *Writer, end func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byFile == nil {
		p.byFile = map[F]*transfer{}
	}
	t := cmp.Or(p.byFile[file], &transfer{started: time.Now()})
	t.requests++
	t.total += length
	p.byFile[file] = t
	return &Writer{to: w, transfer: t}, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		t.requests--
		if t.requests == 0 {
			delete(p.byFile, file)
		}
	}
}

// Describe adds the downloads to a status.
func (p *Progress[F]) Describe(status *report.Status, path func(F) string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for file, t := range p.byFile {
		status.Transfers = append(status.Transfers, report.NewTransfer(path(file), false, t.done.Load(), t.total, t.started))
	}
}

// Writer counts the bytes of one request.
type Writer struct {
	to       io.Writer
	transfer *transfer
	written  int64
}

func (w *Writer) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	w.written += int64(n)
	w.transfer.done.Add(int64(n))
	return n, err
}

// Written is how far the request has got.
func (w *Writer) Written() int64 { return w.written }
