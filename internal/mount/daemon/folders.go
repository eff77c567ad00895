package daemon

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/davfs/davfs/internal/mount/config"
	"github.com/davfs/davfs/internal/mount/point"
)

// Folders are where the data of one URL and user is on local disk.
type Folders struct {
	// State holds what the server does not have yet; Cache only what can be fetched again.
	State, Cache string
	// Log is used when there is no syslog, and takes the trace of a crash.
	Log string
}

// FoldersOf chooses the folders for a configuration. It creates nothing.
func FoldersOf(host config.Host, c *config.Config) (Folders, error) {
	stateRoot, err := root(host, c.CacheDir, "XDG_STATE_HOME", ".local/state", "/var/lib")
	if err != nil {
		return Folders{}, err
	}
	cacheRoot, err := root(host, c.CacheDir, "XDG_CACHE_HOME", ".cache", "/var/cache")
	if err != nil {
		return Folders{}, err
	}
	sum := sha256.Sum256([]byte(c.Identity()))
	name := fmt.Sprintf("%.64s-%x", strings.ReplaceAll(c.URL.Hostname(), ":", "_"), sum[:8])
	folders := Folders{
		State: filepath.Join(stateRoot, name, "state"),
		Cache: filepath.Join(cacheRoot, name, "cache"),
		Log:   filepath.Join(stateRoot, name, "log"),
	}
	for _, path := range []string{folders.State, folders.Cache, c.LogFile} {
		if c.Dir != "" && path != "" && point.Within(c.Dir, config.RealPath(path)) {
			return Folders{}, fmt.Errorf("%s would be inside the mount, which would then wait for itself; put cache_dir and log_file outside %s", path, c.Dir)
		}
	}
	return folders, nil
}

// StateDirs lists the state folders under cacheDir, or in the default place if that is empty.
func StateDirs(host config.Host, cacheDir string) ([]string, error) {
	stateRoot, err := root(host, cacheDir, "XDG_STATE_HOME", ".local/state", "/var/lib")
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(stateRoot)
	if errors.Is(err, fs.ErrNotExist) && cacheDir == "" {
		return nil, nil
	}
	var dirs []string
	for _, entry := range entries {
		dir := filepath.Join(stateRoot, entry.Name(), "state")
		if info, err := os.Stat(dir); err == nil && info.IsDir() {
			dirs = append(dirs, dir)
		}
	}
	return dirs, err
}

func root(host config.Host, cacheDir, variable, inHome, forRoot string) (string, error) {
	switch xdg := host.Getenv(variable); {
	case cacheDir != "":
		return cacheDir, nil
	case filepath.IsAbs(xdg):
		return filepath.Join(xdg, "davfs"), nil
	case host.UID == 0:
		return filepath.Join(forRoot, "davfs"), nil
	case host.Home == "":
		return "", errors.New("there is no home folder to keep unsent data in; set HOME or give -o cache_dir=DIR")
	}
	return filepath.Join(host.Home, inHome, "davfs"), nil
}

func (f Folders) create() error {
	if err := cmp.Or(os.MkdirAll(f.State, 0o700), os.MkdirAll(f.Cache, 0o700)); err != nil {
		return fmt.Errorf("cannot create the cache: %w; give -o cache_dir=DIR with a folder that you can write", err)
	}
	return nil
}
