package daemon

import (
	"context"
	"log/slog"
	"sync"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/control"
)

// remounter changes the settings of a running mount.
type remounter struct {
	fs     *volume.Volume
	client *davclient.Client
	logger *slog.Logger
	level  *slog.LevelVar

	mu     sync.Mutex // guards config, which is replaced and never altered
	config *config.Config
}

func (r *remounter) remount(ctx context.Context, req control.Remount) (control.Remounted, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	next, err := r.config.Remounted(config.ThisHost(), req.Request)
	if err != nil {
		return control.Remounted{}, err
	}
	result := control.Remounted{
		Changeable: next.Changeable(), Warnings: next.Warnings,
		NeedsSync: next.ReadOnly || r.config.Writeback && !next.Writeback,
	}
	if req.DryRun {
		return result, nil
	}
	if err := r.fs.Remount(ctx, volume.Switches{ReadOnly: next.ReadOnly, Writeback: next.Writeback, NoPrefetch: !next.Prefetch}); err != nil {
		return control.Remounted{}, err
	}
	r.client.SetRates(next.UploadRate, next.DownloadRate)
	r.level.Set(logLevel(next))
	r.config = next
	r.logger.Info("remounted", "ro", next.ReadOnly, "exec", next.Exec, "writeback", next.Writeback, "prefetch", next.Prefetch, "debug", next.Debug,
		"upload_rate", next.UploadRate, "download_rate", next.DownloadRate)
	return result, nil
}
