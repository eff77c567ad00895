package journal

import (
	"context"
	"os"
	"path/filepath"

	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/fs/upload"
)

const uploadsDir = "uploads"

func (j *Journal) startUploads(link Link) {
	queued := map[uint64]*spool.Blob{}
	j.locked(func() {
		for _, e := range j.entries {
			if e.phase.queued() && e.blob != nil && e.unfit() == nil {
				queued[e.blob.ID()] = e.blob
			}
		}
	})
	j.uploads = upload.Start(upload.Link{
		Client: link.Client, Writer: link.Client.Writer(), Locks: link.Locks.Covering,
		Disk: j.disk, Dir: filepath.Join(j.dir, uploadsDir), Logger: j.logger, OnPanic: link.OnPanic,
	}, func(id uint64) *spool.Blob { return queued[id] })
}

// SendEarly begins to upload a draft. path returns where the mount shows its file, or "".
func (j *Journal) SendEarly(draft *spool.Blob, path func() string) *upload.Upload {
	return j.uploads.Begin(draft, func() string {
		if shown := path(); !j.NamePending(shown) {
			return shown
		}
		return ""
	})
}

// AwaitDelivery waits until some queued content has gone to the server, and so can leave the local disk.
// It reports false if there is none, or the server is away.
func (j *Journal) AwaitDelivery(ctx context.Context) bool {
	before := j.Backlog().Bytes
	var less bool
	_ = j.unlessAway(ctx, func() bool {
		j.endPauses()
		less = j.backlog.Bytes < before
		return less || before == 0 || j.away()
	})
	if less {
		_ = j.flushLog() // which lets go of content that the log still needed
	}
	return less
}

// openContent returns nil for a blob that only its upload can deliver.
func openContent(b *spool.Blob) (*os.File, error) {
	if b.Dropped() {
		return nil, nil //nolint:nilnil // as the comment says
	}
	return os.Open(b.Filename())
}

// sendParts sends a large blob's parts, and returns the context for the Put that joins them.
func (d *delivery) sendParts(ctx context.Context, b *spool.Blob) (context.Context, error) {
	parts, err := d.journal.uploads.Complete(ctx, b, d.e.path, d.progress)
	if err != nil || parts == nil {
		return ctx, err
	}
	return write.WithParts(ctx, parts, b.Dropped(), b.MayHaveArrived), nil
}
