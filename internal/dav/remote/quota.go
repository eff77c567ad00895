package remote

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"regexp"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Quota reads the RFC 4331 figures for a folder, and corrects them where the server has better ones.
func (rd *Reader) Quota(ctx context.Context, path string) (Quota, error) {
	quota := Quota{Used: -1, Available: -1}
	var id string
	err := rd.wire.Retry(ctx, func() error {
		if err := rd.ensureConnected(ctx); err != nil {
			return err
		}
		names := "<D:quota-available-bytes/><D:quota-used-bytes/>"
		if rd.server.Profile().OwnCloud {
			names += `<size xmlns="` + davxml.OwnCloudSpace + `"/><id xmlns="` + davxml.OwnCloudSpace + `"/>`
		}
		return rd.findSelf(ctx, path, names, func(_ *transport.Response, e davxml.Entry) {
			quota.Used = davxml.ParseQuotaFigure(e.Property(davxml.DAVSpace, "quota-used-bytes").Text())
			quota.Available = davxml.ParseQuotaFigure(e.Property(davxml.DAVSpace, "quota-available-bytes").Text())
			quota = quota.grownTo(davxml.ParseQuotaFigure(e.Property(davxml.OwnCloudSpace, "size").Text()))
			id = e.Property(davxml.OwnCloudSpace, "id").Text()
		})
	})
	if quota == (Quota{}) {
		// Nothing used and nothing left is how some servers say that they do not know.
		quota = Quota{Used: -1, Available: -1}
	}
	if drives := rd.server.Profile().Drives; err == nil && drives != "" && quota.Available >= 0 {
		quota = rd.quotaOfSpace(ctx, drives, id, quota)
	}
	return quota, err
}

// grownTo brings figures up to the folder's present size, if that is known. Nextcloud's are up to
// five minutes old.
func (q Quota) grownTo(size int64) Quota {
	if size < 0 || q.Used < 0 {
		return q
	}
	if q.Available >= 0 {
		q.Available = max(0, q.Available-(size-q.Used))
	}
	q.Used = size
	return q
}

// quotaOfSpace asks OpenCloud's own API, since it gives the total as what is available.
func (rd *Reader) quotaOfSpace(ctx context.Context, drives, id string, otherwise Quota) Quota {
	space, _ := SplitSpaceID(id)
	if space == "" {
		return otherwise
	}
	resp, err := rd.wire.Send(transport.ExpectingAbsence(ctx), transport.NewRequest(http.MethodGet, "graph/v1.0/drives", drives+space))
	if err != nil {
		return otherwise
	}
	defer resp.Close()
	var drive struct {
		Quota struct{ Used, Remaining *int64 }
	}
	if json.NewDecoder(io.LimitReader(resp.Body, maxCapabilitiesBody)).Decode(&drive) != nil || drive.Quota.Used == nil || drive.Quota.Remaining == nil {
		return otherwise
	}
	return Quota{Used: max(0, *drive.Quota.Used), Available: max(0, *drive.Quota.Remaining)}
}

var spaceID = regexp.MustCompile(`^((?:[\w-]+\$)?[\w-]+)!([\w-]+)$`)

// SplitSpaceID returns the two parts of an id of OpenCloud or oCIS, which need no escapes. Both are
// empty for any other id.
func SplitSpaceID(id string) (space, item string) {
	if parts := spaceID.FindStringSubmatch(id); parts != nil {
		return parts[1], parts[2]
	}
	return "", ""
}
