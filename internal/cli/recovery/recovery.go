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
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/report"
	"github.com/davfs/davfs/internal/mount/config"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/daemon"
)

// Actions are what can be done with kept content.
type Actions interface {
	Export(ctx context.Context, id uint64, w io.Writer) error
	Retry(ctx context.Context, id uint64) error
	Discard(ctx context.Context, id uint64) error
}

// Store is the kept content of one URL and user.
type Store struct {
	control.Kept
	// Dir is empty if it is not mounted.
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

// All returns every store of this user, and what stood in the way of others. Given a cache_dir option, it looks only there.
func (f Finder) All(ctx context.Context) (stores []Store, failures []error) {
	// No setting that matters here depends on the URL.
	c, err := config.Load(f.Host, config.Request{URL: "https://davfs.invalid/", Options: f.Options})
	if err != nil {
		return nil, []error{err}
	}
	stateDirs, err := daemon.StateDirs(f.Host, c.CacheDir)
	if err != nil {
		return nil, []error{fmt.Errorf("cache_dir: %w", err)}
	}
	inUse := map[string]error{}
	for _, dir := range stateDirs {
		switch store, err := f.unmounted(dir); {
		case errors.Is(err, journal.ErrInUse):
			inUse[config.RealPath(dir)] = err
		case err != nil:
			failures = append(failures, err)
		default:
			stores = append(stores, store)
		}
	}
	stores = append(stores, askMounts(ctx, inUse, c.CacheDir == "" || len(f.Options) == 0)...)
	slices.SortFunc(stores, func(a, b Store) int { return cmp.Or(cmp.Compare(a.Identity, b.Identity), cmp.Compare(a.Dir, b.Dir)) })
	return stores, slices.AppendSeq(failures, maps.Values(inUse))
}

// askMounts returns the stores of the mounts that have the state folders in inUse, or of all
// mounts. It strikes out the folders that it finds.
func askMounts(ctx context.Context, inUse map[string]error, all bool) (stores []Store) {
	if !all && len(inUse) == 0 {
		return nil
	}
	for client, err := range control.All() {
		if err != nil {
			continue
		}
		store, err := mounted(ctx, client)
		if dir := config.RealPath(store.StateDir); err == nil && (all || inUse[dir] != nil) {
			stores = append(stores, store)
			delete(inUse, dir)
		}
		if !all && len(inUse) == 0 {
			break
		}
	}
	return stores
}

// One returns the store of a mount point or a URL.
func (f Finder) One(ctx context.Context, where string) (Store, error) {
	if strings.Contains(where, "://") {
		return f.byURL(ctx, where)
	}
	client, err := control.Find(where)
	switch {
	case err == nil:
		return mounted(ctx, client)
	case errors.Is(err, control.ErrNotMounted):
		return Store{}, fmt.Errorf("%s: %w; give the URL that davfs recover lists", where, err)
	case errors.Is(err, control.ErrNoDaemon):
		if source, err := control.Source(where); err == nil {
			return f.byURL(ctx, source)
		}
	}
	return Store{}, fmt.Errorf("%s: %w", where, err)
}

func (f Finder) byURL(ctx context.Context, typed string) (Store, error) {
	wanted, err := config.ParseURL(typed)
	if err != nil {
		return Store{}, err
	}
	stores, failures := f.All(ctx)
	var found []Store
	for _, store := range stores {
		u, err := config.ParseURL(store.Identity)
		if err == nil && wanted.User == nil {
			u.User = nil
		}
		if err == nil && u.String() == wanted.String() {
			found = append(found, store)
		}
	}
	return choose(wanted.String(), found, failures)
}

// choose insists that ids can mean only one thing.
func choose(url string, found []Store, failures []error) (Store, error) {
	holding := slices.DeleteFunc(slices.Clone(found), func(s Store) bool { return len(s.Files) == 0 })
	exact := slices.DeleteFunc(slices.Clone(holding), func(s Store) bool { return s.Identity != url })
	switch {
	case len(exact) == 1:
		return exact[0], nil
	case len(holding) == 1:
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
