package davclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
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
	if l.leftOut > 0 && c.firstTime("entries left out of "+path) {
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
			l, err := c.listAsSpelled(ctx, path, target)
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

// listAsSpelled settles whether "%41" in an href is "A", the first time that it matters.
func (c *Client) listAsSpelled(ctx context.Context, path, target string) (*listing, error) {
	known := c.verdict(escapesHrefs)
	l, err := c.listSurely(ctx, path, target, known == Disproved)
	switch {
	case known != Unknown:
		return l, err
	case errors.Is(err, errNoOwnEntry) && unescape(path) != path:
	case err != nil || l.escapedName == "":
		return l, err
	default:
		// If a file has the name as it stands, a server that escapes lists that one too.
		literal, lookErr := c.lookUp(ctx, davpath.Join(path, l.escapedName))
		if lookErr != nil {
			return l, nil //nolint:nilerr // The next listing will tell.
		}
		if literal == nil || slices.ContainsFunc(l.members, func(r Resource) bool { return r.Name == l.escapedName }) {
			c.saw(escapesHrefs, true)
			return l, nil
		}
	}
	if l, err = c.listSurely(ctx, path, target, true); err == nil {
		c.saw(escapesHrefs, false)
	}
	return l, err
}

var errNoOwnEntry = badXML("no entry in the listing belongs to this folder")

// listSurely doubts a listing whose reply breaks off just where a server would say that it had
// failed. One that overstates its replies' lengths does so every time, with the same result.
func (c *Client) listSurely(ctx context.Context, path, target string, literal bool) (*listing, error) {
	first, err := c.listOnce(ctx, path, target, literal)
	if err != nil || !first.unfinished {
		return first, err
	}
	second, err := c.listOnce(ctx, path, target, literal)
	sameNames := func(a, b Resource) bool { return a.Name == b.Name }
	if err != nil || !second.unfinished || second.measured && slices.EqualFunc(first.members, second.members, sameNames) {
		return second, err
	}
	return nil, &brokenError{cause: fmt.Errorf("%s: %w", describe(methodPropfind, path), errXMLUnfinished)}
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
