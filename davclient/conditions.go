package davclient

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// The ways to say which version the resource that a request addresses must have.
const (
	matchQuoted    = iota // If-Match: "tag"
	matchBare             // If-Match: tag
	matchWeak             // If-Match: W/"tag"
	matchInIf             // If: (["tag"])
	matchExistence        // If-Match: *
	matchUnsaid
	matchForms
)

// The ways to give a condition that has only one spelling.
const (
	said = iota
	unsaid
	plainForms
)

// The ways to present a lock's token.
const (
	tokenTagged   = iota // If: <URL> (<token>), which most servers take for every method
	tokenUntagged        // If: (<token>)
	tokenInHeader        // that, and Lock-Token
	tokenForms
)

func (c *Client) tokenLadder(method string) ladder {
	return ladder{
		name: "lock token on " + method, rungs: tokenForms, first: c.caps.Load().tokenForm,
		refusals: formRefusals(http.StatusPreconditionFailed, http.StatusLocked, http.StatusForbidden),
	}
}

// ifHeader builds an If header.
type ifHeader struct {
	lists []ifList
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

func (h *ifHeader) applyTo(req *request, tokenForm int) {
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
		if tokenForm == tokenTagged || list.foreign {
			parts = append(parts, "<"+list.url+">")
		}
		parts = append(parts, "("+strings.TrimSpace(token+" "+tag)+")")
		if list.tokenOptional {
			parts = append(parts, "("+tag+")")
		}
		if tokenForm == tokenInHeader && token != "" && req.header.Get("Lock-Token") == "" {
			req.header.Set("Lock-Token", token)
		}
	}
	if len(parts) > 0 {
		req.header.Set("If", strings.Join(parts, " "))
	}
}

func rank(later bool) int {
	if later {
		return 1
	}
	return 0
}

// addLocks submits the tokens of locks for a change to path. Their URLs are made from root.
func (c *Client) addLocks(h *ifHeader, root, path string, dir, foreign bool, locks []Lock) error {
	for _, lock := range locks {
		if lock.Token == "" {
			continue
		}
		if !validToken(lock.Token) {
			return fmt.Errorf("%q is not a lock token", lock.Token)
		}
		isDir := strings.HasPrefix(path, lock.Path+"/") || (lock.Path == path && dir)
		target, err := c.target(root, lock.Path, isDir)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(h.lists, func(l ifList) bool { return l.token == lock.Token }) {
			h.lists = append(h.lists, ifList{url: c.origin() + target, token: lock.Token, foreign: foreign})
		}
	}
	return nil
}

func validToken(token string) bool {
	return token != "" && len(token) <= maxETag &&
		!strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r == 0x7f || r == '<' || r == '>' })
}

// wireTag returns the tag to send for a version, or "" if it has none that fits into a header.
// Folders have none: their tags change with every member.
func (c *Client) wireTag(ctx context.Context, path string, version *Resource) (string, error) {
	if version == nil || version.Dir {
		return "", nil
	}
	tag, err := c.aliases.actual(ctx, path, version.ETag)
	if !fitsHeader(tag) {
		return "", err
	}
	return tag, err
}

// fitsHeader also rules out markup, which Subversion's tags can have, escaped differently in a listing.
func fitsHeader(tag string) bool {
	return !strings.ContainsFunc(tag, func(r rune) bool { return r < ' ' || r == 0x7f || strings.ContainsRune(`"]&<>`, r) })
}

// otherTag returns a tag that looks like the server's own and is not this one.
func otherTag(tag string) string {
	if strings.HasPrefix(tag, "1") {
		return "2" + tag[1:]
	}
	return "1" + tag[1:]
}

// setMatch makes req conditional on a version of the resource that it addresses.
func (c *Client) setMatch(req *request, h *ifHeader, version *Resource, tag string, form int) {
	switch {
	case form == matchUnsaid:
	case form == matchExistence || tag == "" && version.ModTime.IsZero():
		req.header.Set("If-Match", "*")
	case tag == "":
		req.header.Set("If-Unmodified-Since", version.ModTime.UTC().Format(http.TimeFormat))
	case form == matchInIf:
		h.addTag(c.origin()+req.target, tag, false)
	case form == matchBare:
		req.header.Set("If-Match", tag)
	case form == matchWeak:
		req.header.Set("If-Match", `W/"`+tag+`"`)
	default:
		req.header.Set("If-Match", `"`+tag+`"`)
	}
}
