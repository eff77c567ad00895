package daemon

import (
	"runtime/debug"
	"strings"
)

// Version is the module version that the Go tool derived from the tag or commit.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "0.0.0-devel"
}
