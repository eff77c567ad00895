// Package upload sends large files to the server in parts: while they are being written, several at
// once, and resuming after an outage or a crash. The parts wait outside the file until the journal's save
// joins them, so until then nothing depends on them. If they fail, the file is sent whole.
//
// The exception is a file that is larger than the local disk, whose parts are then the only copy.
package upload

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
)

const (
	// From is the size from which a file is worth the requests that parts cost.
	From = 2 * write.PartSize
	// discardPause is the time between tries to remove parts while the server is away.
	discardPause = 3 * time.Second
)

// Link is what uploads need.
type Link struct {
	Client interface {
		Retry(ctx context.Context, attempt func() error) error
		AwayCause() error
		Stat(ctx context.Context, path string) (remote.Resource, error)
	}
	Writer *write.Writer
	// Locks returns our locks that cover a path.
	Locks func(path string) []remote.Lock
	Disk  disk.Disk
	// Dir holds a record of each upload that has something on the server.
	Dir     string
	Logger  *slog.Logger
	OnPanic task.OnPanic
}

// Table is a mount's uploads.
type Table struct {
	link   Link
	ctx    context.Context //nolint:containedctx // uploads outlive the calls that start them
	cancel context.CancelFunc
	tasks  task.Group

	// mu guards the rest. An Upload's mutex is taken before it.
	mu  sync.Mutex
	all map[*spool.Blob]*Upload
}

// Start takes up what an earlier mount has begun. queued returns the blob with an id if a save of it is
// still to be delivered. Other uploads are removed from the server.
func Start(link Link, queued func(id uint64) *spool.Blob) *Table {
	t := &Table{link: link, tasks: task.Group{OnPanic: link.OnPanic}, all: map[*spool.Blob]*Upload{}}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	for name, r := range t.loadRecords() {
		b := queued(r.Content)
		resumes := b != nil && len(r.Stored) > 0 && r.Stored.Valid(b.Size())
		if !resumes {
			b = &spool.Blob{} // it only stands for the upload in the table
		}
		u := t.add(b, name, nil)
		u.phase, u.folder, u.stored, u.parts = sealed, string(r.Folder), r.Stored, link.Writer.PartsAt(u.place(), r.InChunks)
		u.saved = []byte{} // there is a record
		if u.sent.Store(r.Stored.Len()); !resumes {
			t.discardSoon(u)
		}
	}
	return t
}

// Stop ends all requests. What is on the server stays recorded.
func (t *Table) Stop() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.tasks.Wait()
}

func (t *Table) spawn(run func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() == nil {
		t.tasks.Go(run)
	}
	return t.ctx.Err() == nil
}

func (t *Table) add(b *spool.Blob, name string, target func() string) *Upload {
	u := &Upload{table: t, blob: b, name: name, target: target, changed: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancel(t.ctx)
	t.mu.Lock()
	t.all[b] = u
	t.mu.Unlock()
	b.OnFree(func() { t.discardSoon(u) })
	return u
}

func (t *Table) of(b *spool.Blob) *Upload {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.all[b]
}

func (t *Table) discardSoon(u *Upload) {
	t.spawn(func() {
		for t.link.Client.AwayCause() != nil || u.discard(t.ctx) != nil {
			if u.cancel(); !u.hasParts() {
				break
			}
			select {
			case <-time.After(discardPause):
			case <-t.ctx.Done():
				return
			}
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.all, u.blob)
	})
}

func (u *Upload) hasParts() (has bool) {
	u.locked(func() { has = u.parts != nil || u.workers > 0 })
	return has
}

// Begin starts the upload of a draft that has no missing ranges. target returns the file's path on the server, or "".
func (t *Table) Begin(draft *spool.Blob, target func() string) *Upload {
	return t.add(draft, write.PartsName(), target)
}

// Abandon gives up the upload of a draft that will not be saved, unless writing to it depends on that.
func (u *Upload) Abandon() {
	if !u.blob.Dropped() {
		u.table.discardSoon(u)
	}
}

// Complete sends what the server lacks of a sealed blob that is to be saved at path. It returns nil
// parts and no error if the blob is to be sent whole.
func (t *Table) Complete(ctx context.Context, b *spool.Blob, path string, progress func(sent int64)) (write.Parts, error) {
	u := t.of(b)
	if u == nil && b.Dropped() {
		return nil, spool.ErrDropped
	}
	if u == nil && (b.Size() < From || b.Partial()) {
		return nil, nil //nolint:nilnil // as the comment says
	}
	if u == nil {
		u = t.Begin(b, nil)
	}
	parts, err := u.complete(ctx, path, progress)
	partsAlone := errors.Is(err, fault.ErrUnreachable) && t.serverAnswers(ctx)
	if err == nil || b.Dropped() || write.Resumable(ctx, err) && !partsAlone {
		return parts, err
	}
	t.link.Logger.Debug("a large file is sent whole", "path", path, "why", err)
	return nil, u.discard(ctx)
}

// serverAnswers tells parts that always fail, and would hold the save up for good, from an outage.
func (t *Table) serverAnswers(ctx context.Context) bool {
	_, err := t.link.Client.Stat(transport.Impatient(ctx), "")
	return err == nil
}

// End removes what is left of a blob's upload, once its save has succeeded or been refused.
func (t *Table) End(ctx context.Context, b *spool.Blob) {
	if u := t.of(b); u != nil {
		_ = u.discard(ctx) // it is tried again when the blob is freed
	}
}

// within returns the uploads that may have a file at or below a folder.
func (t *Table) within(folder string) []*Upload {
	t.mu.Lock()
	all := slices.Collect(maps.Values(t.all))
	t.mu.Unlock()
	return slices.DeleteFunc(all, func(u *Upload) (outside bool) {
		u.locked(func() { outside = u.parts == nil || !davpath.Within(u.folder, folder) })
		return outside
	})
}

// Vacate gives up the uploads in a folder that is about to be removed, except those that are the only copy.
func (t *Table) Vacate(ctx context.Context, folder string) error {
	for _, u := range t.within(folder) {
		if u.blob.Dropped() && u.ctx.Err() == nil {
			continue
		}
		if err := u.discard(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Moved has uploads follow a folder that the server has renamed.
func (t *Table) Moved(from, to string) {
	for _, u := range t.within(from) {
		u.locked(func() { u.folder = davpath.Moved(u.folder, from, to) })
		u.saveRecord()
	}
}
