// Package recovery reaches content that the server does not have: through the daemon while it is
// mounted, and in the state folder while it is not.
package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/daemon"
)

// Actions are what can be done with kept content.
type Actions interface {
	Export(ctx context.Context, id uint64, w io.Writer) error
	Retry(ctx context.Context, id uint64) error
	Discard(ctx context.Context, id uint64) error
}

// Store is the kept content in one state folder. A URL and user has several if it has been mounted more than once at a time.
type Store struct {
	control.Kept
	// Dir is empty if it is not mounted here.
	Dir string
	Actions
}

// Item is a line of davfs recover --json. The names are public: scripts read them.
type Item struct {
	URL string `json:"url"`
	Dir string `json:"dir,omitempty"`
	report.Kept
}

// Items lists the content with its whereabouts.
func (s Store) Items() []Item {
	var items []Item
	for _, file := range s.Files {
		items = append(items, Item{s.Identity, s.Dir, file})
	}
	return items
}

// Finder looks for stores.
type Finder struct {
	Host config.Host
	// Options are the arguments of -o. They say where the state is, and how to reach the server.
	Options []string
}

// Found is some stores, and what stood in the way of others.
type Found struct {
	Stores   []Store
	Failures []error
	// Silent are this user's mounts that did not answer. Their state may be among the stores, or in an unknown place.
	Silent []string
}

// folderError is why a state folder could not be read.
type folderError struct {
	error
	dir string
}

func (e folderError) Unwrap() error { return e.error }

// All returns every store of this user. Given a cache_dir option, it looks only there.
func (f Finder) All(ctx context.Context) Found {
	// No setting that matters here depends on the URL.
	c, err := config.Load(f.Host, config.Request{URL: "https://davfs.invalid/", Options: f.Options})
	if err != nil {
		return Found{Failures: []error{err}}
	}
	stateDirs, err := daemon.StateDirs(f.Host, c.CacheDir)
	if err != nil {
		return Found{Failures: []error{fmt.Errorf("cache_dir: %w", err)}}
	}
	return f.read(ctx, stateDirs, c.CacheDir == "" || len(f.Options) == 0)
}

// read returns the stores in the state folders and, if allMounts is set, those of any other mounts.
func (f Finder) read(ctx context.Context, stateDirs []string, allMounts bool) (found Found) {
	inUse := map[string]error{}
	for _, dir := range stateDirs {
		switch store, err := f.unmounted(dir); {
		case errors.Is(err, journal.ErrInUse):
			inUse[config.RealPath(dir)] = folderError{err, dir}
		case err != nil:
			found.Failures = append(found.Failures, folderError{err, dir})
		default:
			found.Stores = append(found.Stores, store)
		}
	}
	asked := askMounts(ctx, inUse, allMounts)
	found.Stores, found.Failures = append(found.Stores, asked.Stores...), append(found.Failures, asked.Failures...)
	found.Silent = asked.Silent
	for dir := range inUse { // by mounts that are out of sight
		if client, err := control.AtState(dir); err == nil {
			if store, err := mounted(ctx, client); err == nil {
				store.Dir = ""
				found.Stores = append(found.Stores, store)
				delete(inUse, dir)
			}
		}
	}
	slices.SortStableFunc(found.Stores, func(a, b Store) int { return cmp.Or(cmp.Compare(a.Identity, b.Identity), cmp.Compare(a.Dir, b.Dir)) })
	found.Failures = slices.AppendSeq(found.Failures, maps.Values(inUse))
	return found
}

// askMounts returns the stores of the mounts that have the state folders in inUse, or of all
// mounts. It strikes out the folders that it finds.
func askMounts(ctx context.Context, inUse map[string]error, all bool) (found Found) {
	if !all && len(inUse) == 0 {
		return found
	}
	for client, err := range control.All() {
		if unasked, ok := errors.AsType[*control.UnaskedError](err); ok && all && unasked.Foreign {
			found.Failures = append(found.Failures, err)
		} else if ok && all {
			found.Silent = append(found.Silent, err.Error())
		}
		if err != nil {
			continue
		}
		store, err := mounted(ctx, client)
		if dir := config.RealPath(store.StateDir); err == nil && (all || inUse[dir] != nil) {
			found.Stores = append(found.Stores, store)
			delete(inUse, dir)
		} else if err != nil && all && !client.Ours() {
			found.Failures = append(found.Failures, fmt.Errorf("%s: %w", client.Dir(), err))
		}
		if !all && len(inUse) == 0 {
			break
		}
	}
	return found
}

