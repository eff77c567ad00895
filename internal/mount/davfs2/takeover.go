package davfs2

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

const (
	progressName = "davfs2.json"
	// progressFormat is the version of the stored form, which docs/formats.md specifies.
	progressFormat = 1
	closedMode     = 0o700
)

// progress names the caches that have been taken over, so that later changes of mode are not undone.
type progress struct {
	Format   int             `json:"format"`
	Imported []davpath.Bytes `json:"imported"`
	// Incomplete are those that could not be read whole, and keep the mount closed.
	Incomplete []davpath.Bytes `json:"incomplete,omitempty"`
}

// TakeOver puts davfs2's modes and owners into the owners' file, once. If some cannot be read, it
// closes the mount's root to all but its owner, until they can or somebody opens it with chmod.
func TakeOver(host config.Host, c *config.Config, ownersFile string, logger *slog.Logger) error {
	name := filepath.Join(filepath.Dir(ownersFile), progressName)
	done, err := readProgress(name)
	if err != nil {
		return err
	}
	caches := slices.DeleteFunc(cachesOfMount(host, c), func(each cache) bool { return slices.Contains(done.Imported, davpath.Bytes(each.dir)) })
	if len(caches)+len(done.Incomplete) == 0 {
		return nil
	}
	t := takeover{progress: done, config: c, logger: logger, cause: errors.New("it has been removed")}
	if t.table, err = owners.Open(ownersFile, logger); err != nil {
		return err
	}
	defer t.table.Close()
	if !t.closed() { // somebody has vouched for the modes
		t.Imported, t.Incomplete = append(t.Imported, t.Incomplete...), nil
	}
	for _, each := range caches {
		if err := t.take(each); err != nil {
			return err
		}
	}
	if len(t.Incomplete) > 0 && c.AllowOther && c.DirMode&0o077 != 0 {
		logger.Warn(fmt.Sprintf("davfs2's modes and owners cannot all be read, so the mount is closed to other users; "+
			"restrict what is private with chmod and chown, then open it with chmod %o %s", c.DirMode, c.Dir),
			"cache", string(t.Incomplete[len(t.Incomplete)-1]), "cause", t.cause)
	}
	if len(t.Imported) == len(done.Imported) && len(t.Incomplete) == len(done.Incomplete) {
		return nil
	}
	data, err := json.Marshal(t.progress)
	if err := errors.Join(err, t.table.Flush()); err != nil {
		return err
	}
	return disk.Replace(name, data)
}

type takeover struct {
	progress
	config *config.Config
	table  *owners.Table
	logger *slog.Logger
	// cause is why the last of Incomplete is.
	cause error
}

func (t *takeover) take(c cache) error {
	dir := davpath.Bytes(c.dir)
	if slices.Contains(t.Imported, dir) {
		return nil
	}
	entries, unread := c.read()
	retry := slices.Contains(t.Incomplete, dir)
	if unread != nil {
		if t.cause = unread; retry {
			return nil
		}
		t.Incomplete = append(t.Incomplete, dir)
		return errors.Join(t.setClosed(true), importEntries(t.table, t.config, c.user, entries))
	}
	if err := importEntries(t.table, t.config, c.user, entries); err != nil {
		return err
	}
	t.logger.Info("took over davfs2's modes and owners", "cache", c.dir, "names", len(entries))
	t.Imported = append(t.Imported, dir)
	t.Incomplete = slices.DeleteFunc(slices.Clone(t.Incomplete), func(other davpath.Bytes) bool { return other == dir })
	if retry && len(t.Incomplete) == 0 {
		return t.setClosed(false)
	}
	return nil
}

func (t *takeover) closed() bool {
	root := recordAt(t.table, "")
	return root.HasMode && root.Mode == closedMode
}

func (t *takeover) setClosed(closed bool) error {
	root := recordAt(t.table, "")
	if root.HasMode, root.Mode = closed, 0; closed {
		root.Mode = closedMode
	}
	return t.table.Set("", root)
}

// readProgress takes a damaged file for none: a second import can only narrow modes.
func readProgress(name string) (progress, error) {
	data, err := os.ReadFile(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return progress{}, err
	}
	var done progress
	intact := json.Unmarshal(data, &done) == nil
	if done.Format > progressFormat {
		return progress{}, fmt.Errorf("%s is from a newer davfs; mount with that one", name)
	}
	if !intact {
		done = progress{}
	}
	done.Format = progressFormat
	return done, nil
}

func recordAt(table *owners.Table, path string) owners.Record {
	return table.Get(func() string { return path })
}

// importEntries records only what differs from the mount's defaults. What was user's becomes the mount's uid's.
func importEntries(table *owners.Table, c *config.Config, user string, entries []entry) error {
	former, err := account.UserNamed(user)
	if err != nil {
		former.UID = c.UID
	}
	for _, e := range entries {
		r, usual := recordAt(table, e.path), c.FileMode
		if e.dir {
			usual = c.DirMode
		}
		if mode := e.mode & meta.ModeMask; r.HasMode {
			r.Mode &= mode
		} else if mode != usual&meta.ModeMask {
			r.HasMode, r.Mode = true, mode
		}
		if !r.HasUID && e.uid != former.UID && e.uid != c.UID {
			r.HasUID, r.UID = true, e.uid
		}
		if !r.HasGID && e.gid != c.GID {
			r.HasGID, r.GID = true, e.gid
		}
		if err := table.Set(e.path, r); err != nil {
			return err
		}
	}
	return nil
}
