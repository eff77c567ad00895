package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"

	"github.com/davfs/davfs/fusefs"
	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/base/tunnel"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/davfs2"
	"github.com/davfs/davfs/internal/mount/notices"
	"github.com/davfs/davfs/internal/mount/quota"
	"github.com/davfs/davfs/internal/mount/slots"
)

// liveMount is a mounted file system with everything that must be closed after it.
type liveMount struct {
	*live.Mount
	dir       string
	folders   Folders
	logger    *slog.Logger
	conn      *Connection
	control   io.Closer
	slots     *slots.Set
	leftovers *leftovers
	desktop   *notices.Notifier
}

func mount(ctx context.Context, job Job, logger *slog.Logger) (_ *liveMount, err error) {
	c, host := job.Config, config.ThisHost()
	m := &liveMount{dir: c.Dir, logger: logger}
	if m.folders, err = FoldersOf(host, c); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			atOnce, cancel := context.WithCancel(ctx)
			cancel()
			_ = m.close(atOnce)
		}
	}()
	if err := m.connectInSlot(ctx, job); err != nil {
		return nil, err
	}
	if err := m.folders.create(); err != nil {
		return nil, err
	}
	if err := davfs2.TakeOver(host, c, m.folders.ownersFile(), logger); err != nil {
		return nil, fmt.Errorf("cannot take over davfs2's modes and owners: %w", err)
	}
	if c.Notify {
		m.desktop = notices.Start(c.Dir, host.Getenv, m.conn.Transport.RejectedSince, logger)
	}
	if err := m.attach(ctx, job); err != nil {
		return nil, err
	}
	for _, dir := range davfs2.Unsent(host, c) {
		logger.Warn("davfs2 left files that it never uploaded; copy them out of its cache, then delete that", "folder", dir)
	}
	return m, nil
}

// connectInSlot tries a new address first, so that a wrong one leaves no folders behind. For any other the
// slot comes first, since connecting finishes the renames in it.
func (m *liveMount) connectInSlot(ctx context.Context, job Job) error {
	first := m.folders
	if !isFolder(first.Shared) {
		if err := m.connect(ctx, job); err != nil {
			return err
		}
	}
	if err := m.takeSlot(ctx, job.Config); err != nil || m.conn != nil && m.folders == first {
		return err
	}
	return m.connect(ctx, job)
}

