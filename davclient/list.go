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
		members[i].Unsettled = unsettled(&members[i], l.now)
	}
	if !l.self.Dir {
		self, err = c.Stat(ctx, path)
		return self, members, err
	}
	_, l.self.Name = davpath.Split(path)
	return l.self, members, c.aliases.showAll(ctx, path, members)
}

// Empty reports whether path is a folder with nothing in it, not even what List leaves out.
func (c *Client) Empty(ctx context.Context, path string) (bool, error) {
	l, err := c.list(ctx, path)
	return err == nil && l.self.Dir && len(l.members) == 0 && !l.leftOut, err
}

func (c *Client) list(ctx context.Context, path string) (*listing, error) {
	l, err := retryValue(ctx, c, func() (*listing, error) {
		target, err := c.locate(ctx, path, true)
		if err != nil {
			return nil, err
		}
		// sabre/dav and go-webdav answer 404 for the folder if a member goes as they list it.
		for range 1 + maxRelistings {
			l, err := c.listOnce(ctx, path, target)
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
	leftOut bool // there is something in the folder that cannot be shown
	now     time.Time
}

func (c *Client) listOnce(ctx context.Context, path, target string) (*listing, error) {
	req := newPropfind(path, target, depthMembers, c.resourceProperties())
	var candidates []*listing
	text := 0
	resp, err := c.multistatus(ctx, req, func(resp *response, e entry) error {
		if candidates == nil {
			candidates = c.spellings(target, resp)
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
	})
	if err != nil {
		return nil, err
	}
	for _, l := range candidates {
		if l.matched {
			l.now = resp.date()
			slices.SortFunc(l.members, func(a, b Resource) int { return strings.Compare(a.Name, b.Name) })
			l.members = slices.CompactFunc(l.members, func(a, b Resource) bool { return a.Name == b.Name })
			return l, l.refusal
		}
	}
	return nil, fmt.Errorf("%v: %w: no entry in the listing belongs to this folder", req, errBadReply)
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
	full, ok := cleanHref(href, l.folder)
	if !ok || !e.child("href").exists() {
		l.leftOut = l.leftOut || !ok
		return 0
	}
	parent, name := davpath.Split(full)
	if name == "" || !sameFolder(parent, l.folder) {
		if sameFolder(full, l.folder) {
			if l.matched, l.self = true, e.resource(); e.failed() {
				l.refusal = e.statusError(req.method, req.path)
			}
		}
		return 0
	}
	l.matched = true
	if name, ok = c.decodeName(name); !ok || !validName(name) || len(name) > maxNameBytes || e.failed() {
		l.leftOut = l.leftOut || !e.failed() || !errors.Is(e.statusError(req.method, req.path), ErrNotFound)
		return 0
	}
	r := e.resource()
	r.Name = strings.Clone(name) // or it would keep the whole href alive
	l.members = append(l.members, r)
	return len(r.Name) + len(r.ETag) + len(r.Meta)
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
				c.log.Debug("leaving out a file of unknown length", "error", err)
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
