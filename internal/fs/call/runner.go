// Package call decides how a call on a mount runs: whether it waits for the server, what an outage
// does to it, and how it ends with the mount. It knows nothing of names or files, and takes no mutex.
package call

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Runner runs the calls and background tasks of one mount.
type Runner struct {
	// ReadOnly and Writeback can change while mounted. Closing refuses new changes.
	ReadOnly, Writeback, Closing atomic.Bool
	// Batches are the commands that have write-back of their own.
	Batches batch.Set
	Tasks   task.Group
	// KeepRoom, if set, waits until the local disk can take a change that is written back.
	KeepRoom func(context.Context)

	client  *davclient.Client
	journal *journal.Journal
	ctx     context.Context //nolint:containedctx // shared requests outlive the calls that start them
	cancel  context.CancelFunc
	running atomic.Int64
	idle    chan struct{}
}

// NewRunner returns a Runner that is good until Cancel.
func NewRunner(client *davclient.Client, j *journal.Journal, onPanic task.OnPanic) *Runner {
	r := &Runner{client: client, journal: j, Tasks: task.Group{OnPanic: onPanic}, idle: make(chan struct{}, 1)}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Context ends with the mount.
func (r *Runner) Context() context.Context { return r.ctx }

// Cancelled reports whether the mount has ended.
func (r *Runner) Cancelled() bool { return r.ctx.Err() != nil }

// Cancel ends the requests in flight. Later calls get journal.ErrClosed.
func (r *Runner) Cancel() { r.cancel() }

// Drain waits for the calls and tasks that Cancel has ended.
func (r *Runner) Drain() {
	for r.running.Load() > 0 {
		<-r.idle
	}
	r.Tasks.Wait()
}

// Run runs work that uses the server or the local disk. Drain waits for it, so each wait within it
// must end with Context.
func (r *Runner) Run(work func() error) error {
	r.running.Add(1)
	defer r.leave()
	if r.Cancelled() {
		return journal.ErrClosed
	}
	err := work()
	if errors.Is(err, context.Canceled) && r.Cancelled() {
		return journal.ErrClosed
	}
	return err
}

func (r *Runner) leave() {
	if r.running.Add(-1) == 0 && r.Cancelled() {
		select {
		case r.idle <- struct{}{}:
		default:
		}
	}
}

// Request is Run for work whose context must end with the mount. With write-back it does not outwait an outage.
func (r *Runner) Request(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()
	if !r.Waits(ctx) {
		ctx = davclient.Impatient(ctx)
	}
	return r.Run(func() error { return work(ctx) })
}

// Background starts a task, unless the mount has ended.
func (r *Runner) Background(task func()) (started bool) {
	return r.Run(func() error { r.Tasks.Go(task); return nil }) == nil
}
