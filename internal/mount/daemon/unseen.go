package daemon

import (
	"context"
	"path/filepath"
	"slices"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/control"
)

// OutOfSight connects to this user's daemons whose mounts are not among those seen, as when only a
// container still has one. It looks in the default state folder, and beside those of the mounts seen.
func OutOfSight(ctx context.Context, seen []*control.Client) (found []*control.Client) {
	stateDirs, _ := StateDirs(config.ThisHost(), "") // without a home there are none
	for _, client := range seen {
		if !client.Ours() {
			continue
		}
		if kept, err := client.Kept(ctx); err == nil {
			stateDirs = append(stateDirs, StateDirsIn(filepath.Dir(kept.StateDir))...)
		}
	}
	for _, dir := range stateDirs {
		if client, err := control.AtState(dir); err == nil && !slices.ContainsFunc(slices.Concat(seen, found), client.SameMount) {
			found = append(found, client)
		}
	}
	return found
}
