package daemon

import (
	"bytes"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/config"
)

// UnsentByDavfs2 lists the caches in which davfs2 has files that it never uploaded from a mount of source on dir.
func UnsentByDavfs2(source, dir string) []string {
	host := config.ThisHost()
	c, err := config.Load(host, config.Request{URL: source, Dir: dir})
	if err != nil {
		// Only cache_dir is needed, and the usual places can be searched without it.
		c = &config.Config{URL: &url.URL{}}
	}
	// davfs2 names a cache after the server, the mount point and the user.
	mountPoint := "+" + strings.ReplaceAll(strings.TrimPrefix(dir, "/"), "/", "-") + "+"
	return slices.DeleteFunc(unsentDavfs2Caches(host, c), func(cache string) bool { return !strings.Contains(filepath.Base(cache), mountPoint) })
}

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
