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
	// Incomplete are those of them that could not be read whole.
	Incomplete []davpath.Bytes `json:"incomplete,omitempty"`
}

// TakeOver puts davfs2's modes and owners into the owners' file, once. If some cannot be read, it
// closes the mount's root to all but its owner, until somebody opens it with chmod.
func TakeOver(host config.Host, c *config.Config, ownersFile string, logger *slog.Logger) error {
	caches, name := cachesOfMount(host, c), filepath.Join(filepath.Dir(ownersFile), progressName)
	done, err := readProgress(name)
	if err != nil {
		return err
	}
	caches = slices.DeleteFunc(caches, func(each cache) bool { return slices.Contains(done.Imported, davpath.Bytes(each.dir)) })
	if len(caches)+len(done.Incomplete) == 0 {
		return nil
	}
	table, err := owners.Open(ownersFile, logger)
	if err != nil {
		return err
	}
	defer table.Close()
	cause := errors.New("it could not be read whole when it was taken over")
	for _, each := range caches {
		entries, unread := each.read()
		if err := importEntries(table, c, each.user, entries); err != nil {
			return err
		}
		if done.Imported = append(done.Imported, davpath.Bytes(each.dir)); unread == nil {
			logger.Info("took over davfs2's modes and owners", "cache", each.dir, "names", len(entries))
			continue
		}
		cause, done.Incomplete = unread, append(done.Incomplete, davpath.Bytes(each.dir))
		root := recordAt(table, "")
		if root.HasMode, root.Mode = true, closedMode; table.Set("", root) != nil {
			return fmt.Errorf("cannot close the mount, although %s cannot be read: %w", each.dir, unread)
		}
	}
	if root := recordAt(table, ""); len(done.Incomplete) > 0 && root.HasMode && root.Mode == closedMode && c.AllowOther && c.DirMode&0o077 != 0 {
		logger.Warn(fmt.Sprintf("davfs2's modes and owners cannot all be read, so the mount is closed to other users; "+
			"restrict what is private with chmod and chown, then open it with chmod %o %s", c.DirMode, c.Dir),
			"cache", string(done.Incomplete[len(done.Incomplete)-1]), "cause", cause)
	}
	if len(caches) == 0 {
		return nil
	}
	data, err := json.Marshal(done)
	if err := errors.Join(err, table.Flush()); err != nil {
		return err
	}
	return disk.Replace(name, data)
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
