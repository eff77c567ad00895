// Package auth is the HTTP transport under davclient: connections, TLS, proxies, and proving
// who the user is. Credentials, cookies, extra headers and the client certificate go to one
// origin only, whatever URL a redirect names.
package auth

import (
	"cmp"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/config"
)

// Transport is an http.RoundTripper that is safe for concurrent use.
// A request with a body needs GetBody to be sent again after a challenge.
type Transport struct {
	base              *url.URL
	home              *lanes
	foreign           *http.Transport
	wire              http.RoundTripper // home or link, except in tests on a simulated clock
	link              *shareLink        // nil unless base has that form
	headers           http.Header
	cookies           *cookies
	login             *login
	guard             *guard
	expect            expectation
	demand            unmetDemand
	hasCertificate    bool
	toldOfCertificate atomic.Bool
}

// New returns a transport that presents c's credentials to the origin of base.
// The user must be allowed to read base itself: a rejection there means that they are wrong.
func New(c *config.Config, base *url.URL, logger *slog.Logger) (*Transport, error) {
	home, foreign, err := tlsConfigs(c, base)
	if err != nil {
		return nil, err
	}
	t := &Transport{
		base:           base,
		home:           newLanes(c.MaxConns, func() *http.Transport { return newConnections(c, home, foreign) }),
		foreign:        newConnections(c, foreign, foreign),
		headers:        c.Headers,
		hasCertificate: c.ClientCert != "",
		cookies:        &cookies{limit: c.Cookies},
		login:          newLogin(c, base, logger),
	}
	t.wire = t.home
	if folders := config.ShareFolders(base); len(folders) > 0 {
		t.link = &shareLink{next: t.home, page: base, folders: folders}
		t.wire = t.link
	}
	t.guard = newGuard(t.probe, t.login)
	return t, nil
}

// RoundTrip sends the request, and again with credentials if the server asks for them.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if !SameOrigin(req.URL, t.base) {
		return t.foreign.RoundTrip(req)
	}
	return t.send(req, true)
}

// send repeats the request if its rejection has brought a new password to light, and mayRepeat is set.
func (t *Transport) send(req *http.Request, mayRepeat bool) (*http.Response, error) {
	if !t.guard.admit(req.Context()) {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		if err := req.Context().Err(); err != nil {
			return nil, err
		}
		return localReply(req, http.StatusUnauthorized), nil // as the server said when it was last asked
	}
	renewals, began := t.login.renewals.Load(), time.Now()
	resp, rejected, err := t.exchange(req)
	if err != nil && time.Since(began) > slowLogin && t.login.scheme() != "" {
		t.guard.unanswered(req.Context())
	} else if err == nil && resp.StatusCode == http.StatusForbidden && req.URL.Scheme == "https" {
		t.noteCertificateDemand(req, resp)
	}
	atBase := req.URL.Path == t.root().Path && (req.Method == "PROPFIND" || req.Method == http.MethodOptions)
	if !rejected {
		if err == nil && atBase {
			t.noteDemand(req, resp.StatusCode)
		}
		return resp, err
	}
	// The guard's probe may need this very connection.
	freeConnection(resp)
	t.guard.rejected(req.Context(), atBase, renewals)
	hasBody := req.Body != nil && req.Body != http.NoBody
	repeatable := mayRepeat && (!hasBody || req.GetBody != nil)
	if !repeatable || t.login.renewals.Load() == renewals {
		return resp, nil
	}
	again := *req
	if hasBody {
		if again.Body, err = req.GetBody(); err != nil {
			return nil, err
		}
	}
	return t.send(&again, false)
}

// CloseIdleConnections closes the connections that no request is using.
func (t *Transport) CloseIdleConnections() {
	t.home.CloseIdleConnections()
	t.foreign.CloseIdleConnections()
}

// Scheme names the authentication in use, such as "Basic" or "Digest SHA-256"; empty for none.
func (t *Transport) Scheme() string { return t.login.scheme() }

// Offered lists the schemes of the server's last challenge; empty if it has made none.
func (t *Transport) Offered() []string { return t.login.offered() }

// SameOrigin reports whether two URLs have the same scheme, host and port.
func SameOrigin(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && (a.Host == b.Host || strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b))
}

func port(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

// prepare copies the request, which a RoundTripper may not change, and adds what the origin gets.
func (t *Transport) prepare(req *http.Request, authorization string) *http.Request {
	out := *req
	out.Header = make(http.Header, len(req.Header)+len(t.headers)+3)
	maps.Copy(out.Header, req.Header)
	maps.Copy(out.Header, t.headers)
	if host := t.headers.Get("Host"); host != "" {
		out.Host = host
	}
	if authorization != "" {
		out.Header.Set("Authorization", authorization)
	}
	if cookie := t.cookies.header(); cookie != "" {
		if own := out.Header.Get("Cookie"); own != "" {
			cookie = own + "; " + cookie
		}
		out.Header.Set("Cookie", cookie)
	}
	return &out
}

// root is where the user must be allowed to read.
func (t *Transport) root() *url.URL { return cmp.Or(t.link.folder(), t.base) }

// IsShareLink reports whether the base URL has proved to be the web page of a share link.
func (t *Transport) IsShareLink() bool { return t.link.folder() != nil }

// localReply stands for an answer of the server.
func localReply(req *http.Request, status int) *http.Response {
	return &http.Response{
		Status: strconv.Itoa(status) + " " + http.StatusText(status), StatusCode: status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{}, Body: http.NoBody, Request: req,
	}
}
