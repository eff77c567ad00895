package davclient

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	methodReport = "REPORT"
	// maxReportPages bounds the requests for a report that the server sends in parts.
	maxReportPages = 1000
)

// Shortcut is a way to learn that a tree is unchanged without listing all of it.
type Shortcut uint8

const (
	// FolderTags is that a folder's ETag changes with anything at any depth below it.
	FolderTags Shortcut = iota
	// SyncReports is that Changes leaves nothing out.
	SyncReports
)

func (s Shortcut) claim() claim {
	if s == FolderTags {
		return "changes a folder's ETag with anything below it"
	}
	return "reports every change by sync-collection"
}

// Trust returns the verdict on a shortcut. It makes no request.
func (c *Client) Trust(s Shortcut) Verdict { return c.verdict(s.claim()) }

// Judge records that listings have borne a shortcut out, or contradicted it, which outweighs the rest.
func (c *Client) Judge(s Shortcut, held bool) { c.saw(s.claim(), held) }

// Changes asks by sync-collection (RFC 6578) which paths in a folder, or at any depth if deep is
// set, have been made, changed or removed since a token, and returns the next token. An empty token
// only gets a first one. ErrUnsupported means that the server gives no such report, or none for that token.
func (c *Client) Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error) {
	target, err := c.locate(ctx, path, true)
	if err != nil {
		return nil, "", err
	}
	for page, first := 0, token == ""; page < maxReportPages; page++ {
		r, err := retryValue(ctx, c, func() (*syncReport, error) { return c.reportOnce(ctx, path, target, token, deep) })
		// Servers refuse a level or a token with all kinds of status: Cyrus with 500.
		code := statusCode(err)
		if code == http.StatusInternalServerError || code != 0 && !transientStatus(code) || errors.Is(err, errBadReply) {
			err = fmt.Errorf("%w: %s", ErrUnsupported, err.Error())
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
		if r.token == token || len(paths) > maxXMLRecords {
			break
		}
		token = r.token
	}
	return nil, "", fmt.Errorf("%s: %w: the report does not end", describe(methodReport, path), ErrUnsupported)
}

type syncReport struct {
	paths  []string
	token  string
	cutOff bool
}

func (c *Client) reportOnce(ctx context.Context, path, target, token string, deep bool) (*syncReport, error) {
	level := depthMembers
	if deep {
		level = "infinite"
	}
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(token)) // a Builder never fails
	req := newRequest(methodReport, path, target)
	req.setXML(`<D:sync-collection xmlns:D="DAV:"><D:sync-token>` + escaped.String() + `</D:sync-token><D:sync-level>` + level +
		`</D:sync-level><D:prop><D:getetag/></D:prop></D:sync-collection>`)
	req.header.Set("Depth", depthSelf)
	req.header.Set("Accept-Encoding", "gzip")
	resp, err := c.send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.close()
	body, err := resp.decoded()
	if err != nil {
		return nil, err
	}
	r, spellings := &syncReport{}, c.spellings(target, resp)
	root, err := parseXML(body, resp.Header.Get("Content-Type"), func(child element) error {
		switch {
		case child.is("sync-token"):
			r.token = strings.Clone(child.text())
		case !child.is("response"):
		case statusOf(child) == http.StatusInsufficientStorage:
			r.cutOff = true
		case len(r.paths) == maxXMLRecords:
			return badXML("the report has more than 1,500,000 entries")
		case token != "":
			below, ok := c.reportedPath(entry{child}.href(), spellings)
			if !ok {
				return badXML("the report names something outside the folder")
			}
			if below != "" {
				r.paths = append(r.paths, davpath.Join(path, below))
			}
		}
		return nil
	})
	if err == nil && (root != "multistatus" || r.token == "") {
		err = badXML("it is not a sync report")
	}
	return r, err
}

// reportedPath returns where an href is below a folder that has one of those spellings.
func (c *Client) reportedPath(href string, spellings []*listing) (below string, ok bool) {
	for _, l := range spellings {
		full, ok := cleanHref(href, l.folder)
		names := strings.Split(full, "/")
		depth := len(strings.FieldsFunc(l.folder, func(r rune) bool { return r == '/' }))
		if !ok || len(names) < depth || !sameFolder(strings.Join(names[:depth], "/"), l.folder) {
			continue
		}
		names = slices.Clone(names[depth:])
		for i := range names {
			if decoded, ok := c.decodeName(names[i]); ok {
				names[i] = decoded
			}
		}
		return strings.Join(names, "/"), true
	}
	return "", false
}
