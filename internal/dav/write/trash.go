package write

import (
	"context"

	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

type skipTrashKey struct{}

// SkipTrash marks the removal of something that nobody could want back: a placeholder, a trial's
// file, or a copy whose content is elsewhere on the server. In the trash it would push out what the
// user has deleted.
func SkipTrash(ctx context.Context) context.Context {
	return context.WithValue(ctx, skipTrashKey{}, true)
}

// Discard removes a file of that kind.
func (w *Writer) Discard(ctx context.Context, path string, cond remote.Condition) error {
	return w.Delete(SkipTrash(ctx), path, false, cond)
}

// bypass is how one removal keeps out of the trash. Its zero value does not.
type bypass struct {
	byHeader bool
	// purgeID names what to take out of the trash afterwards.
	purgeID string
}

func (w *Writer) planBypass(ctx context.Context, path string) (b bypass) {
	caps := w.server.Profile()
	if ctx.Value(skipTrashKey{}) == nil || !caps.OwnCloud {
		return b
	}
	b.byHeader = true
	// The id is asked for afresh, since the one that the caller knows may be another file's by now.
	if caps.SpaceTrash != "" {
		if there, _ := w.read.LookUp(ctx, path); there != nil {
			b.purgeID = there.ID
		}
	}
	return b
}

func (b bypass) fill(req *transport.Request) {
	if b.byHeader {
		req.Header.Set("X-NC-Skip-Trashbin", "true")
	}
}
