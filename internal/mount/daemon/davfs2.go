package daemon

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"

	"github.com/davfs/davfs/internal/mount/config"
)

// unsentDavfs2Caches lists davfs2's caches of this server whose index names a file that it
// never uploaded.
func unsentDavfs2Caches(host config.Host, c *config.Config) []string {
	var unsent []string
	for _, root := range []string{c.CacheDir, "/var/cache/davfs2", filepath.Join(host.Home, ".davfs2", "cache")} {
		entries, _ := os.ReadDir(root)
		for _, entry := range entries {
			if !strings.HasPrefix(entry.Name(), c.URL.Hostname()) {
				continue
			}
			dir := filepath.Join(root, entry.Name())
			if index, _ := os.ReadFile(filepath.Join(dir, "index")); bytes.Contains(index, []byte("<d:dirty>1<")) {
				unsent = append(unsent, dir)
			}
		}
	}
	return unsent
}
