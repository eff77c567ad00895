package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// matchForm is a way to say which version a change expects. A server that refuses one although
// the version is right is asked the next.
type matchForm int

const (
	matchQuoted    matchForm = iota // If-Match: "tag"
	matchBare                       // If-Match: tag
	matchExistence                  // If-Match: *, after a look of our own
	matchInIfHeader
)

// ifHeader builds an If header. Its lists are tagged with a full URL, the form that most servers
// take for every method.
type ifHeader struct {
	lists []ifList
}

type ifList struct {
	url        string // empty for the resource that the request addresses
	token, tag string
	// tokenOptional adds an alternative without the token.
	tokenOptional bool
}

func (h *ifHeader) addTag(url, tag string) {
	found := false
	for i := range h.lists {
		if h.lists[i].url == url {
			h.lists[i].tag, found = tag, true
		}
	}
	if !found {
		h.lists = append(h.lists, ifList{url: url, tag: tag})
	}
}

func (h *ifHeader) applyTo(req *request) {
	var parts []string
	for _, list := range h.lists {
		var token, tag string
		if list.token != "" {
			token = "<" + list.token + ">"
		}
		if list.tag != "" {
			tag = `["` + list.tag + `"]`
		}
		if list.url != "" {
			parts = append(parts, "<"+list.url+">")
		}
		parts = append(parts, "("+strings.TrimSpace(token+" "+tag)+")")
		if list.tokenOptional {
			parts = append(parts, "("+tag+")")
		}
	}
	if len(parts) > 0 {
		req.header.Set("If", strings.Join(parts, " "))
	}
}

// addLocks submits the tokens of locks for a change to path. Their URLs are made from root.
func (c *Client) addLocks(h *ifHeader, root, path string, dir bool, locks []Lock) error {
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
		if !slices.ContainsFunc(h.lists, func(l ifList) bool { return l.token == lock.Token && l.url != "" }) {
			h.lists = append(h.lists, ifList{url: c.origin() + target, token: lock.Token})
		}
	}
	return nil
}

// addOwnLocks is addLocks for the resource that req addresses, whose lists come first.
func (c *Client) addOwnLocks(h *ifHeader, req *request, dir bool, locks []Lock) error {
	caps := c.caps.Load()
	err := c.addLocks(h, caps.root, req.path, dir, locks)
	for i := 0; caps.undecodedTags && i < len(h.lists); i++ {
		h.lists[i].url = ""
	}
	return err
}

// submitLocks is for a request that has no other condition.
func (c *Client) submitLocks(req *request, dir bool, locks []Lock) error {
	var h ifHeader
	err := c.addOwnLocks(&h, req, dir, locks)
	h.applyTo(req)
	return err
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
	if strings.ContainsFunc(tag, func(r rune) bool { return r < ' ' || r == 0x7f || r == '"' || r == ']' }) {
		return "", err
	}
	return tag, err
}

// setCondition puts cond on the resource that req addresses.
func (c *Client) setCondition(ctx context.Context, req *request, h *ifHeader, dir bool, cond Condition, form matchForm) error {
	caps := c.caps.Load()
	if err := c.addOwnLocks(h, req, dir, cond.Locks); err != nil {
		return err
	}
	tag, err := c.wireTag(ctx, req.path, cond.Match)
	if err != nil {
		return err
	}
	switch match := cond.Match; {
	case cond.Absent:
		req.header.Set("If-None-Match", "*")
	case match == nil || match.Dir:
	case match.Placeholder:
		if req.method == http.MethodPut && (!caps.lockNullIsThere || len(h.lists) == 0) {
			req.header.Set("If-None-Match", "*")
		}
	case form == matchExistence || (tag == "" && match.ModTime.IsZero()):
		req.header.Set("If-Match", "*")
	case tag == "":
		req.header.Set("If-Unmodified-Since", match.ModTime.UTC().Format(http.TimeFormat))
	case form == matchInIfHeader:
		h.addTag(c.origin()+req.target, tag)
	case form == matchBare:
		req.header.Set("If-Match", tag)
	default:
		req.header.Set("If-Match", `"`+tag+`"`)
	}
	return nil
}

// withMatchForm calls attempt with the form that the server understands. While that is in doubt,
// a 412 is checked against a fresh look, and the next form tried if the version was right.
func (c *Client) withMatchForm(ctx context.Context, path string, match *Resource, attempt func(matchForm) error) error {
	caps := c.caps.Load()
	form := caps.matchForm
	if match == nil || match.Dir || match.ETag == "" {
		return attempt(form)
	}
	if form == matchExistence {
		if err := c.expectVersion(ctx, path, match); err != nil {
			return err
		}
	}
	err := attempt(form)
	if caps.matchProven {
		return err
	}
	for statusCode(err) == http.StatusPreconditionFailed && form < matchExistence && c.expectVersion(ctx, path, match) == nil {
		form++
		err = attempt(form)
	}
	if err == nil {
		c.learn(func(caps *Capabilities) {
			if caps.matchForm, caps.matchProven = form, true; form != matchQuoted {
				caps.Preconditions, caps.tagsOnMove = false, false
			}
		})
	}
	return err
}

// expectVersion looks whether the server has that version, for a server that cannot be asked to.
func (c *Client) expectVersion(ctx context.Context, path string, version *Resource) error {
	now, err := c.statOnce(ctx, path)
	if err == nil {
		now.ETag, err = c.aliases.shown(ctx, path, now.ETag)
	}
	if errors.Is(err, ErrNotFound) || (err == nil && now.Version() != version.Version()) {
		return fmt.Errorf("%q: %w", "/"+path, ErrPrecondition)
	}
	return err
}
