package remote

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/text/unicode/norm"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// unlistedFile is in the state folder. It is JSON, but files that end so there are folder renames.
const unlistedFile = "unlisted-names"

const unlistedVersion = 1

// Unlisted holds the names that we have met and that the server may not list as they are: those
// with a leading dot, and those whose accents it composes. A folder that holds one would otherwise
// pass for empty, and a mirror would remove the file. It is safe for concurrent use.
type Unlisted struct {
	file   string // may be empty
	server *proof.Server
	log    *slog.Logger

	mu       sync.Mutex // guards byFolder and the file
	byFolder map[string][]string
}

// unlistedRecord has bytes, since JSON's strings cannot hold every name.
type unlistedRecord struct {
	Version int
	Paths   [][]byte
}

func openUnlisted(state string, server *proof.Server, log *slog.Logger) *Unlisted {
	u := &Unlisted{server: server, log: log, byFolder: map[string][]string{}}
	if state == "" {
		return u
	}
	u.file = filepath.Join(state, unlistedFile)
	var stored unlistedRecord
	data, err := os.ReadFile(u.file)
	if err == nil {
		err = json.Unmarshal(data, &stored)
	}
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		log.Warn("cannot read which names the server hides, so a folder that holds only those looks empty", "error", err)
	}
	if stored.Version > unlistedVersion {
		log.Warn("the list of names that the server hides is from a newer davfs, and is left alone", "file", u.file)
		u.file, stored.Paths = "", nil
	}
	for _, path := range stored.Paths {
		u.add(string(path))
	}
	return u
}

// Note keeps a name that exists, if the server has not been seen to list such names.
func (u *Unlisted) Note(path string) {
	_, name := davpath.Split(path)
	hidden := strings.HasPrefix(name, ".") && !u.server.Proved(proof.ListsDotfiles)
	if hidden || !norm.NFC.IsNormalString(name) && !u.server.Proved(proof.KeepsUncomposed) {
		u.change(func() bool { return u.add(path) })
	}
}

// Copy gives the names in one tree to another. It goes before the request, whose reply may be lost.
func (u *Unlisted) Copy(from, to string) {
	u.change(func() (changed bool) {
		for folder, names := range maps.Clone(u.byFolder) {
			if davpath.Within(folder, from) {
				for _, name := range names {
					changed = u.add(davpath.Join(davpath.Moved(folder, from, to), name)) || changed
				}
			}
		}
		return changed
	})
}

// ForgetTree drops the names in a folder that is gone.
func (u *Unlisted) ForgetTree(root string) {
	u.change(func() bool {
		before := len(u.byFolder)
		maps.DeleteFunc(u.byFolder, func(folder string, _ []string) bool { return davpath.Within(folder, root) })
		return len(u.byFolder) != before
	})
}

func (u *Unlisted) forget(folder, name string) {
	u.change(func() bool {
		if u.byFolder[folder] = slices.DeleteFunc(u.byFolder[folder], func(n string) bool { return n == name }); len(u.byFolder[folder]) == 0 {
			delete(u.byFolder, folder)
		}
		return true
	})
}

func (u *Unlisted) in(folder string) []string {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.byFolder[folder])
}

func (u *Unlisted) add(path string) (added bool) {
	folder, name := davpath.Split(path)
	if added = !slices.Contains(u.byFolder[folder], name); added {
		u.byFolder[folder] = append(u.byFolder[folder], name)
	}
	return added
}

func (u *Unlisted) change(alter func() (changed bool)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !alter() || u.file == "" {
		return
	}
	record := unlistedRecord{Version: unlistedVersion}
	for folder, names := range u.byFolder {
		for _, name := range names {
			record.Paths = append(record.Paths, []byte(davpath.Join(folder, name)))
		}
	}
	data, err := json.Marshal(record)
	if err = errors.Join(err, disk.Replace(u.file, data)); err != nil {
		u.log.Warn("cannot store which names the server hides, so the next mount will not show them", "error", err)
	}
}

// withUnlisted returns a folder's members, sorted, with the unlisted names that are still there.
func (rd *Reader) withUnlisted(ctx context.Context, folder string, members []Resource) ([]Resource, error) {
	names := rd.unlisted.in(folder)
	if len(names) == 0 {
		return members, nil
	}
	found := make([]*Resource, len(names))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(ParallelMeasures)
	for i, name := range names {
		if slices.ContainsFunc(members, func(r Resource) bool { return r.Name == name }) {
			if !norm.NFC.IsNormalString(name) {
				rd.server.Saw(proof.KeepsUncomposed, true)
			}
			rd.unlisted.forget(folder, name)
			continue
		}
		group.Go(func() error {
			r, err := transport.RetryValue(ctx, rd.wire, func() (Resource, error) { return rd.StatOnce(ctx, davpath.Join(folder, name)) })
			if errors.Is(err, fault.ErrNotFound) {
				rd.unlisted.forget(folder, name)
				return nil
			}
			found[i] = &r
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for _, r := range found {
		if r != nil {
			composed := norm.NFC.String(r.Name)
			members = append(slices.DeleteFunc(members, func(m Resource) bool { return m.Name == composed }), *r)
		}
	}
	slices.SortFunc(members, func(a, b Resource) int { return strings.Compare(a.Name, b.Name) })
	return members, nil
}
