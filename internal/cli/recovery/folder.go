package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/daemon"
)

// stateFolder is the state of something that is not mounted. Each action opens it only for as long
// as it needs, since nothing can mount meanwhile.
type stateFolder struct {
	Finder
	dir, identity string
	// config is loaded for the first retry, and keeps the password for the later ones.
	config *config.Config
}

func (s *stateFolder) with(do func(*journal.Journal) error) error {
	j, err := journal.Open(s.dir, "", slog.New(slog.DiscardHandler))
	if errors.Is(err, journal.ErrInUse) {
		return fmt.Errorf("%w; it may still be delivering after an unmount, so try again when that is done", err)
	}
	if err != nil {
		return err
	}
	return errors.Join(do(j), j.Close())
}

func (s *stateFolder) Export(_ context.Context, id uint64, w io.Writer) error {
	return s.with(func(j *journal.Journal) error { return j.Export(id, w) })
}

func (s *stateFolder) Discard(_ context.Context, id uint64) error {
	return s.with(func(j *journal.Journal) error { return j.Discard(id) })
}

// Retry runs the file system without the kernel, so it also delivers whatever else is queued.
func (s *stateFolder) Retry(ctx context.Context, id uint64) (err error) {
	if s.config == nil {
		if s.config, err = config.Load(s.Host, config.Request{URL: s.identity, Options: s.Options}); err != nil {
			return err
		}
	}
	folders, err := daemon.FoldersOf(s.Host, s.config)
	if err != nil {
		return err
	}
	return daemon.WithCredentials(ctx, s.config, func() error {
		return folders.WithState(s.dir).RunUnmounted(ctx, s.config, slog.New(slog.DiscardHandler), func(fsys *volume.Volume) error {
			return cmp.Or(fsys.RetryKept(ctx, id), fsys.Close(ctx))
		})
	})
}
