package remote

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	// maxReportPages bounds the requests for a report that the server sends in parts.
	maxReportPages = 1000
)

// Changes asks by sync-collection (RFC 6578) which paths in a folder, or at any depth if deep is
// set, have been made, changed or removed since a token, and returns the next token. An empty token
// only gets a first one. ErrUnsupported means that the server gives no such report, or none for that token.
func (rd *Reader) Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error) {
	target, err := rd.Locate(ctx, path, true)
	if err != nil {
		return nil, "", err
	}
	for page, first := 0, token == ""; page < maxReportPages; page++ {
		r, err := transport.RetryValue(ctx, rd.wire, func() (*syncReport, error) { return rd.reportOnce(ctx, path, target, token, deep) })
		// Servers refuse a level or a token with all kinds of status: Cyrus with 500.
		code := fault.Code(err)
		if code == http.StatusInternalServerError || code != 0 && !fault.TransientStatus(code) || errors.Is(err, fault.ErrBadReply) {
			err = fmt.Errorf("%w: %s", fault.ErrUnsupported, err.Error())
		}
		if err != nil {
			return nil, "", err
		}
		if !first {
			paths = append(paths, r.paths...)
		}
		if !r.cutOff {
			return paths, r.token, nil
		}
		if r.token == token || len(paths) > davxml.MaxRecords {
			break
		}
		token = r.token
	}
	return nil, "", fmt.Errorf("%s: %w: the report does not end", fault.Describe(transport.MethodReport, path), fault.ErrUnsupported)
}

type syncReport struct {
	paths  []string
	token  string
	cutOff bool
}

func (rd *Reader) reportOnce(ctx context.Context, path, target, token string, deep bool) (*syncReport, error) {
	level := transport.DepthMembers
	if deep {
		level = "infinite"
	}
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(token)) // a Builder never fails
	req := transport.NewRequest(transport.MethodReport, path, target)
	req.SetXML(`<D:sync-collection xmlns:D="DAV:"><D:sync-token>` + escaped.String() + `</D:sync-token><D:sync-level>` + level +
		`</D:sync-level><D:prop><D:getetag/></D:prop></D:sync-collection>`)
	req.Header.Set("Depth", transport.DepthSelf)
	req.Header.Set("Accept-Encoding", "gzip")
	resp, err := rd.wire.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	body, err := resp.Decoded()
	if err != nil {
		return nil, err
	}
	r, spellings := &syncReport{}, rd.spellings(target, resp)
	root, err := davxml.Parse(body, resp.Header.Get("Content-Type"), func(child davxml.Element) error {
		switch {
		case child.Is("sync-token"):
			r.token = strings.Clone(child.Text())
		case !child.Is("response"):
		case davxml.StatusOf(child) == http.StatusInsufficientStorage:
			r.cutOff = true
		case len(r.paths) == davxml.MaxRecords:
			return davxml.Bad("the report has more than 1,500,000 entries")
		case token != "":
			below, ok := rd.reportedPath(davxml.Entry{Element: child}.Href(), spellings)
			if !ok {
				return davxml.Bad("the report names something outside the folder")
			}
			if below != "" {
				r.paths = append(r.paths, davpath.Join(path, below))
			}
		}
		return nil
	})
	if err == nil && (root != "multistatus" || r.token == "") {
		err = davxml.Bad("it is not a sync report")
	}
	return r, err
}

// reportedPath returns where an href is below a folder that has one of those spellings.
func (rd *Reader) reportedPath(href string, spellings []*Listing) (below string, ok bool) {
	for _, l := range spellings {
		full, ok := naming.CleanHref(href, l.folder)
		names := strings.Split(full, "/")
		depth := len(strings.FieldsFunc(l.folder, func(r rune) bool { return r == '/' }))
		if !ok || len(names) < depth || !naming.SameFolder(strings.Join(names[:depth], "/"), l.folder) {
			continue
		}
		names = slices.Clone(names[depth:])
		for i := range names {
			if decoded, ok := rd.paths.DecodeName(names[i]); ok {
				names[i] = decoded
			}
		}
		return strings.Join(names, "/"), true
	}
	return "", false
}
