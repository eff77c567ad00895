package volume

import (
	"context"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/batch"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Status describes the mount, with no request.
func (v *Volume) Status() report.Status {
	status := v.connection()
	status.Writeback, status.Locks = v.parts.Calls.Writeback.Load(), v.Checkouts.Held()
	status.Transfers, status.CacheBytes = []report.Transfer{}, v.parts.Content.Cache.Used()
	status.CacheHits, status.CacheMisses = v.parts.Content.Cache.Reads()
	v.parts.Journal.Describe(&status)
	v.Describe(&status)
	slices.SortFunc(status.Transfers, func(a, b report.Transfer) int { return strings.Compare(a.Path, b.Path) })
	return status
}

func (v *Volume) connection() report.Status {
	if cause := v.parts.Client.AwayCause(); cause != nil {
		return report.Status{ConnectionError: cause.Error(), AwaySince: v.parts.Client.AwaySince()}
	}
	return report.Status{Connected: true}
}

// Sync waits until the server has every change made so far. It fails if the server stays away, or
// has refused one since the last Sync.
func (v *Volume) Sync(ctx context.Context) error {
	v.AwaitDrafts(ctx)
	return v.parts.Journal.Sync(ctx)
}

// SyncMember waits until a member's changes have ended. It fails only if it has to give up.
func (v *Volume) SyncMember(ctx context.Context, member uint32) error {
	v.AwaitDrafts(ctx)
	return v.parts.Journal.SyncGroup(ctx, journal.GroupOf(member))
}

// Batches returns the commands that have write-back of their own.
func (v *Volume) Batches() *batch.Set { return &v.parts.Calls.Batches }

// FinishBatch ends a batch, and waits for its changes. It fails only if it has to give up.
func (v *Volume) FinishBatch(ctx context.Context, b *batch.Batch) error {
	v.SubmitClosed(ctx, b)
	v.parts.Calls.Batches.End(b)
	return v.parts.Journal.SyncGroup(ctx, b.Group())
}

// BatchStatus describes the connection, and the batch's own backlog, uploads, conflicts and failures.
func (v *Volume) BatchStatus(b *batch.Batch) report.Status {
	status := v.connection()
	v.parts.Journal.DescribeGroup(b.Group(), &status)
	return status
}
