package room

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync"
	"time"
	"weak"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/vfs"
)

const (
	// unlimitedFiles is what df -i shows as free where the server states no limit.
	unlimitedFiles = 1 << 30
	// folderCost is the most that servers are known to charge for a change without content.
	folderCost = 4096
)

// Folders is what Quotas needs of the mount's names.
type Folders interface {
	Root() *vfs.Node
	Walk(ctx context.Context, path string) (*vfs.Node, error)
	StoredFolder(*vfs.Node) *vfs.Node
	AtServer(context.Context, *vfs.Node, vfs.Request) error
	SyncDir(context.Context, *vfs.Node) error
}

// Quotas reads the quota of each folder, and is the mount's vfs.Space.
type Quotas struct {
	Client *davclient.Client
	Calls  *call.Runner
	// MaxAge is how long a reading is believed.
	MaxAge time.Duration
	// Queued returns the bytes that are on their way to the server.
	Queued func() int64
	// Extra, if set, gives limits from outside WebDAV.
	Extra func(context.Context) (bytes, files davclient.Quota, ok bool)
	// OnReading, if set, is told of each.
	OnReading func(path string, quota davclient.Quota)

	folders  Folders
	tracker  Tracker
	readings sync.Map // of *Reading, by the folder's ID
}

// Follow must be called before any other method.
func (q *Quotas) Follow(folders Folders, events *vfs.Events) {
	q.folders = folders
	events.Changed.Subscribe(func(string) { q.tracker.Invalidate() })
	events.Removed.Subscribe(func(vfs.Removal) { q.tracker.NoteRemoval() })
	events.Saved.Subscribe(func(g vfs.Growth) {
		if q.tracker.Invalidate(); g.Err == nil {
			q.tracker.NoteSave(g.Bytes)
		} else if vfs.NoSpace(g.Err) {
			q.tracker.NoteRefusal(g.Bytes, g.Err)
		}
	})
}

// Usage implements vfs.Space.
func (q *Quotas) Usage(ctx context.Context, n *vfs.Node) (vfs.Usage, error) {
	quota, err := q.At(ctx, n)
	// df lists every mount, and must not fail for one whose server does.
	if err != nil && ctx.Err() != nil {
		return vfs.Usage{}, err
	}
	usage := vfs.Usage{UsedBytes: max(0, quota.Used), FreeBytes: Unlimited, FreeFiles: unlimitedFiles}
	if quota.Available >= 0 {
		usage.FreeBytes = quota.Available
	}
	if q.Extra != nil && !q.Calls.Away() {
		if bytes, files, ok := q.Extra(ctx); ok {
			tighter := quota.Available < 0 || bytes.Available < quota.Available
			if bytes.Available >= 0 && tighter {
				usage.UsedBytes, usage.FreeBytes = max(0, bytes.Used), bytes.Available
			}
			if files.Available >= 0 {
				usage.UsedFiles, usage.FreeFiles = max(0, files.Used), files.Available
			}
		}
	}
	if q.Calls.Writeback.Load() || q.Calls.Batches.Any() {
		queued := min(q.Queued(), usage.FreeBytes)
		usage.UsedBytes += min(queued, math.MaxInt64-usage.UsedBytes)
		usage.FreeBytes -= queued
	}
	return usage, nil
}

// Fresh reads the quota at a path anew.
func (q *Quotas) Fresh(ctx context.Context, path string) (davclient.Quota, error) {
	n, err := q.folders.Walk(ctx, path)
	if err != nil {
		return davclient.Quota{}, err
	}
	return q.read(ctx, q.folders.StoredFolder(n), 0, false)
}

// At returns the quota of the folder that n is or is in, or the root's if that has none.
func (q *Quotas) At(ctx context.Context, n *vfs.Node) (davclient.Quota, error) {
	dir, root := q.folders.StoredFolder(n), q.folders.Root()
	quota, err := q.read(ctx, dir, q.MaxAge, true)
	if quota.Used >= 0 || quota.Available >= 0 || dir == root {
		return quota, err
	}
	return q.read(ctx, root, q.MaxAge, true)
}

// read returns a reading no older than maxAge or this mount's last change. If lenient is set,
// an outage gives the last reading instead of a wait.
func (q *Quotas) read(ctx context.Context, dir *vfs.Node, maxAge time.Duration, lenient bool) (davclient.Quota, error) {
	stored, _ := q.readings.Load(dir.ID())
	last, _ := stored.(*Reading)
	last = cmp.Or(last, &Reading{Quota: davclient.Quota{Used: -1, Available: -1}})
	if lenient && q.Calls.Away() || q.tracker.Fresh(last, maxAge) {
		return last.Quota, nil
	}
	reading := q.tracker.NewReading()
	err := q.Calls.Await(ctx, q.Calls.Share(false, func(ctx context.Context) error {
		return q.folders.AtServer(ctx, dir, func(ctx context.Context, path string) (err error) {
			reading.Quota, err = q.Client.Quota(ctx, path)
			if err == nil && q.OnReading != nil {
				q.OnReading(path, reading.Quota)
			}
			return err
		})
	}), lenient)
	if err != nil {
		return last.Quota, call.IgnoreAway(err)
	}
	if _, had := q.readings.Swap(dir.ID(), reading); !had {
		readings := weak.Make(&q.readings) // or the cleanup would keep the root, and so the whole mount
		runtime.AddCleanup(dir, func(id uint64) {
			if all := readings.Value(); all != nil {
				all.Delete(id)
			}
		}, dir.ID())
	}
	return reading.Quota, nil
}

// Explain implements vfs.Space.
func (q *Quotas) Explain(ctx context.Context, n *vfs.Node, size int64, err error) error {
	if !errors.Is(err, davclient.ErrStorage) {
		return err
	}
	q.tracker.Invalidate()
	if quota, _ := q.At(ctx, n); quota.Available >= 0 && quota.Available < max(size, folderCost) {
		return fmt.Errorf("%w: %w", davclient.ErrQuota, err)
	}
	return err
}

// Due implements vfs.Space.
func (q *Quotas) Due(growth, next int64) bool { return q.tracker.WorthAsking(growth, next) }

// Check implements vfs.Space.
func (q *Quotas) Check(ctx context.Context, n *vfs.Node, growth int64) (next int64, err error) {
	read := func() davclient.Quota {
		quota, _ := q.At(ctx, n)
		return quota
	}
	if next, err = q.tracker.Judge(growth, read); err == nil || q.Calls.Waits(ctx) {
		return next, err
	}
	_ = q.folders.SyncDir(ctx, q.folders.StoredFolder(n)) // removals that are still queued may make room
	return q.tracker.Judge(growth, read)
}
