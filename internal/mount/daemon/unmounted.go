package daemon

import (
	"context"
	"log/slog"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/notices"
)

// unlimitedCache leaves a cache at the size that its own mount allowed.
const unlimitedCache = 1 << 60

// RunUnmounted connects, and runs the file system of these folders without the kernel. That
// delivers what is queued in them. use must close the file system.
func (f Folders) RunUnmounted(ctx context.Context, c *config.Config, logger *slog.Logger, use func(*volume.Volume) error) error {
	return f.runUnmounted(ctx, c, nil, logger, use)
}

func (f Folders) runUnmounted(ctx context.Context, c *config.Config, desktop *notices.Notifier, logger *slog.Logger, use func(*volume.Volume) error) error {
	conn, err := f.Dial(c, logger)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.Connect(ctx); err != nil {
		return err
	}
	options := conn.Options(f, logger)
	options.CacheSize, options.OnOutcome = unlimitedCache, f.outcomes(conn, desktop, logger).follow
	fsys, err := volume.Open(conn.Client, options)
	if err != nil {
		return err
	}
	return use(fsys)
}
