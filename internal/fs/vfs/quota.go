package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

const (
	// Unlimited is the free space shown where the server states none: 1 PiB.
	Unlimited = 1 << 50
	// unlimitedFiles is the same for df -i.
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
	usage := Usage{UsedBytes: max(0, quota.Used), FreeBytes: Unlimited, FreeFiles: unlimitedFiles}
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
	if fs.opts.Writeback {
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
	last := cmp.Or(dir.folder.quota.Load(), &quotaReading{quota: davclient.Quota{Used: -1, Available: -1}})
	anyAge := lenient && fs.away()
	if anyAge || fs.room.fresh(last, maxAge) {
		return last.quota, nil
	}
	reading := fs.room.newReading()
	fs.mu.Lock()
	f := fs.launch(false, func(ctx context.Context) error {
		return fs.atServer(ctx, dir, "", func(ctx context.Context, path string) (err error) {
			reading.quota, err = fs.client.Quota(ctx, path)
			if err == nil && fs.opts.OnQuota != nil {
				fs.opts.OnQuota(path, reading.quota)
			}
			return err
		})
	})
	fs.mu.Unlock()
	err := fs.await(ctx, f, lenient)
	if err == nil {
		dir.folder.quota.Store(reading)
		return reading.quota, nil
	}
	if errors.Is(err, errAway) {
		err = nil
	}
	return last.quota, err
}

// explain tells a full quota from a full disk where the server has not. size is what it was asked to store.
func (fs *FS) explain(ctx context.Context, n *Node, size int64, err error) error {
	if !errors.Is(err, davclient.ErrStorage) {
		return err
	}
	fs.room.invalidate()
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
	if exempt || !fs.room.worthAsking(growth, f.roomCheckAt) {
		return nil
	}
	judge := func() (err error) {
		f.roomCheckAt, err = fs.room.judge(growth, func() davclient.Quota {
			quota, _ := fs.quotaAt(ctx, n)
			return quota
		})
		return err
	}
	if err := judge(); err == nil || !fs.opts.Writeback {
		return err
	}
	_ = fs.SyncDir(ctx, fs.quotaFolder(n)) // removals that are still queued may make room
	return judge()
}

const (
	// roomStep is the growth at which a file is first checked against the quota, and the least
	// by which it must exceed it: the server's accounting may not be ours.
	roomStep = 16 << 20
	// refusalMemory is how long writes fail after a refusal that no quota reading can lift.
	refusalMemory = 5 * time.Second
)

// errNoRoom marks our own refusal of a write, which tells nothing new about the server.
var errNoRoom = errors.New("there is no room for it on the server")

// room is what the mount has learned of the server's free space. It makes no request, and needs no mutex.
type room struct {
	// changes counts the changes to the server, each of which outdates the readings before it.
	changes atomic.Uint64
	full    atomic.Pointer[refusal]
}

type quotaReading struct {
	quota   davclient.Quota
	at      time.Time
	changes uint64
}

// refusal is the last time that the server had no room.
type refusal struct {
	growth int64
	err    error
	at     time.Time
}

func (r *room) invalidate() { r.changes.Add(1) }

func (r *room) newReading() *quotaReading {
	return &quotaReading{at: time.Now(), changes: r.changes.Load()}
}

func (r *room) fresh(reading *quotaReading, maxAge time.Duration) bool {
	return reading.changes == r.changes.Load() && time.Since(reading.at) < maxAge
}

func noRoom(err error) bool {
	return errors.Is(err, davclient.ErrQuota) || errors.Is(err, davclient.ErrDiskFull) ||
		errors.Is(err, davclient.ErrStorage) || errors.Is(err, journal.ErrShortStore)
}

// noteSave remembers whether a save that grew a file by so much found room.
func (r *room) noteSave(growth int64, err error) {
	switch full := r.full.Load(); {
	case noRoom(err) && !errors.Is(err, errNoRoom):
		r.full.Store(&refusal{growth, err, time.Now()})
	case err == nil && full != nil && growth >= full.growth:
		r.full.CompareAndSwap(full, nil)
	}
}

func (r *room) noteRemoval() { r.full.Store(nil) }

// worthAsking reports whether a file's growth is to be judged, given the limit that judge last returned for it.
func (r *room) worthAsking(growth, limit int64) bool {
	return r.full.Load() != nil || growth >= max(roomStep, limit)
}

// judge fails a growth that is bound to be refused, and returns the one at which to ask again.
func (r *room) judge(growth int64, read func() davclient.Quota) (limit int64, err error) {
	full := r.full.Load() // first, so that the reading is the newer
	available := read().Available
	known := available >= 0 && available < Unlimited
	limit = math.MaxInt64
	if known {
		limit = available + max(roomStep, available/10)
	}
	switch {
	case growth > limit, known && full != nil && growth > available:
		return limit, fmt.Errorf("%w: %w", errNoRoom, davclient.ErrQuota)
	case full == nil, known && available < full.growth:
	case known && errors.Is(full.err, davclient.ErrQuota), time.Since(full.at) > refusalMemory:
		r.full.CompareAndSwap(full, nil)
	case growth >= full.growth:
		return limit, fmt.Errorf("%w: %w", errNoRoom, full.err)
	}
	return limit, nil
}
