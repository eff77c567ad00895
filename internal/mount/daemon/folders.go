package daemon

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/slots"
)

// Folders are where the data of one mount is on local disk.
type Folders struct {
	// Shared is the parent of State. It is the same for all mounts of one URL and user, which may run at once.
	Shared string
	// State holds what the server does not have yet; Cache only what can be fetched again.
	State, Cache string
	// Log is used when there is no syslog, and takes the trace of a crash.
	Log string

	slot slots.Slot
}

// FoldersOf returns the folders of a configuration's first slot. It creates nothing.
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
		Shared: filepath.Join(stateRoot, name),
		slot:   slots.First,
		State:  filepath.Join(stateRoot, name, "state"),
		Cache:  filepath.Join(cacheRoot, name, "cache"),
		Log:    filepath.Join(stateRoot, name, "log"),
	}
	for _, path := range []string{folders.State, folders.Cache, c.LogFile} {
		if c.Dir != "" && path != "" && point.Within(c.Dir, config.RealPath(path)) {
			return Folders{}, fmt.Errorf("%s would be inside the mount, which would then wait for itself; put cache_dir and log_file outside %s", path, c.Dir)
		}
	}
	return folders, nil
}

func (f Folders) inSlot(slot slots.Slot) Folders {
	f.State, f.Cache = filepath.Join(f.Shared, slotName("state", slot)), filepath.Join(filepath.Dir(f.Cache), slotName("cache", slot))
	f.slot = slot
	return f
}

// WithState returns the folders that go with one of StateDirs.
func (f Folders) WithState(dir string) Folders {
	f.Shared = filepath.Dir(dir)
	slot, _ := slotOf(filepath.Base(dir))
	return f.inSlot(slot)
}

func slotName(kind string, slot slots.Slot) string {
	if slot == slots.First {
		return kind
	}
	return fmt.Sprintf("%s-%d", kind, slot)
}

func slotOf(stateName string) (slot slots.Slot, ok bool) {
	number, _ := strconv.Atoi(strings.TrimPrefix(stateName, "state-"))
	slot = max(slots.Slot(number), slots.First)
	return slot, slotName("state", slot) == stateName
}

// slotsIn lists the slots that have a state folder.
func slotsIn(shared string) (found []slots.Slot) {
	entries, _ := os.ReadDir(shared)
	for _, entry := range entries {
		if slot, ok := slotOf(entry.Name()); ok && isFolder(filepath.Join(shared, entry.Name())) {
			found = append(found, slot)
		}
	}
	slices.Sort(found)
	return found
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// StateDirsIn lists the state folders in a Folders.Shared.
func StateDirsIn(shared string) (dirs []string) {
	for _, slot := range slotsIn(shared) {
		dirs = append(dirs, filepath.Join(shared, slotName("state", slot)))
	}
	return dirs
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
		dirs = append(dirs, StateDirsIn(filepath.Join(stateRoot, entry.Name()))...)
	}
	return dirs, err
}

func root(host config.Host, cacheDir, variable, inHome, forRoot string) (string, error) {
	switch xdg := host.Getenv(variable); {
	case cacheDir != "":
		return cacheDir, nil
	case filepath.IsAbs(xdg):
		return filepath.Join(xdg, "davfs"), nil
	case host.UID == 0 && (host.Home == "" || !closedToUs(forRoot)):
		return filepath.Join(forRoot, "davfs"), nil
	case host.Home == "":
		return "", errors.New("there is no home folder to keep unsent data in; set HOME or give -o cache_dir=DIR")
	}
	return filepath.Join(host.Home, inHome, "davfs"), nil
}

// closedToUs is true for the root of a user namespace, who is an ordinary user to the system's folders.
func closedToUs(system string) bool {
	closed := func(dir string) bool { return errors.Is(unix.Access(dir, unix.W_OK), unix.EACCES) }
	return closed(system) && unix.Access(filepath.Join(system, "davfs"), unix.W_OK) != nil
}

func (f Folders) ownersFile() string { return filepath.Join(f.Shared, "owners") }

func (f Folders) create() error { return cmp.Or(createFolder(f.State), createFolder(f.Cache)) }

func createFolder(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return fmt.Errorf("cannot create the cache: %w; give -o cache_dir=DIR with a folder that you can write", err)
	}
	return nil
}
