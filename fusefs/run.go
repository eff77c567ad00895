package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/fs/volume"
)

// Config describes a mount. URL, Dir and StateDir are required. The zero value of any other field
// gives the default of the davfs command.
type Config struct {
	// URL is the folder on the server. It must hold no credentials.
	URL string
	// Dir is the mount point.
	Dir string
	// StateDir keeps the cache and what the server has not confirmed. It must be outside Dir, and
	// be the same each time for one URL and account.
	StateDir string
	// HTTPClient brings credentials, TLS settings and a proxy: see [davclient.NewTransport].
	HTTPClient webdav.HTTPClient

	ReadOnly bool
	// Writeback lets close return once a change is in StateDir, and not yet on the server.
	Writeback bool
	// NoLocks turns WebDAV locks off. Changes stay conditional on the version they were based on.
	NoLocks bool
	// CacheSize is the most file content to cache, in bytes.
	CacheSize int64
	// Timeout is how long a call may wait for a server that makes no progress.
	Timeout time.Duration

	// Options are the kernel's side, and the logger.
	Options Options
	// Ready is called once the mount is live. Run waits for it to return.
	Ready func()
}

// Run mounts a server, and returns when the mount has ended. The end of ctx unmounts, as does
// umount(8). Run then delivers what is pending, and returns nil if the server has everything.
// What it lacks stays in StateDir, and the next Run delivers it.
//
// If the server refuses the login, or cannot be reached and StateDir is new, Run mounts nothing and
// returns an error that wraps davclient's. After a panic the mount is removed, and the error is [ErrPanic].
//
// The program must not use the mount itself: that can deadlock. Its child processes may.
func Run(ctx context.Context, c Config) error {
	return c.run(ctx, func(*Server) {
		if c.Ready != nil {
			c.Ready()
		}
	})
}

func (c *Config) run(ctx context.Context, ready func(*Server)) error {
	if err := c.check(); err != nil {
		return err
	}
	base, err := config.ParseURL(c.URL)
	if err != nil || base.User != nil {
		return errors.New("Config.URL must be https://HOST[:PORT]/PATH or the same with http; credentials belong in HTTPClient")
	}
	c.Options.Source = cmp.Or(c.Options.Source, base.String())
	if err := point.Prepare(c.Dir, c.Options.AllowOther); err != nil {
		return err
	}

	panics := newPanics(c.logger())
	memory, state := live.ClientFiles(c.stateFolder(), c.cacheFolder())
	if c.ReadOnly {
		state = "" // it renames nothing, and never becomes writable
	}
	client, err := davclient.New(base, davclient.Options{
		Transport: guardedTransport{davclient.NewTransport(base, c.HTTPClient), panics.report},
		Timeout:   c.Timeout, Logger: c.logger(), Memory: memory, State: state, FailFast: true,
	})
	if err != nil {
		return err
	}
	defer client.Close()
	if err := c.connect(ctx, client); err != nil {
		return cmp.Or(panics.err(), err)
	}
	return c.serve(ctx, client, panics, ready)
}

// connect lets a mount that has been made before start without the server.
func (c *Config) connect(ctx context.Context, client *davclient.Client) error {
	if !journal.Exists(c.stateFolder()) {
		return live.Connect(ctx, client)
	}
	const patience = 10 * time.Second // the default of connect_timeout
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := live.Connect(brief, client)
	if ctx.Err() == nil && live.IsOutage(err) {
		c.logger().Warn(live.StartingOffline, "cause", err)
		return nil
	}
	return err
}

// check also makes the paths real.
func (c *Config) check() error {
	if c.URL == "" || c.Dir == "" || c.StateDir == "" {
		return errors.New("Config.URL, Dir and StateDir are required")
	}
	if c.CacheSize < 0 || c.Timeout < 0 {
		return errors.New("Config.CacheSize and Timeout must not be negative")
	}
	c.Dir, c.StateDir = config.RealPath(c.Dir), config.RealPath(c.StateDir)
	for _, own := range []string{c.stateFolder(), c.cacheFolder()} {
		if point.Within(c.Dir, own) {
			return fmt.Errorf("%s would be inside the mount, which would then wait for itself; choose a StateDir outside %s", own, c.Dir)
		}
	}
	return nil
}

func (c *Config) logger() *slog.Logger { return cmp.Or(c.Options.Logger, slog.Default()) }
func (c *Config) stateFolder() string  { return filepath.Join(c.StateDir, "state") }
func (c *Config) cacheFolder() string  { return filepath.Join(c.StateDir, "cache") }

func (c *Config) serve(ctx context.Context, client *davclient.Client, panics *panics, ready func(*Server)) error {
	options := volume.Options{
		StateDir: c.stateFolder(), CacheDir: c.cacheFolder(), Identity: client.URL(), CacheSize: c.CacheSize,
		UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), FileMode: 0o644, DirMode: 0o755, AllowOther: c.Options.AllowOther,
		ReadOnly: c.ReadOnly, Writeback: c.Writeback, UseLocks: !c.NoLocks, Symlinks: true, PartialUpdates: true,
		FileRefresh: time.Second, DirRefresh: 10 * time.Second, Timeout: c.Timeout, Logger: c.logger(), OnPanic: panics.report,
	}
	var server *Server
	m, err := live.Start(ctx, c.Dir, client, options, func(fsys *volume.Volume) (_ live.Kernel, err error) {
		server, err = attach(c.Dir, fsys.FS, c.Options, panics.report)
		return server, err
	})
	if err != nil {
		return err
	}
	// The mount ends by itself, so that ready may wait for a program that is using it.
	ended := make(chan error, 1)
	go func() { ended <- end(ctx, m, panics) }()
	ready(server)
	return <-ended
}

// end waits for a reason to end the mount, and releases everything.
func end(ctx context.Context, m *live.Mount, panics *panics) error {
	select {
	case <-m.Unmounted():
	case <-ctx.Done():
		m.Unmount()
	case <-panics.none.Done():
	}
	if panics.err() != nil {
		m.Abort()
		return panics.outlive(m.FS.Abandon)
	}
	return panics.outlive(func() error { return m.FS.Close(panics.none) })
}
