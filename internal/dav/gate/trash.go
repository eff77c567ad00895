package gate

import (
	"context"
	"fmt"
	"net/http"

	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Purge takes the item with that id, which we have just removed from path, out of the trash of a
// server that has spaces. Without the item's own part of the id the request would empty the trash.
func (gt *Gate) Purge(ctx context.Context, path, id string) error {
	trash := gt.server.Profile().SpaceTrash
	space, item := remote.SplitSpaceID(id)
	if trash == "" || item == "" {
		return fmt.Errorf("%q names no item of a trash", id)
	}
	_, err := gt.permit.Call(transport.ExpectingAbsence(ctx), transport.NewRequest(http.MethodDelete, path, trash+space+"/"+item))
	return err
}
