package remote

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// LacksParent reports whether the folder that should hold path is known not to be one.
func (rd *Reader) LacksParent(ctx context.Context, path string) bool {
	parent, _ := davpath.Split(path)
	if parent == "" {
		return false
	}
	folder, err := rd.StatOnce(ctx, parent)
	return errors.Is(err, fault.ErrNotFound) || err == nil && !folder.Dir
}

// BlameParent finds out whether a vague refusal to create path means that its folder is missing,
// which servers report as 403, 424 or 500 as well as 409.
func (rd *Reader) BlameParent(ctx context.Context, path string, err error) error {
	status := fault.Refusal(err)
	vague := []int{http.StatusForbidden, http.StatusFailedDependency, http.StatusInternalServerError}
	if status != nil && !fault.Explained(status) && slices.Contains(vague, status.Code) && rd.LacksParent(ctx, path) {
		return fault.Mean(err, fault.ErrNotFound)
	}
	return err
}

// Stat describes a file or a folder.
func (rd *Reader) Stat(ctx context.Context, path string) (Resource, error) {
	return transport.RetryValue(ctx, rd.wire, func() (Resource, error) { return rd.Observe(ctx, path) })
}

// Observe is one attempt at Stat.
func (rd *Reader) Observe(ctx context.Context, path string) (Resource, error) {
	for again := false; ; again = true {
		r, err := rd.StatOnce(ctx, path)
		if err == nil {
			err = rd.correct(ctx, path, &r)
		}
		if err != nil {
			return Resource{}, err
		}
		if r.Size > 0 || r.Dir || r.Placeholder || again {
			return r, nil
		}
		switch err := rd.checkEmpty(ctx, path, r); {
		case fault.IsTransient(err):
			return Resource{}, err
		case !errors.Is(err, fault.ErrChanged):
			return r, nil // a file that cannot be read can still be described
		}
	}
}

// LongestLag is how long a server may go on denying a change that it has made.
const LongestLag = 2 * time.Second

// AwaitResult repeats a look while it finds a change missing that the server has reported as made.
// prompt means that the first look found it.
func (rd *Reader) AwaitResult(ctx context.Context, look func() (there bool, err error)) (there, prompt bool, err error) {
	deadline := time.Now().Add(LongestLag)
	for pause := time.Duration(0); ; pause = max(2*pause, transport.FirstBackoff) {
		if err := rd.wire.Sleep(ctx, min(pause, time.Until(deadline)), nil); err != nil {
			return false, false, err
		}
		there, err := transport.RetryValue(ctx, rd.wire, look)
		if there || err != nil || time.Now().After(deadline) {
			return there, there && pause == 0, err
		}
	}
}

// LookUp is StatOnce, but gives nil for a name that is free.
func (rd *Reader) LookUp(ctx context.Context, path string) (*Resource, error) {
	r, err := rd.StatOnce(transport.ExpectingAbsence(ctx), path)
	if errors.Is(err, fault.ErrNotFound) || err == nil && r.Placeholder {
		return nil, nil //nolint:nilnil // absence is an answer
	}
	if err != nil {
		return nil, err
	}
	return &r, nil
}

// StatOnce makes one attempt, and gives the tag as the server has it.
func (rd *Reader) StatOnce(ctx context.Context, path string) (Resource, error) {
	r, _, err := rd.statWithClock(ctx, path)
	return r, err
}

// statWithClock also returns the server's time.
func (rd *Reader) statWithClock(ctx context.Context, path string) (r Resource, now time.Time, err error) {
	if err := rd.ensureConnected(ctx); err != nil {
		return r, now, err
	}
	var blank bool
	err = rd.findSelf(ctx, path, rd.resourceProperties(), func(resp *transport.Response, e davxml.Entry) {
		r, now, blank = resourceOf(e), resp.Date(), e.Blank()
	})
	if fault.Code(err) == http.StatusMethodNotAllowed && path != "" {
		r, now, err = rd.findInFolder(ctx, path, err)
	}
	if err == nil && blank && path != "" {
		err = fmt.Errorf("%s: %w", fault.Describe(transport.MethodPropfind, path), fault.ErrNotFound)
	}
	if err != nil {
		return Resource{}, now, err
	}
	_, r.Name = davpath.Split(path)
	if r.Size == davxml.UnknownSize {
		if err := rd.measure(ctx, path, &r); err != nil {
			return Resource{}, now, err
		}
	}
	if r.Dir && path != "" && !rd.server.Disproved(proof.FindsFolders) {
		rd.server.Saw(proof.FindsFolders, true)
	}
	if rd.server.Profile().HidesDotfiles && strings.HasPrefix(r.Name, ".") {
		rd.unlisted.Note(path)
	}
	rd.noteClock(now)
	rd.markAmbiguous(&r, now)
	return r, now, nil
}

