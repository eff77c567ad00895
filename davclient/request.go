package davclient

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

const (
	maxRedirects = 8

	methodPropfind  = "PROPFIND"
	methodProppatch = "PROPPATCH"
	methodMkcol     = "MKCOL"
	methodMove      = "MOVE"
	methodCopy      = "COPY"
	methodLock      = "LOCK"
	methodUnlock    = "UNLOCK"
)

// request can be sent more than once.
type request struct {
	method   string
	path     string // as the caller knows it, for messages
	target   string // escaped URL path
	query    string // replaces the base URL's
	header   http.Header
	body     io.ReaderAt
	size     int64
	progress func(sent int64)
	// midway, if set, is called when half of the body has gone, and holds up the rest.
	midway   func()
	priority priority
	// patience is how much longer than Timeout the server may work on the request in silence.
	patience time.Duration
}

func newRequest(method, path, target string) *request {
	return &request{method: method, path: path, target: target, header: http.Header{}}
}

func (r *request) String() string { return describe(r.method, r.path) }

func (r *request) setXML(document string) {
	document = `<?xml version="1.0" encoding="utf-8"?>` + "\n" + document
	r.body, r.size = strings.NewReader(document), int64(len(document))
	r.header.Set("Content-Type", "application/xml; charset=utf-8")
}

// call is send for a request whose reply matters only for its status and headers.
func (c *Client) call(ctx context.Context, req *request) (*response, error) {
	resp, err := c.send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.close()
	if resp.StatusCode == http.StatusMultiStatus && req.method != methodPropfind {
		return resp, c.failedMembers(req, resp)
	}
	return resp, nil
}

// send follows redirects and returns a 2xx reply, which must be closed, or an error.
func (c *Client) send(ctx context.Context, req *request) (*response, error) {
	target := c.base
	target.Path, target.RawPath = unescape(req.target), req.target
	if req.query != "" {
		target.RawQuery = req.query
	}
	at := &target
	for hop := range maxRedirects + 1 {
		resp, err := c.roundTrip(ctx, req, at)
		if err != nil {
			return nil, err
		}
		resp.redirected = hop > 0
		if resp.StatusCode/100 == 3 && resp.Header.Get("Location") != "" {
			c.health.moved()
			resp.close()
			if at, err = c.redirect(req, resp); err != nil {
				return nil, err
			}
			continue
		}
		if err := c.judge(req, resp); err != nil {
			resp.close()
			return nil, err
		}
		return resp, nil
	}
	return nil, fmt.Errorf("%v: %w: more than %d redirects", req, errBadReply, maxRedirects)
}

func (c *Client) roundTrip(ctx context.Context, req *request, at *url.URL) (*response, error) {
	x, err := c.begin(ctx, req)
	if err != nil {
		return nil, err
	}
	out := (&http.Request{
		Method: req.method, URL: at, Host: at.Host, Header: req.header.Clone(),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Close: x.ticket.hangUp,
	}).WithContext(x.ctx)
	out.Header.Set("User-Agent", c.userAgent)
	if out.Header.Get("Accept-Encoding") == "" {
		// Compressing proxies alter ETags and lengths.
		out.Header.Set("Accept-Encoding", "identity")
	}
	if req.size > 0 {
		out.GetBody = func() (io.ReadCloser, error) { return &requestBody{x: x}, nil }
		out.Body, out.ContentLength = &requestBody{x: x}, req.size
	} else if !isRead(req.method) {
		// This has net/http send a length of 0, without which some front ends answer 411.
		out.Body, out.TransferEncoding = http.NoBody, []string{"identity"}
	}
	in, err := c.transport.RoundTrip(out) //nolint:bodyclose // response.close does.
	if err != nil {
		err = x.failure(err, false)
		x.finish()
		c.log.LogAttrs(ctx, slog.LevelDebug, "request failed", slog.Any("error", err), slog.Duration("took", time.Since(x.began)))
		return nil, err
	}
	c.log.LogAttrs(ctx, slog.LevelDebug, "request", slog.String("method", req.method), slog.String("path", at.EscapedPath()),
		slog.Int("status", in.StatusCode), slog.Int64("sent", req.size), slog.Duration("took", time.Since(x.began)))
	in.Body = replyBody{x, in.Body}
	return &response{Response: in, url: at, x: x}, nil
}

