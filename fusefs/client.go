package fusefs

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Serve mounts the client's folder on dir, for a program that embeds davfs, and returns when it has
// been unmounted. It calls ready once the mount is live. Settings are the command's defaults.
//
// What the server has not confirmed is kept in stateDir, which must be the same each time.
// The error tells if any is left. The program must not use the mount itself: that can deadlock.
func Serve(dir string, client *davclient.Client, stateDir string, opts Options, ready func(*Server)) error {
	fsys, err := vfs.New(client, vfs.Options{
		StateDir: filepath.Join(stateDir, "state"), CacheDir: filepath.Join(stateDir, "cache"), Identity: client.URL(),
		UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), FileMode: 0o644, DirMode: 0o755,
		UseLocks: true, Symlinks: true, PartialUpdates: true,
		FileRefresh: time.Second, DirRefresh: 10 * time.Second, Logger: opts.Logger,
	})
	if err != nil {
		return err
	}
	server, err := Mount(dir, fsys, opts)
	if err == nil {
		ready(server)
		server.Wait()
	}
	return errors.Join(err, fsys.Close(context.Background()))
}
