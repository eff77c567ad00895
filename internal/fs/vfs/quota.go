package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/room"
)

const (
	// unlimitedFiles is what df -i shows as free where the server states no limit.
	unlimitedFiles = 1 << 30
	// folderCost is the most that servers are known to charge for a change without content.
	folderCost = 4096
)

// Usage is what df shows.
type Usage struct{ UsedBytes, FreeBytes, UsedFiles, FreeFiles int64 }

// Statfs returns the quota that applies at a node.
func (fs *FS) Statfs(ctx context.Context, n *Node) (Usage, error) {
	quota, err := fs.quotaAt(ctx, n)
	// df lists every mount, and must not fail for one whose server does.
	if err != nil && ctx.Err() != nil {
		return Usage{}, err
	}
	usage := Usage{UsedBytes: max(0, quota.Used), FreeBytes: room.Unlimited, FreeFiles: unlimitedFiles}
	if quota.Available >= 0 {
		usage.FreeBytes = quota.Available
	}
	if fs.opts.ExtraQuota != nil && !fs.away() {
		if bytes, files, ok := fs.opts.ExtraQuota(ctx); ok {
			tighter := quota.Available < 0 || bytes.Available < quota.Available
			if bytes.Available >= 0 && tighter {
				usage.UsedBytes, usage.FreeBytes = max(0, bytes.Used), bytes.Available
			}
			if files.Available >= 0 {
				usage.UsedFiles, usage.FreeFiles = max(0, files.Used), files.Available
			}
		}
	}
	if fs.switches.writeback.Load() || fs.batches.Any() {
		queued := min(fs.journal.Backlog().Bytes, usage.FreeBytes)
		usage.UsedBytes += min(queued, math.MaxInt64-usage.UsedBytes)
		usage.FreeBytes -= queued
	}
	return usage, nil
}

// Quota reads the quota at a path afresh.
func (fs *FS) Quota(ctx context.Context, path string) (davclient.Quota, error) {
	n, err := fs.walk(ctx, path)
	if err != nil {
		return davclient.Quota{}, err
	}
	return fs.readQuota(ctx, fs.quotaFolder(n), 0, false)
}

// quotaAt returns the quota of the folder that n is or is in, or the root's if that has none.
func (fs *FS) quotaAt(ctx context.Context, n *Node) (davclient.Quota, error) {
	dir := fs.quotaFolder(n)
	quota, err := fs.readQuota(ctx, dir, fs.opts.FileRefresh, true)
	if quota.Used >= 0 || quota.Available >= 0 || dir == fs.root {
		return quota, err
	}
	return fs.readQuota(ctx, fs.root, fs.opts.FileRefresh, true)
}

func (fs *FS) quotaFolder(n *Node) *Node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for n.folder == nil || !n.onServer || !n.isCurrent() {
		n = n.place.parent
	}
	return n
}

// readQuota returns a reading no older than maxAge or this mount's last change. If lenient is set,
// an outage gives the last reading instead of a wait.
func (fs *FS) readQuota(ctx context.Context, dir *Node, maxAge time.Duration, lenient bool) (davclient.Quota, error) {
	last := cmp.Or(dir.folder.quota.Load(), &room.Reading{Quota: davclient.Quota{Used: -1, Available: -1}})
	anyAge := lenient && fs.away()
	if anyAge || fs.room.Fresh(last, maxAge) {
		return last.Quota, nil
	}
	reading := fs.room.NewReading()
	fs.mu.Lock()
	f := fs.launch(false, func(ctx context.Context) error {
		return fs.atServer(ctx, dir, "", func(ctx context.Context, path string) (err error) {
			reading.Quota, err = fs.client.Quota(ctx, path)
			if err == nil && fs.opts.OnQuota != nil {
				fs.opts.OnQuota(path, reading.Quota)
			}
			return err
		})
	})
	fs.mu.Unlock()
	err := fs.await(ctx, f, lenient)
	if err == nil {
		dir.folder.quota.Store(reading)
		return reading.Quota, nil
	}
	if errors.Is(err, errAway) {
		err = nil
	}
	return last.Quota, err
}

// explain tells a full quota from a full disk where the server has not. size is what it was asked to store.
func (fs *FS) explain(ctx context.Context, n *Node, size int64, err error) error {
	if !errors.Is(err, davclient.ErrStorage) {
		return err
	}
	fs.room.Invalidate()
	if quota, _ := fs.quotaAt(ctx, n); quota.Available >= 0 && quota.Available < max(size, folderCost) {
		return fmt.Errorf("%w: %w", davclient.ErrQuota, err)
	}
	return err
}

// checkRoom fails a write early, when the save that it belongs to is bound to be refused. Shells
// ignore what close returns, and there is no sense in staging what cannot be sent.
// It is called with the file's mutex.
func (fs *FS) checkRoom(ctx context.Context, n *Node, end int64) error {
	fs.mu.Lock()
	f, growth := n.file, end-n.res.Size
	exempt := growth <= 0 || end <= n.size() || n.place.unlinked
	fs.mu.Unlock()
	if exempt || !fs.room.WorthAsking(growth, f.roomCheckAt) {
		return nil
	}
	judge := func() (err error) {
		f.roomCheckAt, err = fs.room.Judge(growth, func() davclient.Quota {
			quota, _ := fs.quotaAt(ctx, n)
			return quota
		})
		return err
	}
	if err := judge(); err == nil || fs.waits(ctx) {
		return err
	}
	_ = fs.SyncDir(ctx, fs.quotaFolder(n)) // removals that are still queued may make room
	return judge()
}

func noRoom(err error) bool {
	return errors.Is(err, davclient.ErrQuota) || errors.Is(err, davclient.ErrDiskFull) ||
		errors.Is(err, davclient.ErrStorage) || errors.Is(err, journal.ErrShortStore)
}