// findInFolder describes a name whose own PROPFIND is refused, by the listing of its folder.
func (rd *Reader) findInFolder(ctx context.Context, path string, refusal error) (Resource, time.Time, error) {
	folder, name := davpath.Split(path)
	l, err := rd.RawList(ctx, folder)
	if err != nil {
		return Resource{}, time.Time{}, refusal
	}
	if i := slices.IndexFunc(l.Members, func(r Resource) bool { return r.Name == name }); i >= 0 {
		return l.Members[i], l.Now, nil
	}
	return Resource{}, time.Time{}, refusal
}

// SawFolder gives the reader a folder on which to test whether the server needs their final slashes.
func (rd *Reader) SawFolder(path string) { rd.someFolder.Store(&path) }

// needsSlash reports whether the server finds a folder only by its name with a slash.
func (rd *Reader) needsSlash(ctx context.Context) bool {
	if folder := rd.someFolder.Load(); folder != nil && rd.server.Verdict(proof.FindsFolders) == proof.Unknown {
		find := func(dir bool) error {
			return rd.findSpelled(ctx, *folder, dir, "<D:resourcetype/>", func(*transport.Response, davxml.Entry) {})
		}
		if err := find(false); err == nil || errors.Is(err, fault.ErrNotFound) && find(true) == nil {
			rd.server.Saw(proof.FindsFolders, err == nil)
		} else {
			rd.someFolder.CompareAndSwap(folder, nil)
		}
	}
	return rd.server.Disproved(proof.FindsFolders)
}

// resourceProperties names the properties of a Resource. Each costs the server time for every
// entry, so those that it cannot have are left out.
func (rd *Reader) resourceProperties() string {
	caps := rd.server.Profile()
	names := "<D:resourcetype/><D:getcontentlength/><D:getlastmodified/><D:getetag/>" + `<meta xmlns="` + Namespace + `"/>`
	if caps.Executable {
		names += `<executable xmlns="` + davxml.ApacheSpace + `"/>`
	}
	if caps.OwnCloud {
		names += `<permissions xmlns="` + davxml.OwnCloudSpace + `"/><id xmlns="` + davxml.OwnCloudSpace + `"/>`
	}
	if caps.IsCollection {
		names += "<D:iscollection/>"
	}
	return names
}

// findSelf asks for properties of one resource, and calls visit with its entry.
func (rd *Reader) findSelf(ctx context.Context, path, properties string, visit func(*transport.Response, davxml.Entry)) error {
	err := rd.findSpelled(ctx, path, false, properties, visit)
	if fault.Code(err) == http.StatusNotFound && rd.needsSlash(ctx) {
		return rd.findSpelled(ctx, path, true, properties, visit)
	}
	return err
}

func (rd *Reader) findSpelled(ctx context.Context, path string, dir bool, properties string, visit func(*transport.Response, davxml.Entry)) error {
	target, err := rd.Locate(ctx, path, dir)
	if err != nil {
		return nameless(err)
	}
	req := transport.NewPropfind(path, target, transport.DepthSelf, properties)
	var result error
	// Some servers add the members, in any order. Its own entry is the one with the shortest path.
	shortest := -1
	_, err = rd.wire.Multistatus(ctx, req, func(resp *transport.Response, e davxml.Entry) error {
		href, _ := naming.CleanHref(e.Href(), "")
		if shortest >= 0 && (href == "" && e.Href() != "/" || len(href) >= shortest) {
			return nil
		}
		if shortest, result = len(href), nil; rd.namesAnother(e.Href(), path) {
			result = &fault.BrokenError{Cause: fmt.Errorf("%v: %w: it is about %q", req, fault.ErrBadReply, fault.Printable("/"+href))}
		} else if e.Failed() {
			result = e.StatusError(req.Method, path)
		} else {
			visit(resp, e)
		}
		return nil
	})
	switch {
	case err != nil:
		return nameless(err)
	case shortest < 0:
		result = fmt.Errorf("%v: %w", req, fault.ErrNotFound)
	}
	if errors.Is(result, fault.ErrNotFound) {
		return rd.wire.ConfirmAbsence(ctx, req, result)
	}
	return result
}

// namesAnother reports whether an href is surely not that of path, as when a cache mixes up replies.
// Servers spell odd names in too many ways to tell.
func (rd *Reader) namesAnother(href, path string) bool {
	named, below := rd.paths.PathOfHref(href)
	return below && strings.Contains(href, "/") && path != "" && len(naming.OdditiesIn(path)) == 0 && !naming.SameFolder(named, path)
}

// nameless makes a failed lookup of a name that the server cannot have also mean "not found".
func nameless(err error) error {
	if errors.Is(err, fault.ErrBadName) {
		return fmt.Errorf("%w: %w", fault.ErrNotFound, err)
	}
	return err
}