func (m *liveMount) connect(ctx context.Context, job Job) (err error) {
	if m.conn != nil {
		m.conn.Close()
	}
	if m.conn, err = m.folders.Dial(job.Config, m.logger); err != nil {
		return err
	}
	limit := job.Config.Timeout
	mayStartOffline := job.ConnectLater || slices.ContainsFunc(StateDirsIn(m.folders.Shared), journal.Exists)
	if mayStartOffline {
		// Nobody should wait long for a mount that will succeed anyway.
		limit = min(limit, cmp.Or(job.Config.ConnectTimeout, limit))
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err = m.conn.Connect(ctx)
	if mayStartOffline && live.IsOutage(err) {
		m.logger.Warn(live.StartingOffline, "cause", err)
		return nil
	}
	return err
}

// Options are the file system's options for this connection's configuration.
func (conn *Connection) Options(folders Folders, logger *slog.Logger) volume.Options {
	c := conn.config
	options := volume.Options{
		StateDir: folders.State, CacheDir: folders.Cache, Identity: c.Identity(),
		CacheSize: c.CacheSize, MaxBacklog: c.MaxBacklog,
		UID: c.UID, GID: c.GID, FileMode: c.FileMode, DirMode: c.DirMode,
		OwnersFile: folders.ownersFile(), AllowOther: c.AllowOther, StoreOwners: c.StoreOwners, FolderGroups: c.FolderGroups,
		ReadOnly: c.ReadOnly, Writeback: c.Writeback, UseLocks: c.UseLocks, Symlinks: c.Symlinks, PartialUpdates: c.PartialUpdates,
		LockOwner: lockOwner(c), LockTimeout: c.LockTimeout,
		FileRefresh: c.FileRefresh, DirRefresh: c.DirRefresh, Timeout: c.Timeout,
		NoPrefetch: !c.Prefetch, FollowAppends: c.FollowAppends, Inode32: c.Inode32, MaxConns: c.MaxConns, Logger: logger,
	}
	if conn.JMAP != nil {
		options.ExtraQuota = conn.JMAP.Limits
	}
	return options
}

func lockOwner(c *config.Config) string {
	if c.LockOwner != "" {
		return c.LockOwner
	}
	name := c.Username
	if name == "" {
		name = account.OwnName()
	}
	machine, _ := os.Hostname()
	return cmp.Or(name, "davfs") + "@" + machine
}

// attach mounts the file system and opens the control socket.
func (m *liveMount) attach(ctx context.Context, job Job) (err error) {
	c := job.Config
	watch, options := quota.NewWatch(m.logger), m.conn.Options(m.folders, m.logger)
	followers := m.folders.outcomes(m.conn, m.desktop, m.logger)
	options.OnQuota, options.OnOutcome = watch.Observe, followers.follow
	if open, _ := followers.conflicts.Known(); len(open) > 0 { // davfs status tells of those that cannot be read
		m.logger.Warn("conflict: " + termtext.Count(len(open), "file") + " to settle from earlier mounts; see `davfs conflicts`")
	}
	commands := tunnel.NewListener()
	m.Mount, err = live.Start(ctx, c.Dir, m.conn.Client, options, func(fsys *volume.Volume) (live.Kernel, error) {
		return fusefs.Mount(c.Dir, fsys.FS, fusefs.Options{ //nolint:staticcheck // it is deprecated for other modules
			Source: c.Source, AllowOther: c.AllowOther, NoExec: !c.Exec, Debug: c.DebugKernel, Logger: m.logger,
			NoSymFollow: !c.FollowLinks, Commands: commands,
		})
	})
	if errors.Is(err, journal.ErrInUse) {
		return stateInUse(c)
	}
	if err != nil {
		return err
	}
	if flags, _ := point.FlagsAt(c.Dir); !c.FollowLinks && !flags.NoSymFollow {
		m.Unmount()
		return errors.New("nosymfollow needs Linux 5.10; use nosymlinks, which shows links as plain files")
	}
	m.leftovers = m.startLeftovers()
	m.control, err = control.Serve(control.Mount{
		FS: m.FS, Dir: c.Dir, Tunnel: commands, URL: c.URL.String(), StateDir: m.folders.State, JMAP: m.conn.JMAP, Quota: watch, Logger: m.logger,
		RejectedSince: m.conn.Transport.RejectedSince, ExplainLogin: m.conn.Transport.ExplainLogin, Options: c.Repeat(), Leftovers: m.leftovers,
		Conflicts: followers.conflicts, Members: followers.members, Traffic: m.conn.traffic.Counts,
		Remount: (&remounter{fs: m.FS, client: m.conn.Client, logger: m.logger, level: job.level, config: c}).remount,
	})
	if err != nil {
		m.Unmount()
		return fmt.Errorf("cannot open the control socket: %w", err)
	}
	if err := point.RecordHelper(c.Source, c.Dir); err != nil {
		m.logger.Warn("umount(8) will not wait for pending work; use davfs umount", "error", err)
	}
	return nil
}

// close delivers what is pending, until ctx ends, and releases everything.
func (m *liveMount) close(ctx context.Context) (err error) {
	if m.control != nil {
		_ = m.control.Close()
	}
	if mounted, _ := point.Mounted(m.dir); !mounted {
		point.ForgetHelper(m.dir)
	}
	if m.Mount != nil {
		err = m.FS.Close(ctx)
	}
	if m.leftovers != nil {
		m.slots.Release(m.folders.slot) // the mount point need not wait for what others left
		m.leftovers.close(ctx)
	}
	if m.slots != nil {
		_ = m.slots.Close()
	}
	m.desktop.Close()
	if m.conn != nil {
		m.conn.Close()
	}
	return err
}
