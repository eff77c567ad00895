// Package live is a mount from its first request to its last, for the daemon and for programs
// that embed davfs alike. It touches nothing that belongs to the whole process.
package live

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/volume"
)

const (
	// handoverWait is how long a mount waits for the one before it to let go of the state.
	handoverWait = 3 * time.Second
	// closeGrace is how long programs may go on using open files after Unmount.
	closeGrace = 3 * time.Second
)

// Kernel is the kernel's side of a mount.
type Kernel interface {
	// Wait returns when the kernel has let go.
	Wait()
}

// Mount is a file system under the kernel.
type Mount struct {
	FS *volume.Volume

	dir       string
	logger    *slog.Logger
	entry     *mountinfo.Info
	unmounted chan struct{}
}

// Start opens the state, and has attach mount it on dir, a real path. Once it is unmounted,
// the caller closes FS. If the state is in use, the error is journal.ErrInUse.
func Start(ctx context.Context, dir string, client *davclient.Client, options volume.Options, attach func(*volume.Volume) (Kernel, error)) (*Mount, error) {
	fsys, err := openState(ctx, client, options)
	if err != nil {
		return nil, err
	}
	kernel, err := attach(fsys)
	if err != nil {
		atOnce, cancel := context.WithCancel(ctx)
		cancel()
		_ = fsys.Close(atOnce)
		return nil, attachError{dir, err}
	}
	m := &Mount{FS: fsys, dir: dir, logger: cmp.Or(options.Logger, slog.Default()), unmounted: make(chan struct{})}
	m.entry, _ = point.Top(dir)
	go func() {
		kernel.Wait()
		close(m.unmounted)
	}()
	return m, nil
}

type attachError struct {
	dir   string
	cause error
}

func (e attachError) Unwrap() error { return e.cause }

func (e attachError) Error() string {
	return fmt.Sprintf("cannot mount on %s: %s; a container needs --cap-add SYS_ADMIN, and an ordinary user needs fusermount3 to be setuid",
		e.dir, strings.TrimSpace(e.cause.Error()))
}

func openState(ctx context.Context, client *davclient.Client, options volume.Options) (*volume.Volume, error) {
	ctx, cancel := context.WithTimeout(ctx, handoverWait)
	defer cancel()
	for {
		fsys, err := volume.Open(client, options)
		if !errors.Is(err, journal.ErrInUse) {
			return fsys, err
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return nil, err
		}
	}
}

// Unmounted is closed once the kernel has let go.
func (m *Mount) Unmounted() <-chan struct{} { return m.unmounted }

// Unmount takes the mount away even if it is in use.
func (m *Mount) Unmount() {
	if m.onTop() {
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

// Abort is Unmount that first fails the calls that are waiting, where this user may.
func (m *Mount) Abort() {
	if m.onTop() {
		if err := point.Disconnect(m.dir); err != nil {
			m.logger.Warn("cannot fail the calls that wait on the mount", "error", err)
		}
	}
	m.Unmount()
}

// onTop is false after a lazy unmount, when the folder may already hold someone else's mount.
func (m *Mount) onTop() bool {
	select {
	case <-m.unmounted:
		return false // and its device number may be in use again
	default:
	}
	top, _ := point.Top(m.dir)
	return top != nil && m.entry != nil && top.Major == m.entry.Major && top.Minor == m.entry.Minor
}
