// Package fusefs mounts a WebDAV server from a Go program: see [Run].
//
// Inside, it is a go-fuse node tree. Kernel calls come in and errnos go out; the rules themselves are elsewhere.
package fusefs

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/base/tunnel"
	"github.com/davfs/davfs/internal/fs/vfs"
)

const (
	// maxRequest is the largest read that still fits a pipe, and so can be spliced.
	maxRequest = 512 << 10
	// maxBackground is shared by read-ahead and releases. The default of 12 would let one slow file hold up others.
	maxBackground = 256
	// readAheadKiB is one whole request. What the kernel reads ahead looks like a program's own read,
	// so it cannot be held back on a slow line, or dropped at a jump.
	readAheadKiB = maxRequest >> 10
)

// Options configures the kernel's side of a mount.
type Options struct {
	// Source is what findmnt and df show.
	Source string
	// AllowOther opens the mount to other users, under its owner and modes.
	AllowOther bool
	NoExec     bool
	// NoSymFollow has the kernel follow no symbolic link that is in the mount.
	NoSymFollow bool
	// Commands is for the davfs command alone.
	Commands *tunnel.Listener
	// Debug logs every kernel call.
	Debug  bool
	Logger *slog.Logger
}

// Server is a live mount.
type Server struct {
	server *fuse.Server
	mount  *mount
}

// mount is what all of one mount's nodes share.
type mount struct {
	fs                 *vfs.FS
	logger             *slog.Logger
	retries            retries
	inodes             inodes
	closing, appending sync.Map
	// mapsDirect is true from Linux 6.6. Before that, a write past the pages does not drop them at all.
	mapsDirect bool
}

// Mount mounts fsys on dir, and returns once it is live. Root mounts directly, others through fusermount3.
// A panic in a kernel call ends the process, since it may have left a mutex held.
//
// Deprecated: Only the davfs command can make an fsys. Use [Run].
func Mount(dir string, fsys *vfs.FS, opts Options) (*Server, error) {
	return attach(dir, fsys, opts, func(p *task.PanicError) {
		logPanic(cmp.Or(opts.Logger, slog.Default()), p)
		os.Exit(2)
	})
}

func attach(dir string, fsys *vfs.FS, opts Options, onPanic task.OnPanic) (*Server, error) {
	m := &mount{fs: fsys, logger: cmp.Or(opts.Logger, slog.Default()), inodes: inodes{limit: maxInodes}}
	root := &node{mount: m, vnode: fsys.Root()}
	logger := slog.NewLogLogger(m.logger.Handler(), slog.LevelDebug)
	options := fs.Options{
		MountOptions: fuse.MountOptions{
			Name: "davfs", FsName: opts.Source, AllowOther: opts.AllowOther, Options: []string{"default_permissions", "nosuid", "nodev"},
			DirectMount: true, DirectMountStrict: os.Geteuid() == 0, Debug: opts.Debug, Logger: logger,
			MaxWrite: maxRequest, MaxBackground: maxBackground, EnableLocks: true,
			// Versions, not times, decide when pages are dropped.
			ExplicitDataCacheControl: true,
			ExtraCapabilities:        fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
			PanicHandler: func(cause any) fuse.Status {
				onPanic(task.Recovered(cause))
				return fuse.EIO
			},
		},
		NullPermissions: true, Logger: logger, RootStableAttr: &fs.StableAttr{Ino: 1},
	}
	if opts.NoExec {
		options.Options = append(options.Options, "noexec")
	}
	if opts.NoSymFollow && options.DirectMountStrict {
		options.DirectMountFlags = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOSYMFOLLOW
	} else if opts.NoSymFollow {
		options.Options = append(options.Options, "nosymfollow")
	}
	if fsys.ReadOnly() {
		options.Options = append(options.Options, "ro")
	}
	server, err := newServer(&rawFS{RawFileSystem: fs.NewNodeFS(root, &options), closing: &m.closing, appending: &m.appending, commands: opts.Commands}, dir, &options.MountOptions)
	if err != nil {
		return nil, err
	}
	m.mapsDirect = server.KernelSettings().Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0
	// Not earlier: a replay may already be telling the root of changes.
	fsys.Bind(root.vnode, func() vfs.Kernel { return root })
	// The mount is live already. WaitMount would only open a file in it, and a process that is
	// killed meanwhile waits for its own answer for ever.
	go server.Serve()
	widenReadAhead(dir)
	return &Server{server, m}, nil
}

// newServer keeps the FUSE device from child processes, which go-fuse does not do when it mounts
// directly. A child that had it would keep the mount hanging after this process has died.
func newServer(raw fuse.RawFileSystem, dir string, options *fuse.MountOptions) (*fuse.Server, error) {
	if options.DirectMountStrict { // otherwise it may have to fork for fusermount3
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	server, err := fuse.NewServer(raw, dir, options)
	for _, fd := range point.DeviceDescriptors("/proc/self") {
		syscall.CloseOnExec(fd)
	}
	return server, err
}

// widenReadAhead lets the kernel read in larger pieces than its 128 KiB. Only root may.
func widenReadAhead(dir string) {
	ours, _ := point.Top(dir)
	if ours == nil {
		return
	}
	setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", ours.Major, ours.Minor)
	_ = os.WriteFile(setting, fmt.Append(nil, readAheadKiB), 0)
}

// Wait returns when the filesystem has been unmounted.
func (s *Server) Wait() { s.server.Wait() }

// Unmount fails if the mount is in use.
func (s *Server) Unmount() error { return s.server.Unmount() }
