// Package rights knows the shared folders in which the user may make files, and not remove them.
package rights

import (
	"context"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/dav/remote"
)

// lasts is how long the server's answers are kept.
const lasts = time.Minute

// Folders is safe for concurrent use. Its zero value knows none.
type Folders struct {
	mu        sync.Mutex
	since     time.Time
	forbidden map[string]bool
}

// ForbidsRemoval is false unless the server says so.
func (f *Folders) ForbidsRemoval(ctx context.Context, client *davclient.Client, folder string) bool {
	f.mu.Lock()
	if time.Since(f.since) > lasts {
		f.since, f.forbidden = time.Now(), map[string]bool{}
	}
	forbidden, known := f.forbidden[folder]
	f.mu.Unlock()
	if known {
		return forbidden
	}
	properties, err := client.Properties(ctx, folder, remote.RightsProperty())
	forbidden = err == nil && remote.ForbidsRemoval(properties)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forbidden[folder] = forbidden
	return forbidden
}
