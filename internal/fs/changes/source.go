// Package changes finds what has changed below the paths that somebody follows. It keeps one
// picture of those trees, however many follow them, and learns of changes only by comparing
// listings with it. Folder tags and sync reports merely choose which folders to list.
package changes

import (
	"context"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
)

// Source is the mount. Its methods may take the mount's lock, and are not called under the Finder's.
type Source interface {
	// Look describes a path from what was asked no earlier than since. It fails rather than leave a
	// member out. Unless awaited is set, its requests go behind those that someone waits for.
	Look(ctx context.Context, path string, since time.Time, awaited bool) (View, error)
	// Changes is davclient's, and goes behind other requests.
	Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error)
}

// Server is what the client knows without a request.
type Server interface {
	AwayCause() error
	Trust(davclient.Shortcut) davclient.Verdict
	Judge(shortcut davclient.Shortcut, held bool)
}

// View is a path as the mount shows it.
type View struct {
	Time time.Time
	// Self is nil if there is nothing at the path. Its name is empty.
	Self *Entry
	// Members has the mount's own changes laid over Listing, which is the server's word and came with Tag.
	// Listing is nil for a file.
	Members []Entry
	Listing *cache.Listing
	Tag     string
	// Anchor is kept for as long as the folder is followed, so that the mount's knowledge of it is too.
	Anchor any
}

// Entry is one name.
type Entry struct {
	Name string
	State
	// Pending means that the server has yet to get it.
	Pending bool
}

// State is what tells one version of a name from another. Folders have only one.
type State struct {
	Dir     bool
	Version version.Version
}

// Alike reports whether nothing tells two states apart.
func (s State) Alike(other State) bool {
	return s.Dir == other.Dir && s.Version.Compare(other.Version).Alike()
}

// EntryOf describes a resource.
func EntryOf(name string, res *davclient.Resource) Entry {
	if res.Dir {
		return Entry{Name: name, State: State{Dir: true}}
	}
	return Entry{Name: name, State: State{Version: remote.VersionOf(*res)}, Pending: res.Placeholder}
}
