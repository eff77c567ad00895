package transport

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

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
)

const (
	maxRedirects = 8

	MethodPropfind  = "PROPFIND"
	MethodProppatch = "PROPPATCH"
	MethodMkcol     = "MKCOL"
	MethodMove      = "MOVE"
	MethodCopy      = "COPY"
	MethodLock      = "LOCK"
	MethodReport    = "REPORT"
	MethodUnlock    = "UNLOCK"
)

// Request can be sent more than once.
type Request struct {
	Method   string
	Path     string // as the caller knows it, for messages
	Target   string // escaped URL path
	Query    string // replaces the base URL's
	Header   http.Header
	Body     io.ReaderAt
	Size     int64
	Progress func(sent int64)
	// Midway, if set, is called when half of the body has gone, and holds up the rest.
	Midway   func()
	Priority Priority
	// Patience is how much longer than Timeout the server may work on the request in silence.
	Patience time.Duration
}

func NewRequest(method, path, target string) *Request {
	return &Request{Method: method, Path: path, Target: target, Header: http.Header{}}
}

func (r *Request) String() string { return fault.Describe(r.Method, r.Path) }

func (r *Request) SetXML(document string) {
	document = `<?xml version="1.0" encoding="utf-8"?>` + "\n" + document
	r.Body, r.Size = strings.NewReader(document), int64(len(document))
	r.Header.Set("Content-Type", "application/xml; charset=utf-8")
}

// Call is send for a request whose reply matters only for its status and headers.
func (c *Conn) Call(ctx context.Context, req *Request) (*Response, error) {
	resp, err := c.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	if resp.StatusCode == http.StatusMultiStatus && req.Method != MethodPropfind {
		return resp, c.FailedMembers(req, resp)
	}
	return resp, nil
}

// Send follows redirects and returns a 2xx reply, which must be closed, or an error.
func (c *Conn) Send(ctx context.Context, req *Request) (*Response, error) {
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
			if at, err = c.redirect(req, resp); err != nil {
				return nil, err
			}
			continue
		}
		if err := c.judge(req, resp); err != nil {
			resp.Close()
			return nil, err
		}
		return resp, nil
	}
	return nil, fmt.Errorf("%v: %w: more than %d redirects", req, fault.ErrBadReply, maxRedirects)
}

func (c *Conn) roundTrip(ctx context.Context, req *Request, at *url.URL) (*Response, error) {
	x, err := c.begin(ctx, req)
	if err != nil {
		return nil, err
	}
	out := (&http.Request{
		Method: req.Method, URL: at, Host: at.Host, Header: req.Header.Clone(),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Close: x.ticket.hangUp,
	}).WithContext(x.ctx)
	out.Header.Set("User-Agent", c.UserAgent)
	if out.Header.Get("Accept-Encoding") == "" {
		// Compressing proxies alter ETags and lengths.
		out.Header.Set("Accept-Encoding", "identity")
	}
	if req.Size > 0 {
		out.GetBody = func() (io.ReadCloser, error) { return &requestBody{x: x}, nil }
		out.Body, out.ContentLength = &requestBody{x: x}, req.Size
	} else if !IsRead(req.Method) {
		// This has net/http send a length of 0, without which some front ends answer 411.
		out.Body, out.TransferEncoding = http.NoBody, []string{"identity"}
	}
	in, err := c.RoundTripper.RoundTrip(out) //nolint:bodyclose // Response.Close does.
	if err != nil {
		err = x.failure(err, false)
		x.finish()
		c.Log.LogAttrs(ctx, slog.LevelDebug, "request failed", slog.Any("error", err), slog.Duration("took", time.Since(x.began)))
		return nil, err
	}
	c.Log.LogAttrs(ctx, slog.LevelDebug, "request", slog.String("method", req.Method), slog.String("path", at.EscapedPath()),
		slog.Int("status", in.StatusCode), slog.Int64("sent", req.Size), slog.Duration("took", time.Since(x.began)))
	in.Body = replyBody{x, in.Body}
	return &Response{Response: in, URL: at, x: x}, nil
}

