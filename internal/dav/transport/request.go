package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

// The methods that WebDAV adds to HTTP.
const (
	MethodPropfind  = "PROPFIND"
	MethodProppatch = "PROPPATCH"
	MethodMkcol     = "MKCOL"
	MethodMove      = "MOVE"
	MethodCopy      = "COPY"
	MethodLock      = "LOCK"
	MethodReport    = "REPORT"
	MethodUnlock    = "UNLOCK"
)

// UnknownSize is the Size of a body that ends when it gives io.EOF. Its reads may be short, and may wait.
const UnknownSize = -1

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
	// Download is how many bytes of a file the reply is to bring.
	Download int64
	// Midway, if set, is called when half of the body has gone, and holds up the rest.
	Midway   func()
	Priority Priority
	// Patience is how much longer than Timeout the server may work on the request in silence.
	Patience time.Duration
	// Perishable means that only a look has shown it to be safe, so it is not sent again much later.
	Perishable bool
}

// NewRequest returns a request with no body. target is the escaped URL path.
func NewRequest(method, path, target string) *Request {
	return &Request{Method: method, Path: path, Target: target, Header: http.Header{}}
}

func (r *Request) String() string { return fault.Describe(r.Method, r.Path) }

// SetXML makes a document the body.
func (r *Request) SetXML(document string) {
	document = `<?xml version="1.0" encoding="utf-8"?>` + "\n" + document
	r.Body, r.Size = strings.NewReader(document), int64(len(document))
	r.Header.Set("Content-Type", "application/xml; charset=utf-8")
}

// Call is Send for a request whose reply matters only for its status and headers.
func (c *Conn) Call(ctx context.Context, req *Request) (*Response, error) {
	resp, err := c.Send(ctx, req)
	return c.conclude(req, resp, err)
}

func (c *Conn) conclude(req *Request, resp *Response, err error) (*Response, error) {
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	if resp.StatusCode == http.StatusMultiStatus && req.Method != MethodPropfind {
		if err = c.FailedMembers(req, resp); fault.Refusal(err) == nil && req.Method == http.MethodPut {
			err = &fault.BrokenError{Cause: fmt.Errorf("%v: status 207 does not say that it was done", req)}
		}
		return resp, err
	}
	return resp, nil
}

// Permit is the right to send requests that can destroy. A Conn has one, and the gate holds it.
type Permit struct{ conn *Conn }

// Call is Conn.Call for any method.
func (p Permit) Call(ctx context.Context, req *Request) (*Response, error) {
	resp, err := p.conn.send(ctx, req)
	return p.conn.conclude(req, resp, err)
}

func canDestroy(method string) bool {
	return !IsRead(method) && !slices.Contains([]string{MethodMkcol, MethodProppatch, MethodLock, MethodUnlock}, method)
}

// Send returns a 2xx reply, which must be closed, or an error. It refuses a request that can destroy.
func (c *Conn) Send(ctx context.Context, req *Request) (*Response, error) {
	if canDestroy(req.Method) {
		return nil, fmt.Errorf("%v: only the gate may send that", req)
	}
	return c.send(ctx, req)
}

func (c *Conn) send(ctx context.Context, req *Request) (*Response, error) {
	for again := false; ; again = true {
		resp, err := c.outlastThrottling(ctx, req)
		if code := fault.Code(err); code == http.StatusNotFound || code == http.StatusGone {
			err = c.ConfirmAbsence(ctx, req, err)
		}
		if again || !errors.Is(err, errJustBack) {
			return resp, err
		}
	}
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
	if req.Size != 0 {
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
	c.slots.answered(x.ticket)
	in.Body = replyBody{x, in.Body}
	return &Response{Response: in, URL: at, x: x}, nil
}

// judge tells the scheduler and health how the server answered, and turns a refusal into an error.
func (c *Conn) judge(ctx context.Context, req *Request, resp *Response) error {
	x := resp.x
	if resp.StatusCode/100 == 2 {
		return c.judgeSuccess(req, resp)
	}
	formRefuses := purposeOf(ctx) == connecting && resp.Redirected && resp.StatusCode == http.StatusMethodNotAllowed && req.Method == MethodPropfind && IsHTML(resp)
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
	code := resp.StatusCode
	if fault.Throttled(err) && code != http.StatusRequestTimeout && code != http.StatusTooEarly {
		c.slots.pushedBack(x.ticket)
	}
	switch {
	case code >= 500 && fault.IsTransient(err):
		c.health.failed(err)
	case code == http.StatusNotFound || code == http.StatusGone:
		c.health.moved() // see ConfirmAbsence
	default:
		c.health.answered()
	}
	return err
}

// judgeSuccess returns an error for a 2xx reply that does not show the request to be done.
func (c *Conn) judgeSuccess(req *Request, resp *Response) error {
	resp.x.extend(c.Timeout)
	page := resp.StatusCode == http.StatusOK && IsHTML(resp)
	if !page {
		c.health.succeeded() // a page may be anyone's, so it ends no outage
	}
	page = page && !IsRead(req.Method)
	if page && resp.Redirected {
		return LoginPage(req)
	}
	if canDestroy(req.Method) && !slices.Contains([]int{http.StatusOK, http.StatusCreated, http.StatusAccepted, http.StatusNoContent, http.StatusMultiStatus}, resp.StatusCode) {
		return &fault.BrokenError{Cause: fmt.Errorf("%v: status %d does not say that it was done", req, resp.StatusCode)}
	}
	// Nothing else checks these, and a proxy's login form looks just so.
	if page && resp.ContentLength != 0 && slices.Contains([]string{http.MethodDelete, MethodMkcol, MethodMove, MethodCopy}, req.Method) {
		return &fault.BrokenError{Cause: fmt.Errorf("%v: the answer is a web page, which may not mean success", req)}
	}
	return nil
}

// IsRead reports whether a method changes nothing.
func IsRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == MethodPropfind || method == MethodReport
}

// IsHTML reports whether a reply calls itself a web page.
func IsHTML(resp *Response) bool {
	return strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Type")), "text/html")
}

// LoginPage returns the error for a request that a web page has answered.
func LoginPage(req *Request) error {
	return fmt.Errorf("%v: %w; check the URL and the credentials", req, fault.ErrLoginPage)
}
