package davclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/fs/davpath"
)

const (
	// maxListingText bounds the names, tags and properties that one listing keeps in memory.
	maxListingText = 256 << 20
	maxNameBytes   = 1024
	// parallelMeasures is how many missing lengths are asked for at once.
	parallelMeasures = 8
	// maxRelistings bounds the further tries at a folder that exists, but whose listing is not found.
	maxRelistings = 4
)

// List describes a folder and its members, which are sorted by name. Entries that cannot be
// members of it are left out.
func (c *Client) List(ctx context.Context, path string) (self Resource, members []Resource, err error) {
	l, err := c.list(ctx, path)
	if err != nil {
		return Resource{}, nil, err
	}
	if members, err = c.measureAll(ctx, path, l.members); err != nil {
		return Resource{}, nil, err
	}
	for i := range members {
		c.markYoung(&members[i], l.now)
	}
	if err := c.completeProperties(ctx, path, members); err != nil {
		return Resource{}, nil, err
	}
	if l.leftOut > 0 {
		c.log.Warn("a PROPFIND lists entries that cannot be shown", "folder", "/"+path, "entries", l.leftOut)
	}
	if !l.self.Dir {
		self, err = c.Stat(ctx, path)
		return self, members, err
	}
	_, l.self.Name = davpath.Split(path)
	return l.self, members, c.correctAll(ctx, path, members)
}

// Empty reports whether path is a folder with nothing in it, not even what List leaves out.
func (c *Client) Empty(ctx context.Context, path string) (bool, error) {
	l, err := c.list(ctx, path)
	if errors.Is(err, ErrPartialListing) {
		return false, nil
	}
	return err == nil && l.self.Dir && len(l.members) == 0 && l.leftOut == 0 && !l.deeper, err
}

func (c *Client) list(ctx context.Context, path string) (*listing, error) {
	l, err := retryValue(ctx, c, func() (*listing, error) {
		target, err := c.locate(ctx, path, true)
		if err != nil {
			return nil, err
		}
		// sabre/dav and go-webdav answer 404 for the folder if a member goes as they list it.
		for range 1 + maxRelistings {
			l, err := c.listSurely(ctx, path, target)
			if statusCode(err) != http.StatusNotFound {
				return l, err
			}
			if self, statErr := c.statOnce(ctx, path); statErr != nil || !self.Dir {
				return nil, cmp.Or(statErr, err)
			}
		}
		return nil, fmt.Errorf("%s: %w: the folder exists, but its listing is not found", describe("PROPFIND", path), errBadReply)
	})
	return l, nameless(err)
}

// listing collects the entries that fit one spelling of the folder.
type listing struct {
	folder  string // from cleanHref
	matched bool
	self    Resource
	refusal error
	members []Resource
	leftOut int  // counts what is in the folder and cannot be shown
	deeper  bool // there are entries from further down
	cutOff  bool // an entry says that the server has left others out
	now     time.Time
	// unfinished means that the reply broke off after its document, and measured that it stated a length.
	unfinished, measured bool
}

// listSurely doubts a listing whose reply breaks off just where a server would say that it had
// failed. One that overstates its replies' lengths does so every time, with the same result.
func (c *Client) listSurely(ctx context.Context, path, target string) (*listing, error) {
	first, err := c.listOnce(ctx, path, target)
	if err != nil || !first.unfinished {
		return first, err
	}
	second, err := c.listOnce(ctx, path, target)
	sameNames := func(a, b Resource) bool { return a.Name == b.Name }
	if err != nil || !second.unfinished || second.measured && slices.EqualFunc(first.members, second.members, sameNames) {
		return second, err
	}
	return nil, &brokenError{cause: fmt.Errorf("%s: %w", describe(methodPropfind, path), errXMLUnfinished)}
}

// listOnce reads all the pages of a listing.
func (c *Client) listOnce(ctx context.Context, path, target string) (*listing, error) {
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
		return nil, fmt.Errorf("%v: %w: no entry in the listing belongs to this folder", req, errBadReply)
	}
	l := candidates[i]
	if l.cutOff {
		return nil, fmt.Errorf("%v: %w: it stops after %d entries", req, ErrPartialListing, len(l.members))
	}
	l.now, l.unfinished, l.measured = first.date(), last.unfinished, last.ContentLength >= 0
	slices.SortFunc(l.members, func(a, b Resource) int { return strings.Compare(a.Name, b.Name) })
	l.members = slices.CompactFunc(l.members, func(a, b Resource) bool { return a.Name == b.Name })
	if slices.ContainsFunc(l.members, func(r Resource) bool { return r.Name[0] == '.' }) {
		c.saw(listsDotfiles, true)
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

// completeProperties asks after the members for which Nextcloud's listing leaves our property out:
// those that it stores under a hash of their path.
func (c *Client) completeProperties(ctx context.Context, folder string, members []Resource) error {
	const longestPlainPath = 250
	caps := c.caps.Load()
	if !caps.ownCloud || !caps.Properties {
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelMeasures)
	for i := range members {
		path := davpath.Join(folder, members[i].Name)
		if members[i].Meta != "" || len(caps.root)+len(path) <= longestPlainPath {
			continue
		}
		group.Go(func() error {
			values, err := c.Properties(ctx, path, MetaProperty())
			if members[i].Meta = strings.TrimSpace(values[MetaProperty()]); errors.Is(err, ErrNotFound) {
				return nil
			}
			return err
		})
	}
	return group.Wait()
}

// measureAll fills in missing lengths. A file whose length cannot be had is left out, since it
// would read as empty.
func (c *Client) measureAll(ctx context.Context, folder string, members []Resource) ([]Resource, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelMeasures)
	for i := range members {
		if members[i].Size != unknownSize {
			continue
		}
		group.Go(func() error {
			r, path := members[i], davpath.Join(folder, members[i].Name)
			err := c.Retry(ctx, func() error { return c.measure(ctx, path, &r) })
			if err == nil {
				members[i] = r
			} else if !IsTransient(err) && !errors.Is(err, ErrUnreachable) && statusCode(err)/100 == 4 {
				if !errors.Is(err, ErrNotFound) {
					c.log.Warn("a PROPFIND lists a file whose length cannot be had, so it is not shown", "error", err)
				}
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(members, func(r Resource) bool { return r.Size == unknownSize }), nil
}