// judge tells the scheduler and health how the server answered, and turns a refusal into an error.
func (c *Conn) judge(req *Request, resp *Response) error {
	x := resp.x
	if resp.StatusCode/100 == 2 {
		x.extend(c.Timeout)
		page := resp.StatusCode == http.StatusOK && IsHTML(resp)
		if !page {
			c.health.answered() // a page may be anyone's, so it ends no outage
		}
		page = page && !IsRead(req.Method)
		if page && resp.Redirected {
			return LoginPage(req)
		}
		// Nothing else checks these, and a proxy's login form looks just so.
		if page && resp.ContentLength != 0 && slices.Contains([]string{http.MethodDelete, MethodMkcol, MethodMove, MethodCopy}, req.Method) {
			return &fault.BrokenError{Cause: fmt.Errorf("%v: the answer is a web page, which may not mean success", req)}
		}
		return nil
	}
	formRefuses := resp.Redirected && resp.StatusCode == http.StatusMethodNotAllowed && req.Method == MethodPropfind && IsHTML(resp)
	if formRefuses || resp.StatusCode == http.StatusNetworkAuthenticationRequired {
		return LoginPage(req)
	}
	x.mu.Lock()
	sentUntil := x.progress
	x.mu.Unlock()
	err := c.refusal(req, resp)
	if status := fault.Refusal(err); status != nil {
		fault.SetTiming(status, retryAfter(resp), sentUntil)
	}
	const bandwidthExceeded = 509
	code := resp.StatusCode
	if code == http.StatusTooManyRequests || code == http.StatusServiceUnavailable || code == bandwidthExceeded {
		c.slots.pushedBack(x.ticket)
	}
	if code >= 500 && fault.IsTransient(err) {
		c.health.failed(err)
	} else {
		c.health.answered()
	}
	return err
}

// redirect returns where resp points, if it is safe to repeat req there.
func (c *Conn) redirect(req *Request, resp *Response) (*url.URL, error) {
	to, err := resp.URL.Parse(resp.Header.Get("Location"))
	if err != nil || (to.Scheme != "http" && to.Scheme != "https") {
		return nil, fmt.Errorf("%v: %w: a redirect to something that is not an HTTP URL", req, fault.ErrBadReply)
	}
	to.User, to.Fragment = nil, ""
	shown := fault.Printable(to.Scheme + "://" + to.Host + to.EscapedPath())
	// Content may live on other hosts. Any other redirect there is more likely a login page.
	asIs := resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect
	content := req.Method == http.MethodGet || req.Method == http.MethodHead || req.Method == http.MethodPut && asIs
	switch {
	case resp.URL.Scheme == "https" && to.Scheme == "http":
		// A server behind a TLS proxy often names itself so when it only wants a slash added.
		if strings.EqualFold(to.Hostname(), resp.URL.Hostname()) && to.Path == resp.URL.Path+"/" {
			to.Scheme, to.Host = resp.URL.Scheme, resp.URL.Host
			return to, nil
		}
		return nil, fmt.Errorf("%v: refusing a redirect from https to %s: correct the server's idea of its own URL", req, shown)
	case !content && !SameOrigin(to, &c.Base):
		return nil, fmt.Errorf("%v: %w; it redirects to %s; if that is the WebDAV server, use that URL", req, fault.ErrLoginPage, shown)
	case !IsRead(req.Method) && !SameOrigin(resp.URL, &c.Base) && SameOrigin(to, &c.Base):
		return nil, fmt.Errorf("%v: refusing a redirect from another host back to %s, where it would have our credentials", req, shown)
	case resp.StatusCode == http.StatusSeeOther && !IsRead(req.Method):
		return nil, LoginPage(req)
	}
	return to, nil
}

func SameOrigin(a, b *url.URL) bool {
	host := func(u *url.URL) string {
		if u.Scheme == "https" {
			return strings.TrimSuffix(u.Host, ":443")
		}
		return strings.TrimSuffix(u.Host, ":80")
	}
	return a.Scheme == b.Scheme && strings.EqualFold(host(a), host(b))
}

func IsRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == MethodPropfind || method == MethodReport
}

func IsHTML(resp *Response) bool {
	return strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Type")), "text/html")
}

func LoginPage(req *Request) error {
	return fmt.Errorf("%v: %w; check the URL and the credentials", req, fault.ErrLoginPage)
}
