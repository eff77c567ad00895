// Package changes finds what has changed below the paths that somebody follows. It keeps one
// picture of those trees, however many follow them, and learns of changes only by comparing
// listings with it. Folder tags and sync reports merely choose which folders to list.
package changes

import (
	"context"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Source is the mount. Its methods may take the mount's lock, and are not called under the Finder's.
type Source interface {
	// Look describes a path from what was asked no earlier than since. It fails rather than leave a
	// member out. Unless awaited is set, its requests go behind those that someone waits for.
	Look(ctx context.Context, path string, since time.Time, awaited bool) (vfs.View, error)
	// Changes is davclient's, and goes behind other requests.
	Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error)
	// TryFolderTags may get the server a verdict on them, which listings give only after a save.
	TryFolderTags(ctx context.Context)
}

// Server is what the client knows without a request.
type Server interface {
	AwayCause() error
	Trust(davclient.Shortcut) davclient.Verdict
	Judge(shortcut davclient.Shortcut, held bool)
}
