package remote

import (
	"context"
	"strconv"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/transport"
)

// ForbidsRemoval reports whether the server says that what is made in a folder cannot be removed again.
func (rd *Reader) ForbidsRemoval(ctx context.Context, folder string) (forbidden bool, err error) {
	const space, mayDelete = "http://open-collaboration-services.org/ns", 8
	if !rd.server.Profile().Nextcloud {
		return false, nil
	}
	err = rd.wire.Retry(ctx, func() error {
		return rd.findSelf(ctx, folder, `<share-permissions xmlns="`+space+`"/>`, func(_ *transport.Response, e davxml.Entry) {
			rights, err := strconv.Atoi(e.Property(space, "share-permissions").Text())
			forbidden = err == nil && rights&mayDelete == 0
		})
	})
	return forbidden, err
}
