package changes

import (
	"cmp"
	"context"
	"time"

	"github.com/davfs/davfs/internal/base/report"
)

// Watch calls tell with the changes at and below a path, by anyone, until ctx ends or tell fails.
// Its first call has none, and means that all later ones will be told.
func (f *Finder) Watch(ctx context.Context, path string, tell func([]report.NameChange) error) error {
	follower := f.Follow(path)
	defer follower.Close()
	follower.Refresh(time.Time{})
	if err := follower.Await(ctx, true); err != nil {
		return err
	}
	if picture := follower.Picture(); picture.Rootless {
		return picture.Err
	}
	for err := tell(nil); ; {
		if err != nil {
			return err
		}
		select {
		case <-follower.News():
		case <-ctx.Done():
			return ctx.Err()
		case <-f.ctx.Done():
			return f.ctx.Err()
		}
		found, lost := follower.Take()
		if err = lost; len(found) > 0 {
			err = cmp.Or(tell(found), lost)
		}
	}
}
