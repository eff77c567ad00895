package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/daemon"
	"github.com/davfs/davfs/internal/mount/davfs2"
)

// quietWait is how long an unmount waits for davfs2 before it says so.
const quietWait = 2 * time.Second

// unmountDavfs2 ends a mount that davfs2 made before davfs took its place. Its daemon uploads what it has once it is unmounted.
func unmountDavfs2(ctx context.Context, source, dir string, mode unmountMode) error {
	process := daemon.FindProcess(point.Davfs2Process(dir))
	err := whenIdle(func() error { return point.UnmountDavfs2(dir, false) })
	if errors.Is(err, point.ErrBusy) && (mode.force || mode.lazy) {
		return point.UnmountDavfs2(dir, true)
	}
	if err != nil {
		return err
	}
	soon, cancel := context.WithTimeout(ctx, quietWait)
	defer cancel()
	if process.Wait(soon) != nil {
		if mode.force {
			return fmt.Errorf("%s: %w davfs2 is still uploading", dir, errUndelivered)
		}
		fmt.Fprintf(os.Stderr, "%s is unmounted; waiting for davfs2 to finish its uploads\n", termtext.Escape(dir))
		if err := process.Wait(ctx); err != nil {
			return err
		}
	}
	if caches := davfs2.UnsentAt(source, dir); len(caches) > 0 {
		return fmt.Errorf("%s: %w davfs2 left files that it never uploaded; copy them out of %s", dir, errUndelivered, strings.Join(caches, " and "))
	}
	return nil
}
