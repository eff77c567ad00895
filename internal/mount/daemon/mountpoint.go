package daemon

import (
	"github.com/davfs/davfs/internal/mount/config"
	"github.com/davfs/davfs/internal/mount/point"
)

// PrepareMountPoint is [point.Prepare] for a configuration.
func PrepareMountPoint(c *config.Config) error { return point.Prepare(c.Dir, c.AllowOther) }

// Mounted is [point.Mounted].
func Mounted(dir string) (bool, error) { return point.Mounted(dir) }

// CheckFUSE is [point.CheckFUSE].
func CheckFUSE(allowOther bool) error { return point.CheckFUSE(allowOther) }
