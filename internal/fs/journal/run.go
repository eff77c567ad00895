package journal

import (
	"context"
	"errors"
	"log/slog"
	"strconv"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/locks"
)

// run is all that a delivery has of the journal. The delivery answers with a Result, which
// Journal.settle judges.
type run struct {
	client *davclient.Client
	locks  *locks.Table
	logger *slog.Logger
	*learned
	asked *Change
	// e may be read freely, since only its run changes it, and does so through update.
	e *task

	// These are for run's own methods.
	journal *Journal
	entry   *Entry
}

func (j *Journal) deliver(e *Entry) {
	d := &delivery{run: &run{j.link.Client, j.link.Locks, j.logger, &j.learned, &e.asked, &e.task, j, e}}
	_ = j.until(j.ctx, func() bool { return !j.fenced(e) }) // the delivery fails in its turn
	ctx := j.ctx
	if e.asked.Impatient {
		ctx = davclient.Impatient(ctx)
	}
	j.settle(e, d.deliver(ctx))
}

// update changes the task and, if it is durable, stores it. A change may make it durable, unless it is a Copy.
func (r *run) update(change func()) {
	r.journal.mu.Lock()
	defer r.journal.mu.Unlock()
	change()
	r.journal.reindex(r.entry, r.entry.indexKeys()...)
	r.journal.save(r.entry)
}

// noteConflictCopy reports the task's conflict copy, for a run whose Result will not name it.
func (r *run) noteConflictCopy() {
	r.journal.locked(func() {
		r.entry.copiedBeside = true
		r.journal.noteConflict(r.entry)
	})
}

// alongside makes a request while the run goes on with another. The run must take its outcome.
func (r *run) alongside(request func() error) <-chan error {
	outcome := make(chan error, 1)
	r.journal.tasks.Go(func() {
		err := ErrClosed // stands if it panics
		defer func() { outcome <- err }()
		err = request()
	})
	return outcome
}

func (r *run) flushBeforeSending() error { return r.journal.flushBeforeSending(r.entry) }

func (r *run) progress(sent int64) { r.entry.sent.Store(sent) }

func (r *run) scratchBlob() (*spool.Blob, error) { return r.journal.NewBlob(0, nil) }

// keepScratch sets a scratch blob aside for the user, as a refused save to the task's path.
func (r *run) keepScratch(b *spool.Blob, base *davclient.Resource, cause error) error {
	j := r.journal
	e := newEntry(j.lastID.Add(1), Change{Op: Put, Path: r.e.path, Target: Ref{Version: base}, Blob: b})
	b.Retain()
	b.Seal()
	e.err = cause
	j.locked(func() { j.keepRefused(e, nil) })
	return errors.Join(j.flushContent(e), j.flushLog())
}

// uploadID names an upload of b, the same after a crash.
func (r *run) uploadID(b *spool.Blob) string {
	return r.journal.Instance() + "-" + strconv.FormatUint(b.ID(), 10)
}

// isFinal reports whether a step's failure is the server's verdict, so that the run is to clean up after it.
func (r *run) isFinal(ctx context.Context, err error) bool {
	return ctx.Err() == nil && !errors.Is(err, davclient.ErrUnreachable) && (isVerdict(err) || r.journal.rootAnswers())
}
