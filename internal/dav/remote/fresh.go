package remote

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// A cache in front of the server may ignore every header, and give an old version of a file. So
// each download is held against the listing, and a doubtful one is asked for under a URL that no
// cache has seen.

// isOf reports whether the reply names the version with that tag or, if it has none, that date.
func isOf(r *transport.Response, tag string, modified time.Time) bool {
	if tag != "" {
		return r.ETag() == tag
	}
	return !modified.IsZero() && davxml.ParseDate(r.Header.Get("Last-Modified")).Equal(modified.Truncate(time.Second))
}

func newGet(path, target string) *transport.Request {
	req := transport.NewRequest(http.MethodGet, path, target)
	req.Header.Set("Translate", "f") // or IIS runs scripts, and withholds unknown types
	req.Header.Set("Cache-Control", "no-cache")
	return req
}

// getListed sends a GET for the file that is listed so, and returns a reply that nothing shows to be
// of another version. named means that its headers say that it is this one. relist returns the
// listing afresh, or ErrChanged.
func (rd *Reader) getListed(ctx context.Context, req *transport.Request, listed Resource, pastCache bool, relist func() (Resource, error)) (resp *transport.Response, named bool, err error) {
	pastCache = pastCache || rd.server.Disproved(proof.DownloadsAsListed)
	for asked := 1; ; asked++ {
		if resp, err = rd.get(ctx, req, pastCache); err != nil {
			return nil, false, err
		}
		if isOf(resp, listed.ETag, listed.ModTime) {
			if listed.ETag != "" {
				rd.server.Saw(proof.DownloadsHaveListedTags, true)
			}
			return resp, true, nil
		}
		objection := rd.objection(req, resp, listed)
		if objection == nil && (pastCache || listed.ETag == "" && listed.ModTime.IsZero()) {
			return resp, false, nil
		}
		_ = resp.Body.Close()
		before := listed
		if listed, err = relist(); err != nil {
			return nil, false, err
		}
		const mostAsked = 3 // a lock of ours may alter the tag in between
		if pastCache && (asked > 1 && listed.ETag == before.ETag || asked == mostAsked) {
			return nil, false, objection
		}
		if listed.ETag == before.ETag {
			rd.server.Saw(proof.DownloadsAsListed, false)
		}
		pastCache = true
	}
}

// objection says why a reply that does not name the listed version is of another, if it is.
func (rd *Reader) objection(req *transport.Request, resp *transport.Response, listed Resource) error {
	if !transport.SameOrigin(resp.URL, &rd.wire.Base) {
		return nil // a store of content has tags and dates of its own
	}
	date := davxml.ParseDate(resp.Header.Get("Last-Modified"))
	dated := !date.IsZero() && !listed.ModTime.IsZero()
	older := dated && date.Before(listed.ModTime.Add(-time.Second))
	newer := dated && date.After(listed.ModTime.Add(time.Second))
	otherTag := listed.ETag != "" && resp.ETag() != "" && FitsHeader(listed.ETag)
	switch {
	// A script may give the present time for any file.
	case otherTag && newer && (rd.server.Proved(proof.DownloadsHaveListedTags) || resp.Date().Sub(date).Abs() > dateResolution):
		return Changed(req.Path)
	case older, otherTag && rd.server.Proved(proof.DownloadsHaveListedTags):
		return fmt.Errorf("%v: %w: it is an older version than the server lists, also when asked again; a cache in between may be holding it", req, fault.ErrBadReply)
	}
	return nil
}

// get returns a reply that holds a file's content.
func (rd *Reader) get(ctx context.Context, req *transport.Request, pastCache bool) (*transport.Response, error) {
	sent := *req
	if pastCache && !rd.server.Disproved(proof.TakesQuery) {
		sent.Query = strings.TrimPrefix(rd.wire.Base.RawQuery+"&davfs="+rand.Text()[:12], "&")
	}
	resp, err := rd.wire.Send(ctx, &sent)
	code := fault.Code(err)
	if sent.Query != "" && err == nil {
		rd.server.Saw(proof.TakesQuery, true)
	} else if sent.Query != "" && code != 0 && code != http.StatusRequestedRangeNotSatisfiable && !fault.IsTransient(err) && !rd.server.Proved(proof.TakesQuery) {
		if resp, err = rd.get(ctx, req, false); err == nil {
			rd.server.Saw(proof.TakesQuery, false)
		}
	}
	if err != nil {
		return nil, err
	}
	empty := resp.StatusCode == http.StatusNoContent
	if !empty && !slices.Contains([]int{http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusPartialContent}, resp.StatusCode) {
		resp.Close()
		return nil, fmt.Errorf("%v: %w: status %d is not that of a file's content", req, fault.ErrBadReply, resp.StatusCode)
	}
	return resp, nil
}
