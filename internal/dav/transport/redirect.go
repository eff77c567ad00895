package transport

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
)

const maxRedirects = 8

// follow sends req to its target, and on to wherever else the server keeps the same resource.
func (c *Conn) follow(ctx context.Context, req *Request) (*Response, error) {
	target := c.Base
	target.Path, target.RawPath = naming.Unescape(req.Target), req.Target
	if req.Query != "" {
		target.RawQuery = req.Query
	}
	at := &target
	for hop := range maxRedirects + 1 {
		resp, err := c.roundTrip(ctx, req, at)
		if err != nil {
			return nil, err
		}
		resp.Redirected = hop > 0
		if resp.StatusCode/100 == 3 && resp.Header.Get("Location") != "" {
			c.health.moved()
			resp.Close()
			if at, err = c.redirect(ctx, req, resp); err != nil {
				return nil, err
			}
			continue
		}
		if err := c.judge(ctx, req, resp); err != nil {
			resp.Close()
			return nil, err
		}
		return resp, nil
	}
	return nil, fmt.Errorf("%v: %w: more than %d redirects", req, fault.ErrBadReply, maxRedirects)
}

// redirect returns where resp points, if that is the resource that req is about.
func (c *Conn) redirect(ctx context.Context, req *Request, resp *Response) (*url.URL, error) {
	from := resp.URL
	to, err := from.Parse(resp.Header.Get("Location"))
	if err != nil || (to.Scheme != "http" && to.Scheme != "https") {
		return nil, fmt.Errorf("%v: %w: a redirect to something that is not an HTTP URL", req, fault.ErrBadReply)
	}
	to.User, to.Fragment = nil, ""
	shown := fault.Printable(to.Scheme + "://" + to.Host + to.EscapedPath())
	slashAdded := strings.EqualFold(to.Hostname(), from.Hostname()) && to.Path == from.Path+"/"
	if from.Scheme == "https" && to.Scheme == "http" {
		if !slashAdded {
			return nil, fmt.Errorf("%v: refusing a redirect from https to %s: correct the server's idea of its own URL", req, shown)
		}
		// A server behind a TLS proxy often names itself so when it only wants a slash added.
		to.Scheme, to.Host = from.Scheme, from.Host
	}
	switch {
	case !IsRead(req.Method) && !SameOrigin(from, &c.Base) && SameOrigin(to, &c.Base):
		return nil, fmt.Errorf("%v: refusing a redirect from another host back to %s, where it would have our credentials", req, shown)
	case resp.StatusCode == http.StatusSeeOther && !IsRead(req.Method):
		return nil, LoginPage(req)
	case slashAdded && canDestroy(req.Method):
		// Folders are addressed with their slash, so this request was meant for a file.
		return nil, fmt.Errorf("%v: %w: the server says that it is a folder", req, fault.ErrPrecondition)
	case purposeOf(ctx) == connecting && (req.Method == http.MethodOptions || req.Method == MethodPropfind):
		above := strings.HasPrefix(c.Base.Path, naming.WithSlash(to.Path)) && !samePath(to, &c.Base)
		if above || !SameOrigin(to, &c.Base) {
			return nil, fmt.Errorf("%v: %w; it redirects to %s; if that is the WebDAV server, use that URL", req, fault.ErrLoginPage, shown)
		}
	case !c.sameResource(req, resp, to):
		return nil, &fault.RedirectError{Request: req.String(), To: shown}
	}
	return to, nil
}

func (c *Conn) sameResource(req *Request, resp *Response, to *url.URL) bool {
	from := resp.URL
	upgraded := from.Scheme == "http" && to.Scheme == "https" && strings.EqualFold(to.Hostname(), from.Hostname())
	if samePath(from, to) && (SameOrigin(from, to) || upgraded) {
		return true
	}
	root := naming.Unescape(c.hooks.Root())
	named := strings.HasSuffix(to.Path, "/"+strings.TrimPrefix(naming.Unescape(req.Target), root))
	signed := to.RawQuery != "" && to.RawQuery != from.RawQuery
	switch req.Method {
	case http.MethodGet, http.MethodHead:
		// Content may be kept anywhere and under any name, except that of another file in the mount.
		// If the whole site is mounted, its download area toTest inside.
		return signed || named && root == "/" || !SameOrigin(to, &c.Base) || !strings.HasPrefix(to.Path, root)
	case http.MethodPut:
		asIs := resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect
		// A data node gets no credentials, and knows the file by its name or by a signature.
		ownHTTPS := upgraded && from.Port() == "" && to.Port() == ""
		return asIs && (named || signed) && !SameOrigin(to, &c.Base) && !ownHTTPS
	}
	return false
}

func samePath(a, b *url.URL) bool { return naming.WithSlash(a.Path) == naming.WithSlash(b.Path) }

// SameOrigin reports whether two URLs have one scheme, host and port.
func SameOrigin(a, b *url.URL) bool {
	host := func(u *url.URL) string {
		if u.Scheme == "https" {
			return strings.TrimSuffix(u.Host, ":443")
		}
		return strings.TrimSuffix(u.Host, ":80")
	}
	return a.Scheme == b.Scheme && strings.EqualFold(host(a), host(b))
}
