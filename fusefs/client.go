package fusefs

import (
	"context"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/config"
)

// Serve mounts the client's folder on dir, and returns when it has been unmounted. It calls ready
// once the mount is live, whether or not the server answers. Settings are the command's defaults.
//
// What the server has not confirmed is kept in stateDir, which must be the same each time.
// The error tells if any is left. The program must not use the mount itself: that can deadlock.
//
// Deprecated: Use [Run], with stateDir as its StateDir.
func Serve(dir string, client *davclient.Client, stateDir string, opts Options, ready func(*Server)) error {
	c := Config{Dir: config.RealPath(dir), StateDir: stateDir, Options: opts}
	return c.serve(context.Background(), client, newPanics(c.logger()), ready)
}
