package transport

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
)

const maxPages = 10_000

var (
	linkPattern     = regexp.MustCompile(`<([^>]*)>([^<]*)`)
	relationPattern = regexp.MustCompile(`(?i);\s*rel\s*=\s*(?:"([^"]*)"|([^\s;,]+))`)
)

// EachPage is multistatus for a reply that may continue at a Link header's "next".
func (c *Conn) EachPage(ctx context.Context, req *Request, visit func(*Response, davxml.Entry) error) (first, last *Response, err error) {
	seen := map[string]bool{}
	for page := *req; ; {
		last, err = c.Multistatus(ctx, &page, visit)
		if err != nil && first != nil && fault.Refusal(err) != nil && !fault.IsTransient(err) {
			err = fmt.Errorf("%v: %w: a later page is refused (%s)", req, fault.ErrPartialListing, err.Error())
		}
		if err != nil {
			return nil, nil, err
		}
		if first == nil {
			first = last
		}
		link, more := nextPage(last.Header)
		if !more || last.Unfinished {
			return first, last, nil
		}
		next, err := last.URL.Parse(link)
		var problem string
		switch {
		case err != nil || !SameOrigin(next, &c.Base):
			problem = "its next page is not on this server"
		case seen[next.RequestURI()]:
			problem = "its pages go round in a circle"
		case len(seen) == maxPages:
			problem = "it has more than 10,000 pages"
		}
		if problem != "" {
			return nil, nil, fmt.Errorf("%v: %w: %s", req, fault.ErrPartialListing, problem)
		}
		seen[next.RequestURI()] = true
		page.Target, page.Query = next.EscapedPath(), next.RawQuery
	}
}

func nextPage(header http.Header) (link string, found bool) {
	for _, match := range linkPattern.FindAllStringSubmatch(strings.Join(header.Values("Link"), ","), -1) {
		relation := relationPattern.FindStringSubmatch(match[2])
		if relation != nil && slices.Contains(strings.Fields(strings.ToLower(relation[1]+relation[2])), "next") {
			return match[1], true
		}
	}
	return "", false
}
