// Package davfs2 reads what davfs2 has left in its caches: files that it never uploaded, and the
// modes and owners that it kept nowhere else.
package davfs2

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/config"
)

const (
	systemCaches = "/var/cache/davfs2"
	indexName    = "index"
)

// cachesOfServer lists the folders whose names begin with the server's.
func cachesOfServer(host config.Host, c *config.Config) (caches []string) {
	for _, root := range slices.Compact([]string{c.CacheDir, systemCaches, filepath.Join(host.Home, ".davfs2", "cache")}) {
		entries, _ := os.ReadDir(root) // most machines have none
		for _, entry := range entries {
			if strings.HasPrefix(strings.TrimPrefix(strings.ToLower(entry.Name()), "["), strings.ToLower(c.URL.Hostname())) {
				caches = append(caches, filepath.Join(root, entry.Name()))
			}
		}
	}
	return caches
}

// Unsent lists the caches of this server whose index names a file that davfs2 never uploaded.
func Unsent(host config.Host, c *config.Config) []string {
	return slices.DeleteFunc(cachesOfServer(host, c), func(cache string) bool {
		index, _ := os.ReadFile(filepath.Join(cache, indexName))
		return !bytes.Contains(index, []byte("<d:dirty>1<"))
	})
}

// UnsentAt is Unsent for a mount of source on dir.
func UnsentAt(source, dir string) []string {
	host := config.ThisHost()
	c, err := config.Load(host, config.Request{URL: source, Dir: dir})
	if err != nil {
		// Only cache_dir is needed, and the usual places can be searched without it.
		c = &config.Config{URL: &url.URL{}}
	}
	return slices.DeleteFunc(Unsent(host, c), func(cache string) bool { return !strings.Contains(filepath.Base(cache), "+"+dashed(dir)+"+") })
}

func dashed(path string) string { return strings.ReplaceAll(strings.TrimPrefix(path, "/"), "/", "-") }

// cache is one of davfs2's folders, which it names SERVER-PATH+MOUNTPOINT+USER.
type cache struct {
	dir string
	// user owned the files that had no other owner.
	user string
}

// cachesOfMount returns the cache of this very mount or, if the mount point or uid has been changed
// with the move, those that differ in only one of the two.
func cachesOfMount(host config.Host, c *config.Config) (similar []cache) {
	share := c.URL.Hostname()
	if strings.Contains(share, ":") {
		share = "[" + share + "]"
	}
	// davfs2 takes a URL's path literally.
	_, typed, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(c.Source, "https://"), "http://"), "/")
	user, _ := account.UserName(c.UID)
	for _, dir := range cachesOfServer(host, c) {
		name := filepath.Base(dir)
		if len(name) < len(share) || !strings.EqualFold(name[:len(share)], share) || host.UID != 0 && filepath.Dir(dir) == systemCaches {
			continue
		}
		for _, path := range slices.Compact([]string{strings.TrimSuffix(c.URL.Path, "/"), strings.TrimSuffix("/"+typed, "/")}) {
			rest, ofShare := strings.CutPrefix(name[len(share):], strings.ReplaceAll(path, "/", "-")+"+")
			last := strings.LastIndexByte(rest, '+')
			if !ofShare || last < 0 {
				continue
			}
			found := cache{dir, rest[last+1:]}
			switch samePoint, sameUser := rest[:last] == dashed(c.Dir), found.user == user; {
			case samePoint && sameUser:
				return []cache{found}
			case samePoint || sameUser:
				similar = append(similar, found)
			}
		}
	}
	return similar
}

// read returns the entries that it can, and an error unless they are all that davfs2 knew.
func (c cache) read() ([]entry, error) {
	index, err := os.Open(filepath.Join(c.dir, indexName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("it has no index, which davfs2 writes when it is unmounted")
	}
	if err != nil {
		return nil, err
	}
	defer index.Close()
	entries, err := readIndex(index)
	if err != nil {
		return entries, fmt.Errorf("its index is damaged: %w", err)
	}
	written, indexErr := index.Stat()
	folder, folderErr := os.Stat(c.dir)
	if err := errors.Join(indexErr, folderErr); err != nil {
		return entries, err
	}
	// Replacing the index is the last thing that davfs2 does to the folder.
	if folder.ModTime().Sub(written.ModTime()) > time.Minute {
		return entries, errors.New("it has changed since its index was written, as when davfs2 was killed")
	}
	return entries, nil
}
