package daemon

import (
	"fmt"
	"os"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/config"
)

// PrepareMountPoint is [point.Prepare] for a configuration, to whose warnings it may add. It also keeps out of davfs2's way.
func PrepareMountPoint(c *config.Config) error {
	if point.Davfs2Source(c.Dir) != "" {
		return fmt.Errorf("%s is already mounted, by davfs2; run umount on it first, which lets davfs2 finish its uploads", c.Dir)
	}
	if pid := point.Davfs2Process(c.Dir); pid != 0 {
		return fmt.Errorf("davfs2 (process %d) is still uploading what was saved in %s; mount when it has ended", pid, c.Dir)
	}
	if err := point.Prepare(c.Dir, c.AllowOther); err != nil {
		return err
	}
	if hasFiles(c.Dir) {
		c.Warnings = append(c.Warnings, "the mount point "+c.Dir+" is not empty; the mount hides what is in it, and does not send that to the server")
	}
	return nil
}

func hasFiles(dir string) bool {
	// Opening an automount point would mount it.
	if top, _ := point.Top(dir); top != nil && top.FSType == "autofs" {
		return false
	}
	folder, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer folder.Close()
	names, _ := folder.Readdirnames(1)
	return len(names) > 0
}

// Mounted is [point.Mounted].
func Mounted(dir string) (bool, error) { return point.Mounted(dir) }

// CheckFUSE is [point.CheckFUSE].
func CheckFUSE(allowOther bool) error { return point.CheckFUSE(allowOther) }
