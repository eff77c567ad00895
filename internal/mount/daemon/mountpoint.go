package daemon

import (
	"fmt"

	"github.com/davfs/davfs/internal/mount/config"
	"github.com/davfs/davfs/internal/mount/point"
)

// PrepareMountPoint is [point.Prepare] for a configuration. It also keeps out of davfs2's way.
func PrepareMountPoint(c *config.Config) error {
	if point.Davfs2Source(c.Dir) != "" {
		return fmt.Errorf("%s is already mounted, by davfs2; run umount on it first, which lets davfs2 finish its uploads", c.Dir)
	}
	if pid := point.Davfs2Process(c.Dir); pid != 0 {
		return fmt.Errorf("davfs2 (process %d) is still uploading what was saved in %s; mount when it has ended", pid, c.Dir)
	}
	return point.Prepare(c.Dir, c.AllowOther)
}

// Mounted is [point.Mounted].
func Mounted(dir string) (bool, error) { return point.Mounted(dir) }

// CheckFUSE is [point.CheckFUSE].
func CheckFUSE(allowOther bool) error { return point.CheckFUSE(allowOther) }
