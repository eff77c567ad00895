package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/user"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/fusefs"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/mount/config"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/point"
	"github.com/davfs/davfs/internal/mount/quota"
)

// handoverWait is how long a mount waits for the daemon before it to let go of the state.
const handoverWait = 3 * time.Second

// liveMount is a mounted file system with everything that must be closed after it.
type liveMount struct {
	dir       string
	folders   Folders
	logger    *slog.Logger
	conn      *Connection
	fs        *vfs.FS
	entry     *mountinfo.Info
	control   io.Closer
	unmounted chan struct{}
}

func mount(ctx context.Context, job Job, logger *slog.Logger) (_ *liveMount, err error) {
	c, host := job.Config, config.ThisHost()
	m := &liveMount{dir: c.Dir, logger: logger, unmounted: make(chan struct{})}
	if m.folders, err = FoldersOf(host, c); err != nil {
		return nil, err
	}
	if m.conn, err = Dial(c, logger); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			atOnce, cancel := context.WithCancel(ctx)
			cancel()
			_ = m.close(atOnce)
		}
	}()
	if err := m.connect(ctx, job); err != nil {
		return nil, err
	}
	if err := m.folders.create(); err != nil {
		return nil, err
	}
	watch, options := quota.NewWatch(logger), m.conn.Options(m.folders, logger)
	options.OnQuota = watch.Observe
	if m.fs, err = openState(ctx, m.conn.Client, options); err != nil {
		return nil, err
	}
	if err := m.attach(c, watch); err != nil {
		return nil, err
	}
	for _, dir := range unsentDavfs2Caches(host, c) {
		logger.Warn("davfs2 left files that it never uploaded; copy them out of its cache, then delete that", "folder", dir)
	}
	return m, nil
}

func (m *liveMount) connect(ctx context.Context, job Job) error {
	limit := job.Config.Timeout
	if job.ConnectLater {
		// Booting should not wait long for a mount that will succeed anyway.
		limit = min(limit, cmp.Or(job.Config.ConnectTimeout, limit))
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := m.conn.Connect(ctx)
	if job.ConnectLater && errors.Is(err, davclient.ErrUnreachable) {
		m.logger.Warn("mounting anyway, to connect later", "cause", err)
		return nil
	}
	return err
}

// Options are the file system's options for this connection's configuration.
func (conn *Connection) Options(folders Folders, logger *slog.Logger) vfs.Options {
	c := conn.config
	options := vfs.Options{
		StateDir: folders.State, CacheDir: folders.Cache, Identity: c.Identity(),
		CacheSize: c.CacheSize, MaxBacklog: c.MaxBacklog,
		UID: c.UID, GID: c.GID, FileMode: c.FileMode, DirMode: c.DirMode,
		ReadOnly: c.ReadOnly, Writeback: c.Writeback, UseLocks: c.UseLocks, Symlinks: c.Symlinks, PartialUpdates: c.PartialUpdates,
		LockOwner: lockOwner(c), LockTimeout: c.LockTimeout,
		FileRefresh: c.FileRefresh, DirRefresh: c.DirRefresh, Timeout: c.Timeout,
		Logger: logger,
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
	if local, err := user.Current(); name == "" && err == nil {
		name = local.Username
	}
	machine, _ := os.Hostname()
	return cmp.Or(name, "davfs") + "@" + machine
}

func openState(ctx context.Context, client *davclient.Client, options vfs.Options) (*vfs.FS, error) {
	ctx, cancel := context.WithTimeout(ctx, handoverWait)
	defer cancel()
	for {
		fsys, err := vfs.New(client, options)
		if !errors.Is(err, journal.ErrInUse) {
			return fsys, err
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return nil, fmt.Errorf("%s is already mounted or still delivering, so its state is in use; unmount that first, or give this mount another cache_dir", options.Identity)
		}
	}
}

// attach mounts the file system and opens the control socket.
func (m *liveMount) attach(c *config.Config, watch *quota.Watch) error {
	server, err := fusefs.Mount(c.Dir, m.fs, fusefs.Options{
		Source: c.Source, AllowOther: c.AllowOther, NoExec: !c.Exec, Debug: c.DebugKernel, Logger: m.logger,
	})
	if err != nil {
		return fmt.Errorf("cannot mount on %s: %s; a container needs --cap-add SYS_ADMIN, and an ordinary user needs fusermount3 to be setuid",
			c.Dir, strings.TrimSpace(err.Error()))
	}
	m.entry, _ = point.Top(c.Dir)
	go func() {
		server.Wait()
		close(m.unmounted)
	}()
	m.control, err = control.Serve(control.Mount{
		FS: m.fs, Dir: c.Dir, URL: c.URL.String(), StateDir: m.folders.State, JMAP: m.conn.JMAP, Quota: watch, Logger: m.logger,
	})
	if err != nil {
		m.unmount()
		return fmt.Errorf("cannot open the control socket: %w", err)
	}
	if err := point.RecordHelper(c.Source, c.Dir); err != nil {
		m.logger.Warn("umount(8) will not wait for pending work; use davfs umount", "error", err)
	}
	return nil
}

// unmount takes the mount away even if it is in use.
func (m *liveMount) unmount() {
	// After a lazy unmount, the folder may already hold someone else's mount.
	if top, _ := point.Top(m.dir); top != nil && m.entry != nil && top.Major == m.entry.Major && top.Minor == m.entry.Minor {
		if err := point.Unmount(m.dir, true); err != nil {
			m.logger.Error("cannot unmount", "error", err)
		}
	}
	select {
	case <-m.unmounted:
	case <-time.After(closeGrace):
		m.logger.Warn("ending while programs still use the mount")
	}
}

// close delivers what is pending, until ctx ends, and releases everything.
func (m *liveMount) close(ctx context.Context) (err error) {
	if m.control != nil {
		_ = m.control.Close()
	}
	if mounted, _ := Mounted(m.dir); !mounted {
		point.ForgetHelper(m.dir)
	}
	if m.fs != nil {
		err = m.fs.Close(ctx)
	}
	m.conn.Close()
	return err
}
