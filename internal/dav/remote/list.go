package remote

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
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	// maxListingText bounds the names, tags and properties that one listing keeps in memory.
	maxListingText = 256 << 20
	maxNameBytes   = 1024
	// ParallelMeasures is how many missing lengths are asked for at once.
	ParallelMeasures = 8
	// maxRelistings bounds the further tries at a folder that exists, but whose listing is not found.
	maxRelistings = 4
)

// List describes a folder and its members, which are sorted by name. Entries that cannot be
// members of it are left out.
func (rd *Reader) List(ctx context.Context, path string) (self Resource, members []Resource, err error) {
	l, err := rd.RawList(ctx, path)
	if err != nil {
		return Resource{}, nil, err
	}
	if members, err = rd.measureAll(ctx, path, l.Members); err != nil {
		return Resource{}, nil, err
	}
	for i := range members {
		rd.markAmbiguous(&members[i], l.Now)
	}
	if members, err = rd.withUnlisted(ctx, path, members); err != nil {
		return Resource{}, nil, err
	}
	if err := rd.completeProperties(ctx, path, members); err != nil {
		return Resource{}, nil, err
	}
	if l.LeftOut > 0 && rd.firstTime("entries left out of "+path) {
		rd.log.Warn("a PROPFIND lists entries that cannot be shown", "folder", "/"+path, "entries", l.LeftOut)
	}
	if !l.self.Dir {
		self, err = rd.Stat(ctx, path)
		return self, members, err
	}
	_, l.self.Name = davpath.Split(path)
	return l.self, members, rd.correctAll(ctx, path, members)
}

// Empty reports whether path is a folder with nothing in it, not even what List leaves out.
func (rd *Reader) Empty(ctx context.Context, path string) (bool, error) {
	l, err := rd.RawList(ctx, path)
	if errors.Is(err, fault.ErrPartialListing) {
		return false, nil
	}
	if err != nil || !l.self.Dir || len(l.Members) > 0 || l.LeftOut > 0 || l.Deeper {
		return false, err
	}
	hidden, err := rd.withUnlisted(ctx, path, nil)
	return err == nil && len(hidden) == 0, err
}

// RawList is List with the members as the server describes them.
func (rd *Reader) RawList(ctx context.Context, path string) (*Listing, error) {
	l, err := transport.RetryValue(ctx, rd.wire, func() (*Listing, error) {
		target, err := rd.Locate(ctx, path, true)
		if err != nil {
			return nil, err
		}
		// sabre/dav and go-webdav answer 404 for the folder if a member goes as they list it.
		for range 1 + maxRelistings {
			l, err := rd.listAsSpelled(ctx, path, target)
			if fault.Code(err) == http.StatusMethodNotAllowed && path != "" {
				return nil, fmt.Errorf("%w: it refuses to list it, as Apache does if it serves an index page there (%s)", fault.ErrPartialListing, err.Error())
			} else if fault.Code(err) != http.StatusNotFound {
				return l, err
			}
			if self, statErr := rd.StatOnce(ctx, path); statErr != nil || !self.Dir {
				return nil, cmp.Or(statErr, err)
			}
		}
		return nil, fmt.Errorf("%s: %w: the folder exists, but its listing is not found", fault.Describe("PROPFIND", path), fault.ErrBadReply)
	})
	return l, nameless(err)
}

// listAsSpelled settles whether "%41" in an href is "A", the first time that it matters.
func (rd *Reader) listAsSpelled(ctx context.Context, path, target string) (*Listing, error) {
	known := rd.server.Verdict(proof.EscapesHrefs)
	l, err := rd.listSurely(ctx, path, target, known == proof.Disproved)
	switch {
	case known != proof.Unknown:
		return l, err
	case errors.Is(err, ErrNoOwnEntry) && naming.Unescape(path) != path:
	case err != nil || l.escapedName == "":
		return l, err
	default:
		// If a file has the name as it stands, a server that escapes lists that one too.
		literal, lookErr := rd.LookUp(ctx, davpath.Join(path, l.escapedName))
		if lookErr != nil {
			return l, nil //nolint:nilerr // The next listing will tell.
		}
		if literal == nil || slices.ContainsFunc(l.Members, func(r Resource) bool { return r.Name == l.escapedName }) {
			rd.server.Saw(proof.EscapesHrefs, true)
			return l, nil
		}
	}
	if l, err = rd.listSurely(ctx, path, target, true); err == nil {
		rd.server.Saw(proof.EscapesHrefs, false)
	}
	return l, err
}

// ErrNoOwnEntry means that a listing is not of the folder that was asked for.
var ErrNoOwnEntry = davxml.Bad("no entry in the listing belongs to this folder")

// listSurely doubts a listing whose reply breaks off just where a server would say that it had
// failed. One that overstates its replies' lengths does so every time, with the same result.
func (rd *Reader) listSurely(ctx context.Context, path, target string, literal bool) (*Listing, error) {
	first, err := rd.ListOnce(ctx, path, target, literal)
	if err != nil || !first.unfinished {
		return first, err
	}
	second, err := rd.ListOnce(ctx, path, target, literal)
	sameNames := func(a, b Resource) bool { return a.Name == b.Name }
	if err != nil || !second.unfinished || second.measured && slices.EqualFunc(first.Members, second.Members, sameNames) {
		return second, err
	}
	return nil, &fault.BrokenError{Cause: fmt.Errorf("%s: %w", fault.Describe(transport.MethodPropfind, path), davxml.ErrUnfinished)}
}

// completeProperties asks after the members for which Nextcloud's listing leaves our property out:
// those that it stores under a hash of their path.
func (rd *Reader) completeProperties(ctx context.Context, folder string, members []Resource) error {
	const longestPlainPath = 250
	caps := rd.server.Profile()
	if !caps.OwnCloud || !caps.Properties {
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(ParallelMeasures)
	for i := range members {
		path := davpath.Join(folder, members[i].Name)
		if members[i].Meta != "" || len(caps.Root)+len(path) <= longestPlainPath {
			continue
		}
		group.Go(func() error {
			values, err := rd.Properties(ctx, path, MetaProperty())
			if members[i].Meta = strings.TrimSpace(values[MetaProperty()]); errors.Is(err, fault.ErrNotFound) {
				return nil
			}
			return err
		})
	}
	return group.Wait()
}

// measureAll fills in missing lengths. A file whose length cannot be had is left out, since it
// would read as empty.
func (rd *Reader) measureAll(ctx context.Context, folder string, members []Resource) ([]Resource, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(ParallelMeasures)
	for i := range members {
		if members[i].Size != davxml.UnknownSize {
			continue
		}
		group.Go(func() error {
			r, path := members[i], davpath.Join(folder, members[i].Name)
			err := rd.wire.Retry(ctx, func() error { return rd.measure(ctx, path, &r) })
			if err == nil {
				members[i] = r
			} else if !fault.IsTransient(err) && !errors.Is(err, fault.ErrUnreachable) && fault.Code(err)/100 == 4 {
				if !errors.Is(err, fault.ErrNotFound) {
					rd.log.Warn("a PROPFIND lists a file whose length cannot be had, so it is not shown", "error", err)
				}
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(members, func(r Resource) bool { return r.Size == davxml.UnknownSize }), nil
}
