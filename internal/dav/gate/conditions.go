package gate

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

func (gt *Gate) tokenChoice(method string) proof.Choice {
	return proof.Choice{
		Name: "lock token on " + method, Count: proof.TokenForms, First: gt.server.Profile().TokenForm,
		Refusals: proof.FormRefusals(http.StatusPreconditionFailed, http.StatusLocked, http.StatusForbidden),
	}
}

// ifHeader builds an If header.
type ifHeader struct {
	// self and destination are the URLs of the request's two ends, as the server reads them in a header.
	self, destination string
	lists             []ifList
}

type ifList struct {
	url        string
	token, tag string
	// tokenOptional adds an alternative without the token.
	tokenOptional bool
	// foreign means that the list is not about the resource that the request addresses.
	foreign bool
}

func (h *ifHeader) addTag(url, tag string, foreign bool) {
	found := false
	for i := range h.lists {
		if h.lists[i].url == url {
			h.lists[i].tag, found = tag, true
		}
	}
	if !found {
		h.lists = append(h.lists, ifList{url: url, tag: tag, foreign: foreign})
	}
}

func (h *ifHeader) applyTo(req *transport.Request, tokenForm int) {
	slices.SortStableFunc(h.lists, func(a, b ifList) int { return rank(a.foreign) - rank(b.foreign) })
	var parts []string
	for _, list := range h.lists {
		var token, tag string
		if list.token != "" {
			token = "<" + list.token + ">"
		}
		if list.tag != "" {
			tag = `["` + list.tag + `"]`
		}
		if tokenForm == proof.TokenTagged || list.foreign {
			parts = append(parts, "<"+list.url+">")
		}
		parts = append(parts, "("+strings.TrimSpace(token+" "+tag)+")")
		if list.tokenOptional {
			parts = append(parts, "("+tag+")")
		}
		if tokenForm == proof.TokenInHeader && token != "" && req.Header.Get("Lock-Token") == "" {
			req.Header.Set("Lock-Token", token)
		}
	}
	if len(parts) > 0 {
		req.Header.Set("If", strings.Join(parts, " "))
	}
}

func rank(later bool) int {
	if later {
		return 1
	}
	return 0
}

// addLocks submits the tokens of locks for a change to path. Their URLs are made from root.
func (gt *Gate) addLocks(h *ifHeader, root, path string, dir, foreign bool, locks []remote.Lock) error {
	for _, lock := range locks {
		if lock.Token == "" {
			continue
		}
		if !remote.ValidToken(lock.Token) {
			return fmt.Errorf("%q is not a lock token", lock.Token)
		}
		isDir := strings.HasPrefix(path, lock.Path+"/") || (lock.Path == path && dir)
		target, err := gt.paths.Target(root, lock.Path, isDir)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(h.lists, func(l ifList) bool { return l.token == lock.Token }) {
			h.lists = append(h.lists, ifList{url: gt.wire.Origin() + target, token: lock.Token, foreign: foreign})
		}
	}
	return nil
}

// otherTag returns a tag that looks like the server's own and is not this one.
func otherTag(tag string) string {
	if strings.HasPrefix(tag, "1") {
		return "2" + tag[1:]
	}
	return "1" + tag[1:]
}

// setMatch makes req conditional on a version of the resource that it addresses.
func setMatch(req *transport.Request, h *ifHeader, version *remote.Resource, tag string, form int) {
	switch {
	case form == proof.MatchUnsaid:
	case form == proof.MatchExistence || tag == "" && version.ModTime.IsZero():
		req.Header.Set("If-Match", "*")
	case tag == "":
		req.Header.Set("If-Unmodified-Since", version.ModTime.UTC().Format(http.TimeFormat))
	case form == proof.MatchInIf:
		h.addTag(h.self, tag, false)
	case form == proof.MatchBare:
		req.Header.Set("If-Match", tag)
	case form == proof.MatchWeak:
		req.Header.Set("If-Match", `W/"`+tag+`"`)
	default:
		req.Header.Set("If-Match", `"`+tag+`"`)
	}
}

// excusePrefixes is for a server that would demand the token for "a" of "a.tmp" too, where there is
// no such lock.
func (h *ifHeader) excusePrefixes() {
	for i, list := range h.lists {
		h.lists[i].tokenOptional = list.token != "" && slices.ContainsFunc([]string{h.self, h.destination}, func(end string) bool {
			rest, ok := strings.CutPrefix(end, strings.TrimSuffix(list.url, "/"))
			return ok && rest != "" && rest[0] != '/'
		})
	}
}
