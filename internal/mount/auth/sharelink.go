package auth

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/davfs/davfs/internal/dav/fault"
)

// shareLink makes the web page of a share link redirect WebDAV clients to the shared folder, as the
// servers do not. A URL that only looks like a link, and answers WebDAV itself, is left alone.
type shareLink struct {
	next http.RoundTripper
	page *url.URL
	// folders are the paths to try.
	folders []string
	// root is nil until it is known where WebDAV is spoken.
	root atomic.Pointer[url.URL]
}

// folder returns the shared folder, or nil if the URL is not known to be a link. l may be nil.
func (l *shareLink) folder() *url.URL {
	if l == nil || l.root.Load() == l.page {
		return nil
	}
	return l.root.Load()
}

func (l *shareLink) RoundTrip(req *http.Request) (*http.Response, error) {
	forPage := req.URL.Path == l.page.Path && (req.Method == http.MethodOptions || req.Method == "PROPFIND")
	if forPage && l.root.Load() == nil {
		if status, err := l.resolve(req); err != nil {
			return nil, err
		} else if status != 0 {
			return localReply(req, status), nil
		}
	}
	folder := l.folder()
	switch {
	case folder != nil && forPage:
		resp := localReply(req, http.StatusTemporaryRedirect)
		resp.Header.Set("Location", folder.String())
		return resp, nil
	case folder == nil || !strings.HasPrefix(req.URL.Path+"/", folder.Path):
		return l.next.RoundTrip(req)
	}
	resp, err := l.next.RoundTrip(asScript(req))
	// Nextcloud names no way to log in, so that a browser opens no dialog.
	if err == nil && resp.StatusCode == http.StatusUnauthorized && resp.Header.Get("WWW-Authenticate") == "" {
		resp.Header.Set("WWW-Authenticate", `Basic realm="share link"`)
	}
	return resp, err
}

// resolve looks for the root. It returns a status if that, and not the page's own, is the answer to req.
func (l *shareLink) resolve(req *http.Request) (status int, err error) {
	switch status, err = l.ask(req, l.page); {
	case err != nil:
		return 0, err
	case status == http.StatusMultiStatus:
		l.root.Store(l.page)
		return 0, nil
	case status == http.StatusUnauthorized || fault.TransientStatus(status):
		return 0, nil
	}
	answer := 0
	for _, path := range l.folders {
		folder := &url.URL{Scheme: l.page.Scheme, Host: l.page.Host, Path: path}
		switch status, err = l.ask(req, folder); {
		case err != nil:
			return 0, err
		case status == http.StatusMultiStatus || status == http.StatusUnauthorized:
			l.root.Store(folder)
			return 0, nil
		case status == http.StatusGone || fault.TransientStatus(status):
			return status, nil
		case status == http.StatusNotFound:
			answer = status
		}
	}
	return answer, nil
}

// ask returns the status of a PROPFIND that has req's headers.
func (l *shareLink) ask(req *http.Request, at *url.URL) (int, error) {
	probe := asScript(req)
	probe.Method, probe.URL, probe.Body, probe.GetBody, probe.ContentLength = "PROPFIND", at, nil, nil, 0
	probe.Header.Set("Depth", "0")
	resp, err := l.next.RoundTrip(probe)
	if err != nil {
		return 0, err
	}
	// That is Nextcloud's answer to a link that has expired or never was.
	if body := freeConnection(resp); resp.StatusCode == http.StatusServiceUnavailable && bytes.Contains(body, []byte(`\NotFound`)) {
		return http.StatusGone, nil
	}
	return resp.StatusCode, nil
}

// asScript adds the header without which Nextcloud may let a link's visitor only download.
func asScript(req *http.Request) *http.Request {
	out := req.Clone(req.Context())
	out.Header.Set("X-Requested-With", "XMLHttpRequest")
	return out
}
