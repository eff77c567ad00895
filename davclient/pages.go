package davclient

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

const maxPages = 10_000

var (
	linkPattern     = regexp.MustCompile(`<([^>]*)>([^<]*)`)
	relationPattern = regexp.MustCompile(`(?i);\s*rel\s*=\s*(?:"([^"]*)"|([^\s;,]+))`)
)

// eachPage is multistatus for a reply that may continue at a Link header's "next".
func (c *Client) eachPage(ctx context.Context, req *request, visit func(*response, entry) error) (first, last *response, err error) {
	seen := map[string]bool{}
	for page := *req; ; {
		last, err = c.multistatus(ctx, &page, visit)
		if err != nil && first != nil && refusalOf(err) != nil && !IsTransient(err) {
			err = fmt.Errorf("%v: %w: a later page is refused (%s)", req, ErrPartialListing, err.Error())
		}
		if err != nil {
			return nil, nil, err
		}
		if first == nil {
			first = last
		}
		link, more := nextPage(last.Header)
		if !more || last.unfinished {
			return first, last, nil
		}
		next, err := last.url.Parse(link)
		var problem string
		switch {
		case err != nil || !sameOrigin(next, &c.base):
			problem = "its next page is not on this server"
		case seen[next.RequestURI()]:
			problem = "its pages go round in a circle"
		case len(seen) == maxPages:
			problem = "it has more than 10,000 pages"
		}
		if problem != "" {
			return nil, nil, fmt.Errorf("%v: %w: %s", req, ErrPartialListing, problem)
		}
		seen[next.RequestURI()] = true
		page.target, page.query = next.EscapedPath(), next.RawQuery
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
