package vfs

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

const (
	// Unlimited is the free space shown where the server states none: 1 PiB.
	Unlimited = 1 << 50
	// unlimitedFiles is the same for df -i.
	unlimitedFiles = 1 << 30
	// roomStep is the growth at which a file is first checked against the quota, and the least
	// by which it must exceed it: the server's accounting may not be ours.
	roomStep = 16 << 20
	// refusalMemory is how long writes fail after a refusal that no quota reading can lift.
	refusalMemory = 5 * time.Second
	// folderCost is the most that servers are known to charge for a change without content.
	folderCost = 4096
)

type quotaReading struct {
	quota     davclient.Quota
	at        time.Time
	delivered uint64
}

// refusal is the last time that the server had no room.
type refusal struct {
	growth int64
	err    error
	at     time.Time
}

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
			if bytes.Available >= 0 && (quota.Available < 0 || bytes.Available < quota.Available) {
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
	fs.mu.Lock()
	defer fs.mu.Unlock()
	var err error
	r := dir.folder.quota
	if fresh := r != nil && r.delivered == fs.delivered && time.Since(r.at) < maxAge; !fresh && (!lenient || !fs.away()) {
		reading := &quotaReading{delivered: fs.delivered, at: time.Now()}
		f := fs.launch(false, func(ctx context.Context, _ time.Time) error {
			return fs.atServer(ctx, dir, "", func(path string) (err error) {
				if reading.quota, err = fs.client.Quota(ctx, path); err == nil && fs.opts.OnQuota != nil {
					fs.opts.OnQuota(path, reading.quota)
				}
				return err
			})
		})
		fs.mu.Unlock()
		err = fs.await(ctx, f, lenient)
		if fs.mu.Lock(); err == nil {
			r, dir.folder.quota = reading, reading
		}
	}
	if errors.Is(err, errAway) {
		err = nil
	}
	if r == nil {
		return davclient.Quota{Used: -1, Available: -1}, err
	}
	return r.quota, err
}

func noRoom(err error) bool {
	return errors.Is(err, davclient.ErrQuota) || errors.Is(err, davclient.ErrDiskFull) ||
		errors.Is(err, davclient.ErrStorage) || errors.Is(err, journal.ErrShortStore)
}

// explain tells a full quota from a full disk where the server has not. size is what it was asked to store.
func (fs *FS) explain(ctx context.Context, n *Node, size int64, err error) error {
	if !errors.Is(err, davclient.ErrStorage) {
		return err
	}
	fs.mu.Lock()
	fs.delivered++
	fs.mu.Unlock()
	if quota, _ := fs.quotaAt(ctx, n); quota.Available >= 0 && quota.Available < max(size, folderCost) {
		return fmt.Errorf("%w: %w", davclient.ErrQuota, err)
	}
	return err
}

// errNoRoom marks our own refusal of a write, which tells nothing new about the server.
var errNoRoom = errors.New("there is no room for it on the server")

// noteRoom remembers whether a save that grew a file by so much found room. It is called with mu.
func (fs *FS) noteRoom(growth int64, err error) {
	switch {
	case noRoom(err) && !errors.Is(err, errNoRoom):
		fs.full = &refusal{growth, err, time.Now()}
	case err == nil && fs.full != nil && growth >= fs.full.growth:
		fs.full = nil
	}
}

// checkRoom fails a write early, when the save that it belongs to is bound to be refused. Shells
// ignore what close returns, and there is no sense in staging what cannot be sent.
// It is called with the file's mutex.
func (fs *FS) checkRoom(ctx context.Context, n *Node, end int64) error {
	fs.mu.Lock()
	f, full, growth := n.file, fs.full, end-n.res.Size
	exempt := growth <= 0 || end <= n.size() || n.place.unlinked
	fs.mu.Unlock()
	if exempt || full == nil && growth < max(roomStep, f.roomCheckAt) {
		return nil
	}
	err := fs.judgeRoom(ctx, n, growth, full)
	if err != nil && fs.opts.Writeback {
		// Removals that are still queued may make room.
		if fs.SyncDir(ctx, fs.quotaFolder(n)) == nil {
			fs.mu.Lock()
			full = fs.full
			fs.mu.Unlock()
			err = fs.judgeRoom(ctx, n, growth, full)
		}
	}
	return err
}

func (fs *FS) judgeRoom(ctx context.Context, n *Node, growth int64, full *refusal) error {
	quota, _ := fs.quotaAt(ctx, n)
	known := quota.Available >= 0 && quota.Available < Unlimited
	limit := int64(math.MaxInt64)
	if known {
		limit = quota.Available + max(roomStep, quota.Available/10)
	}
	n.file.roomCheckAt = limit
	if growth > limit || known && full != nil && growth > quota.Available {
		return fmt.Errorf("%w: %w", errNoRoom, davclient.ErrQuota)
	}
	if full == nil || known && quota.Available < full.growth {
		return nil
	}
	if byQuota := known && errors.Is(full.err, davclient.ErrQuota); byQuota || time.Since(full.at) > refusalMemory {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		if fs.full == full {
			fs.full = nil
		}
		return nil
	}
	if growth >= full.growth {
		return fmt.Errorf("%w: %w", errNoRoom, full.err)
	}
	return nil
}
