package davclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/internal/dav/transport"
)

// errRepeated counts as a broken connection, after which a caller looks before it repeats a change.
var errRepeated = fmt.Errorf("the HTTP client tried to send the request again, which only an *http.Client may: %w", io.ErrUnexpectedEOF)

// sendOnce stops a client that cannot be told to leave redirects alone before it sends a second request.
func sendOnce(client webdav.HTTPClient, req *http.Request) (*http.Response, error) {
	// The reply's body needs the context, so it is left to end with the exchange's.
	ctx, stop := context.WithCancelCause(req.Context())
	var sent, bodyWanted atomic.Bool
	second := func() bool {
		if sent.Load() {
			stop(errRepeated)
		}
		return ctx.Err() != nil
	}
	out := req.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		WroteHeaderField: func(string, []string) { sent.Store(true) },
		GetConn:          func(string) { second() },
		GotConn: func(got httptrace.GotConnInfo) {
			// HTTP/2 looks at the context before it writes. HTTP/1 does not.
			secure, ok := got.Conn.(*tls.Conn)
			shared := ok && secure.ConnectionState().NegotiatedProtocol == "h2"
			if second() && !shared {
				_ = got.Conn.Close()
			}
		},
	}))
	out.GetBody = func() (io.ReadCloser, error) {
		bodyWanted.Store(sent.Load())
		if req.GetBody == nil {
			return http.NoBody, nil
		}
		return req.GetBody()
	}
	from := *req.URL
	resp, err := client.Do(out)
	if err == nil && resp.Request != nil && resp.Request.Response != nil {
		_ = resp.Body.Close()
		return nil, errors.New("the HTTP client followed a redirect by itself; make it the Transport of an *http.Client")
	}
	if err == nil || !errors.Is(context.Cause(ctx), errRepeated) {
		return resp, err
	}
	if stopped, ok := errors.AsType[*url.Error](err); ok && stopped.URL != from.String() {
		return stoppedRedirect(req.Method, &from, stopped.URL, bodyWanted.Load()), nil
	}
	return nil, errRepeated
}

// stoppedRedirect stands for a redirect of which net/http shows only the target, and whether it
// meant to keep the method. Otherwise it may have been a 303, after which a change must not be repeated.
func stoppedRedirect(method string, from *url.URL, target string, methodKept bool) *http.Response {
	to, err := url.Parse(target)
	addsSlash := err == nil && to.Path == from.Path+"/"
	status := http.StatusSeeOther
	if methodKept || addsSlash || transport.IsRead(method) {
		status = http.StatusTemporaryRedirect
	}
	return &http.Response{StatusCode: status, Header: http.Header{"Location": {target}}, Body: http.NoBody}
}