// judge tells the scheduler and health how the server answered, and turns a refusal into an error.
func (c *Client) judge(req *request, resp *response) error {
	x := resp.x
	if resp.StatusCode/100 == 2 {
		x.extend(c.timeout)
		page := resp.StatusCode == http.StatusOK && isHTML(resp)
		if !page {
			c.health.answered() // a page may be anyone's, so it ends no outage
		}
		page = page && !isRead(req.method)
		if page && resp.redirected {
			return loginPage(req)
		}
		// Nothing else checks these, and a proxy's login form looks just so.
		if page && resp.ContentLength != 0 && slices.Contains([]string{http.MethodDelete, methodMkcol, methodMove, methodCopy}, req.method) {
			return &brokenError{cause: fmt.Errorf("%v: the answer is a web page, which may not mean success", req)}
		}
		return nil
	}
	formRefuses := resp.redirected && resp.StatusCode == http.StatusMethodNotAllowed && req.method == methodPropfind && isHTML(resp)
	if formRefuses || resp.StatusCode == http.StatusNetworkAuthenticationRequired {
		return loginPage(req)
	}
	x.mu.Lock()
	sentUntil := x.progress
	x.mu.Unlock()
	err := c.refusal(req, resp)
	if status := refusalOf(err); status != nil {
		status.sentUntil = sentUntil
	}
	const bandwidthExceeded = 509
	code := resp.StatusCode
	if code == http.StatusTooManyRequests || code == http.StatusServiceUnavailable || code == bandwidthExceeded {
		c.slots.pushedBack(x.ticket)
	}
	if code >= 500 && IsTransient(err) {
		c.health.failed(err)
	} else {
		c.health.answered()
	}
	return err
}

// redirect returns where resp points, if it is safe to repeat req there.
func (c *Client) redirect(req *request, resp *response) (*url.URL, error) {
	to, err := resp.url.Parse(resp.Header.Get("Location"))
	if err != nil || (to.Scheme != "http" && to.Scheme != "https") {
		return nil, fmt.Errorf("%v: %w: a redirect to something that is not an HTTP URL", req, errBadReply)
	}
	to.User, to.Fragment = nil, ""
	shown := printable(to.Scheme + "://" + to.Host + to.EscapedPath())
	// Content may live on other hosts. Any other redirect there is more likely a login page.
	asIs := resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect
	content := req.method == http.MethodGet || req.method == http.MethodHead || req.method == http.MethodPut && asIs
	switch {
	case resp.url.Scheme == "https" && to.Scheme == "http":
		// A server behind a TLS proxy often names itself so when it only wants a slash added.
		if strings.EqualFold(to.Hostname(), resp.url.Hostname()) && to.Path == resp.url.Path+"/" {
			to.Scheme, to.Host = resp.url.Scheme, resp.url.Host
			return to, nil
		}
		return nil, fmt.Errorf("%v: refusing a redirect from https to %s: correct the server's idea of its own URL", req, shown)
	case !content && !sameOrigin(to, &c.base):
		return nil, fmt.Errorf("%v: %w; it redirects to %s; if that is the WebDAV server, use that URL", req, ErrLoginPage, shown)
	case !isRead(req.method) && !sameOrigin(resp.url, &c.base) && sameOrigin(to, &c.base):
		return nil, fmt.Errorf("%v: refusing a redirect from another host back to %s, where it would have our credentials", req, shown)
	case resp.StatusCode == http.StatusSeeOther && !isRead(req.method):
		return nil, loginPage(req)
	}
	return to, nil
}

func sameOrigin(a, b *url.URL) bool {
	host := func(u *url.URL) string {
		if u.Scheme == "https" {
			return strings.TrimSuffix(u.Host, ":443")
		}
		return strings.TrimSuffix(u.Host, ":80")
	}
	return a.Scheme == b.Scheme && strings.EqualFold(host(a), host(b))
}

func isRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == methodPropfind || method == methodReport
}

func isHTML(resp *response) bool {
	return strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Type")), "text/html")
}

func loginPage(req *request) error {
	return fmt.Errorf("%v: %w; check the URL and the credentials", req, ErrLoginPage)
}