// Of returns the stores of a URL, or that of a mount point with those of its URL that are not mounted.
func (f Finder) Of(ctx context.Context, where string) (Found, error) {
	if strings.Contains(where, "://") {
		return f.byURL(ctx, where)
	}
	client, err := control.Find(where)
	switch {
	case err == nil:
		return f.byMount(ctx, client)
	case errors.Is(err, control.ErrNotMounted):
		return Found{}, fmt.Errorf("%s: %w; give the URL that davfs recover lists", where, err)
	case errors.Is(err, control.ErrNoDaemon):
		if source, err := control.Source(where); err == nil {
			return f.byURL(ctx, source)
		}
	}
	return Found{}, fmt.Errorf("%s: %w", where, err)
}

func (f Finder) byMount(ctx context.Context, client *control.Client) (found Found, err error) {
	own, err := mounted(ctx, client)
	if err != nil {
		return Found{}, err
	}
	if client.Ours() {
		others := slices.DeleteFunc(daemon.StateDirsIn(filepath.Dir(own.StateDir)), func(dir string) bool { return dir == own.StateDir })
		found = f.read(ctx, others, false)
	}
	found.Stores = append([]Store{own}, slices.DeleteFunc(found.Stores, func(s Store) bool { return s.Dir != "" })...)
	return found, nil
}

func (f Finder) byURL(ctx context.Context, typed string) (Found, error) {
	wanted, err := config.ParseURL(typed)
	if err != nil {
		return Found{}, err
	}
	all := f.All(ctx)
	var matching []Store
	for _, store := range all.Stores {
		u, err := config.ParseURL(store.Identity)
		if err == nil && wanted.User == nil {
			u.User = nil
		}
		if err == nil && u.String() == wanted.String() {
			matching = append(matching, store)
		}
	}
	chosen, err := choose(wanted.String(), matching, all.Failures)
	if err != nil {
		return Found{}, err
	}
	all.Stores = slices.DeleteFunc(matching, func(s Store) bool { return !chosen.beside(s.StateDir) })
	all.Failures = slices.DeleteFunc(all.Failures, func(err error) bool {
		failure, _ := errors.AsType[folderError](err)
		return !chosen.beside(failure.dir)
	})
	return all, nil
}

// beside reports whether a state folder is one of the slots that s is in. Ids are unique among those.
func (s Store) beside(stateDir string) bool {
	return config.RealPath(filepath.Dir(s.StateDir)) == config.RealPath(filepath.Dir(stateDir))
}

// choose insists that ids can mean only one thing.
func choose(url string, found []Store, failures []error) (Store, error) {
	holding := slices.DeleteFunc(slices.Clone(found), func(s Store) bool { return len(s.Files) == 0 })
	exact := slices.DeleteFunc(slices.Clone(holding), func(s Store) bool { return s.Identity != url })
	together := func(stores []Store) bool {
		return len(stores) > 0 && !slices.ContainsFunc(stores, func(s Store) bool { return !s.beside(stores[0].StateDir) })
	}
	switch {
	case together(exact):
		return exact[0], nil
	case together(holding):
		return holding[0], nil
	case len(holding) > 1:
		return Store{}, fmt.Errorf("%s has several users or mounts; name one as davfs recover lists it", url)
	case len(found) > 0:
		return found[0], nil
	case len(failures) > 0:
		return Store{}, failures[0]
	}
	return Store{}, fmt.Errorf("%s has no state here; if it was mounted with a cache_dir, give -o cache_dir=DIR", url)
}

func mounted(ctx context.Context, client *control.Client) (Store, error) {
	kept, err := client.Kept(ctx)
	return Store{Kept: kept, Dir: client.Dir(), Actions: client}, err
}

func (f Finder) unmounted(dir string) (Store, error) {
	folder := &stateFolder{Finder: f, dir: dir}
	store := Store{Kept: control.Kept{StateDir: dir}}
	err := folder.with(func(j *journal.Journal) error {
		store.Identity, store.Files = j.Identity(), j.Kept()
		return nil
	})
	folder.identity = store.Identity
	store.Actions = folder
	return store, err
}
