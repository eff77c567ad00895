package tree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/davfs/davfs/internal/mount/control"
)

// Remove is davfs rm.
type Remove struct {
	Recursive bool
	// Force makes a missing path no failure.
	Force    bool
	Reporter Reporter
}

// Run removes each path with one DELETE.
func (r Remove) Run(ctx context.Context, paths []string) {
	for _, path := range paths {
		switch err := r.remove(ctx, path); {
		case err == nil:
			r.Reporter.Done(fmt.Sprintf("removed '%s'", path))
		case !r.Force || !errors.Is(err, fs.ErrNotExist):
			r.Reporter.Failed(fmt.Errorf("cannot remove '%s': %w", path, cause(err)))
		}
	}
}

func (r Remove) remove(ctx context.Context, path string) error {
	if endsInDots(path) && path != "" {
		return errors.New("it ends in . or ..; name the folder itself")
	}
	place, err := control.LocateLink(path)
	if err != nil {
		return err
	}
	if isMountRoot(place) {
		return errors.New("it is the root of the mount; name what is in it")
	}
	info, err := os.Lstat(localPath(place))
	switch {
	case err != nil:
		return err
	case info.IsDir() && !r.Recursive:
		return errors.New("it is a folder; give -r")
	case !info.IsDir() && endsInSlash(path):
		return syscall.ENOTDIR
	}
	if err := mayChangeIn(place); err != nil {
		return err
	}
	return request(r.Reporter, place.Client, "removing "+path, func(interim func(string)) error {
		return place.Client.Remove(ctx, place.Path, r.Recursive, interim)
	})
}
