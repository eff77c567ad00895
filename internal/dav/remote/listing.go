package remote

import (
	"bytes"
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

// Listing collects the entries that fit one spelling of the folder.
type Listing struct {
	folder  string // from naming.CleanHref
	matched bool
	self    Resource
	refusal error
	Members []Resource
	LeftOut int  // counts what is in the folder and cannot be shown
	Deeper  bool // there are entries from further down
	// escapedName is a member's name as its href has it, if any has an escape.
	escapedName string
	cutOff      bool // an entry says that the server has left others out
	hasParent   bool // the folder that holds it has an entry too
	Now         time.Time
	// unfinished means that the reply broke off after its document, and measured that it stated a length.
	unfinished, measured bool
}

// ListOnce reads all the pages of a listing. literal means that its hrefs have no escapes.
func (rd *Reader) ListOnce(ctx context.Context, path, target string, literal bool) (*Listing, error) {
	req := transport.NewPropfind(path, target, transport.DepthMembers, rd.resourceProperties())
	var candidates []*Listing
	text, entries := 0, 0
	visit := func(resp *transport.Response, e davxml.Entry) error {
		if candidates == nil {
			candidates = rd.spellings(target, resp)
		}
		if entries++; entries > davxml.MaxRecords {
			return davxml.Bad("the listing has more than 1,500,000 entries")
		}
		href := e.Href()
		if literal {
			href = strings.ReplaceAll(href, "%", "%25")
		}
		for _, l := range candidates {
			if text += rd.addEntry(l, req, href, e); text > maxListingText {
				return davxml.Bad("the names and properties in the listing exceed 256 MiB")
			}
			if l.matched {
				break
			}
		}
		return nil
	}
	first, last, err := rd.wire.EachPage(ctx, req, visit)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(candidates, func(l *Listing) bool { return l.matched })
	if i < 0 {
		return nil, fmt.Errorf("%v: %w", req, ErrNoOwnEntry)
	}
	l := candidates[i]
	if l.hasParent && len(l.Members) == 0 && l.self.Dir {
		// The folder would pass for empty, and could be removed as such.
		return nil, &fault.BrokenError{Cause: fmt.Errorf("%v: %w: it is the listing of the folder above", req, fault.ErrBadReply)}
	}
	if l.cutOff {
		return nil, fmt.Errorf("%v: %w: it stops after %d entries", req, fault.ErrPartialListing, len(l.Members))
	}
	l.Now, l.unfinished, l.measured = first.Date(), last.Unfinished, last.ContentLength >= 0
	slices.SortFunc(l.Members, func(a, b Resource) int { return strings.Compare(a.Name, b.Name) })
	l.Members = slices.CompactFunc(l.Members, func(a, b Resource) bool { return a.Name == b.Name })
	if cap(l.Members) > len(l.Members)+len(l.Members)/8 {
		l.Members = slices.Clone(l.Members) // listings are kept, and their room to grow would be too
	}
	if slices.ContainsFunc(l.Members, func(r Resource) bool { return r.Name[0] == '.' }) {
		rd.server.Overrule(proof.ListsDotfiles)
	}
	if i := slices.IndexFunc(l.Members, func(r Resource) bool { return r.Dir }); i >= 0 {
		rd.SawFolder(davpath.Join(path, l.Members[i].Name))
	}
	if slices.ContainsFunc(l.Members, func(r Resource) bool { return r.Meta != "" && !r.Dir }) {
		rd.server.Overrule(proof.KeepsFileProperties)
	}
	return l, l.refusal
}

// spellings returns the ways in which hrefs may name the folder, the likeliest first. Behind a
// proxy they often have the backend's prefix, which the root's own entry showed when connecting.
func (rd *Reader) spellings(target string, resp *transport.Response) []*Listing {
	caps := rd.server.Profile()
	asked, _ := naming.CleanHref(resp.URL.EscapedPath(), "")
	candidates := []*Listing{{folder: asked, self: Resource{Dir: true}}}
	if below, ok := strings.CutPrefix(target, caps.Root); ok {
		if own, _ := naming.CleanHref(below, caps.HrefRoot); own != asked {
			candidates = slices.Insert(candidates, 0, &Listing{folder: own, self: Resource{Dir: true}})
		}
	}
	return candidates
}

// addEntry returns how many bytes of text it kept.
func (rd *Reader) addEntry(l *Listing, req *transport.Request, href string, e davxml.Entry) int {
	failed := e.Failed()
	if failed && davxml.StatusOf(e.Element) == http.StatusInsufficientStorage {
		l.matched, l.cutOff = true, true // RFC 6578's way to say so, which some use for any listing
		return 0
	}
	if !e.Child("href").Exists() {
		return 0
	}
	full, ok := naming.CleanHref(href, l.folder)
	parent, name := davpath.Split(full)
	if l.escapedName == "" && strings.Contains(href, "%") && (!ok || naming.SameFolder(parent, l.folder)) {
		if _, spelled := davpath.Split(strings.TrimRight(href, "/")); naming.ValidName(spelled) && naming.Unescape(spelled) != spelled {
			l.escapedName = strings.Clone(spelled)
		}
	}
	if !ok || href == "" && l.matched {
		l.LeftOut++
		return 0
	}
	if name == "" || !naming.SameFolder(parent, l.folder) {
		l.addOther(req, full, e)
		return 0
	}
	l.matched = true
	if failed && errors.Is(e.StatusError(req.Method, req.Path), fault.ErrNotFound) {
		return 0
	}
	if name, ok = rd.paths.DecodeName(name); !ok || !naming.ValidName(name) || len(name) > maxNameBytes || failed {
		l.LeftOut++
		return 0
	}
	r := resourceOf(e)
	r.Name = strings.Clone(name) // or it would keep the whole href alive
	l.Members = append(l.Members, r)
	return len(r.Name) + len(r.ETag) + len(r.Meta) + len(r.ID)
}

// addOther takes an entry that is not a member's.
func (l *Listing) addOther(req *transport.Request, full string, e davxml.Entry) {
	if naming.SameFolder(full, l.folder) {
		l.addSelf(req, e)
	}
	parent, _ := davpath.Split(full)
	above, _ := davpath.Split(l.folder)
	l.hasParent = l.hasParent || l.folder != "" && naming.SameFolder(full, above)
	l.Deeper = l.Deeper || !e.Failed() && len(parent) > len(l.folder) && davpath.Within(parent, l.folder)
}

func (l *Listing) addSelf(req *transport.Request, e davxml.Entry) {
	l.matched, l.self = true, resourceOf(e)
	if e.Failed() {
		l.refusal = e.StatusError(req.Method, req.Path)
	} else if e.Blank() && req.Path != "" {
		l.refusal = &fault.StatusError{Method: req.Method, Path: req.Path, Code: http.StatusNotFound}
	}
}

// resourceOf returns all but the name.
func resourceOf(e davxml.Entry) Resource {
	r := Resource{Size: davxml.UnknownSize}
	var permissions davxml.Element
	typed := false
	for p := range e.Properties() {
		switch name := p.Name(); {
		case p.InDAV():
			switch name {
			case "resourcetype":
				typed, r.Dir = true, r.Dir || p.Find("collection").Exists()
			case "iscollection", "isfolder":
				typed, r.Dir = true, r.Dir || davxml.IsTrue(p.Text())
			case "getcontentlength":
				r.Size = davxml.ParseSize(p.Text())
			case "getlastmodified":
				r.ModTime = davxml.ParseDate(p.Text())
			case "getetag":
				r.ETag = davxml.NormalizeETag(p.Text())
			}
		case name == "meta" && p.Space() == Namespace:
			// Some servers escape it twice, and no value of ours has an escape of its own.
			r.Meta = strings.ReplaceAll(p.Text(), "&amp;", "&")
		case name == "executable" && p.Space() == davxml.ApacheSpace:
			r.Executable = davxml.IsTrue(p.Text())
		case name == "id" && p.Space() == davxml.OwnCloudSpace:
			r.ID = p.Text()
		case name == "permissions" && p.Space() == davxml.OwnCloudSpace:
			permissions = p
		}
	}
	if !typed && r.Size == davxml.UnknownSize {
		r.Dir = strings.HasSuffix(e.Href(), "/")
	}
	if r.Dir {
		r.Size = 0
	}
	if granted := permissions.Trimmed(); len(granted) > 0 {
		// W: write a file. C, K: create files, folders. D, N, V: delete, rename, move the item itself.
		r.ReadOnly = !bytes.ContainsAny(granted, "WCK")
	}
	return r
}
