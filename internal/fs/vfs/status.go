package vfs

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/owners"
)

// Status describes the mount, with no request.
func (fs *FS) Status() report.Status {
	status := fs.connection()
	status.Writeback, status.Locks = fs.switches.writeback.Load(), fs.describeLocks(fs.locks.Held())
	status.Transfers, status.CacheBytes = []report.Transfer{}, fs.store.Used()
	status.CacheHits, status.CacheMisses = fs.store.Reads()
	status.Hint = fs.hint()
	fs.journal.Describe(&status)
	fs.locked(func() { fs.downloads.Describe(&status, (*Node).path) })
	slices.SortFunc(status.Transfers, func(a, b report.Transfer) int { return strings.Compare(a.Path, b.Path) })
	return status
}

func (fs *FS) connection() report.Status {
	if cause := fs.client.AwayCause(); cause != nil {
		return report.Status{ConnectionError: cause.Error(), AwaySince: fs.client.AwaySince()}
	}
	return report.Status{Connected: true}
}

// Sync waits until the server has every change made so far. It fails if the server stays away, or
// has refused one since the last Sync.
func (fs *FS) Sync(ctx context.Context) error {
	fs.awaitReleases(ctx, (*Node).hasDraft)
	return fs.journal.Sync(ctx)
}

// awaitReleases allows for the kernel's word of a close that has only just returned, since some
// files are sent only then.
func (fs *FS) awaitReleases(ctx context.Context, due func(*Node) bool) {
	const step = time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, releaseLag)
	defer cancel()
	for len(fs.openNodes(due)) > 0 && ctx.Err() == nil {
		time.Sleep(step)
	}
}

// Recovery returns the journal, for its kept content.
func (fs *FS) Recovery() *journal.Journal { return fs.journal }

// RetryKept sends kept content again.
func (fs *FS) RetryKept(ctx context.Context, id uint64) error {
	if fs.ReadOnly() {
		return syscall.EROFS
	}
	kept, _ := fs.journal.KeptAs(id) // Retry knows what to say of an unknown id
	owner := fs.keptOwner(kept)
	atName := func() owners.Record { return fs.owners.Get(func() string { return kept.Path }).For(kept.Meta.Owner) }
	err := fs.journal.Retry(ctx, id, func(path string) {
		if isConflictCopy := path != kept.Path; isConflictCopy && owner != (owners.Record{}) {
			_ = fs.owners.Set(path, owner) // the name on the server is what is left then
			if kept.New && atName() == owner {
				fs.owners.Remove(kept.Path)
				fs.invalidatePath(kept.Path)
			}
		}
		fs.invalidatePath(path)
	})
	if err == nil && owner != (owners.Record{}) && atName() == (owners.Record{}) {
		_ = fs.owners.Set(kept.Path, owner)
		fs.invalidatePath(kept.Path)
	}
	return err
}

// keptOwner returns the owner that kept content was saved with, or else the one that root gave its name afterwards.
func (fs *FS) keptOwner(kept journal.Intent) owners.Record {
	if saved := kept.Owner.For(kept.Meta.Owner); saved != (owners.Record{}) {
		return saved
	}
	if later := fs.owners.Get(func() string { return kept.Path }); later.Stored == kept.Meta.Owner {
		return later
	}
	return owners.Record{}
}
