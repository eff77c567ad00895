package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// listing collects the entries that fit one spelling of the folder.
type listing struct {
	folder  string // from cleanHref
	matched bool
	self    Resource
	refusal error
	members []Resource
	leftOut int  // counts what is in the folder and cannot be shown
	deeper  bool // there are entries from further down
	// escapedName is a member's name as its href has it, if any has an escape.
	escapedName string
	cutOff      bool // an entry says that the server has left others out
	now         time.Time
	// unfinished means that the reply broke off after its document, and measured that it stated a length.
	unfinished, measured bool
}

// listOnce reads all the pages of a listing. literal means that its hrefs have no escapes.
func (c *Client) listOnce(ctx context.Context, path, target string, literal bool) (*listing, error) {
	req := newPropfind(path, target, depthMembers, c.resourceProperties())
	var candidates []*listing
	text, entries := 0, 0
	visit := func(resp *response, e entry) error {
		if candidates == nil {
			candidates = c.spellings(target, resp)
		}
		if entries++; entries > maxXMLRecords {
			return badXML("the listing has more than 1,500,000 entries")
		}
		href := e.href()
		if literal {
			href = strings.ReplaceAll(href, "%", "%25")
		}
		for _, l := range candidates {
			if text += c.addEntry(l, req, href, e); text > maxListingText {
				return badXML("the names and properties in the listing exceed 256 MiB")
			}
			if l.matched {
				break
			}
		}
		return nil
	}
	first, last, err := c.eachPage(ctx, req, visit)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(candidates, func(l *listing) bool { return l.matched })
	if i < 0 {
		return nil, fmt.Errorf("%v: %w", req, errNoOwnEntry)
	}
	l := candidates[i]
	if l.cutOff {
		return nil, fmt.Errorf("%v: %w: it stops after %d entries", req, ErrPartialListing, len(l.members))
	}
	l.now, l.unfinished, l.measured = first.date(), last.unfinished, last.ContentLength >= 0
	slices.SortFunc(l.members, func(a, b Resource) int { return strings.Compare(a.Name, b.Name) })
	l.members = slices.CompactFunc(l.members, func(a, b Resource) bool { return a.Name == b.Name })
	if cap(l.members) > len(l.members)+len(l.members)/8 {
		l.members = slices.Clone(l.members) // listings are kept, and their room to grow would be too
	}
	if slices.ContainsFunc(l.members, func(r Resource) bool { return r.Name[0] == '.' }) {
		c.overrule(listsDotfiles)
	}
	if slices.ContainsFunc(l.members, func(r Resource) bool { return r.Meta != "" && !r.Dir }) {
		c.overrule(keepsFileProperties)
	}
	return l, l.refusal
}

// spellings returns the ways in which hrefs may name the folder, the likeliest first. Behind a
// proxy they often have the backend's prefix, which the root's own entry showed when connecting.
func (c *Client) spellings(target string, resp *response) []*listing {
	caps := c.caps.Load()
	asked, _ := cleanHref(resp.url.EscapedPath(), "")
	candidates := []*listing{{folder: asked, self: Resource{Dir: true}}}
	if below, ok := strings.CutPrefix(target, caps.root); ok {
		if own, _ := cleanHref(below, caps.hrefRoot); own != asked {
			candidates = slices.Insert(candidates, 0, &listing{folder: own, self: Resource{Dir: true}})
		}
	}
	return candidates
}

// addEntry returns how many bytes of text it kept.
func (c *Client) addEntry(l *listing, req *request, href string, e entry) int {
	failed := e.failed()
	if failed && statusOf(e.element) == http.StatusInsufficientStorage {
		l.matched, l.cutOff = true, true // RFC 6578's way to say so, which some use for any listing
		return 0
	}
	if !e.child("href").exists() {
		return 0
	}
	full, ok := cleanHref(href, l.folder)
	parent, name := davpath.Split(full)
	if l.escapedName == "" && strings.Contains(href, "%") && (!ok || sameFolder(parent, l.folder)) {
		if _, spelled := davpath.Split(strings.TrimRight(href, "/")); validName(spelled) && unescape(spelled) != spelled {
			l.escapedName = strings.Clone(spelled)
		}
	}
	if !ok || href == "" && l.matched {
		l.leftOut++
		return 0
	}
	if name == "" || !sameFolder(parent, l.folder) {
		if sameFolder(full, l.folder) {
			l.addSelf(req, e)
		}
		l.deeper = l.deeper || !failed && len(parent) > len(l.folder) && davpath.Within(parent, l.folder)
		return 0
	}
	l.matched = true
	if failed && errors.Is(e.statusError(req.method, req.path), ErrNotFound) {
		return 0
	}
	if name, ok = c.decodeName(name); !ok || !validName(name) || len(name) > maxNameBytes || failed {
		l.leftOut++
		return 0
	}
	r := e.resource()
	r.Name = strings.Clone(name) // or it would keep the whole href alive
	l.members = append(l.members, r)
	return len(r.Name) + len(r.ETag) + len(r.Meta) + len(r.ID)
}

func (l *listing) addSelf(req *request, e entry) {
	l.matched, l.self = true, e.resource()
	if e.failed() {
		l.refusal = e.statusError(req.method, req.path)
	} else if e.blank() && req.path != "" {
		l.refusal = &StatusError{Method: req.method, Path: req.path, Code: http.StatusNotFound}
	}
}
