package davclient_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/davclient"
)

type doFunc func(*http.Request) (*http.Response, error)

func (f doFunc) Do(req *http.Request) (*http.Response, error) { return f(req) }

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// site is a server that notes each request as "METHOD PATH USER BODY", and redirects
// /CODE?LOCATION as that says.
type site struct {
	*httptest.Server
	mu   sync.Mutex
	seen []string
}

func newSite(t *testing.T, http2 bool) *site {
	s := &site{}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		user, _, _ := r.BasicAuth()
		s.mu.Lock()
		s.seen = append(s.seen, strings.TrimSpace(fmt.Sprintln(r.Method, r.URL.Path, user, string(body))))
		s.mu.Unlock()
		var code int
		if _, err := fmt.Sscanf(r.URL.Path, "/%d", &code); err == nil {
			w.Header().Set("Location", r.URL.RawQuery)
			w.WriteHeader(code)
		}
	}))
	if s.EnableHTTP2 = http2; http2 {
		s.StartTLS()
	} else {
		s.Start()
	}
	t.Cleanup(s.Close)
	return s
}

func (s *site) take() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := strings.Join(s.seen, "; ")
	s.seen = nil
	return seen
}

// withEachHTTPClient runs test with each way in which a program may log in as ada.
// exact tells whether the status of a redirect can be known.
func withEachHTTPClient(t *testing.T, test func(t *testing.T, home, other *site, transport *davclient.Transport, exact bool)) {
	for name, c := range map[string]struct {
		http2, exact bool
		wrap         func(*http.Client) webdav.HTTPClient
	}{
		"go-webdav, default client": {false, true, func(*http.Client) webdav.HTTPClient { return webdav.HTTPClientWithBasicAuth(nil, "ada", "x") }},
		"go-webdav, own client":     {true, true, func(c *http.Client) webdav.HTTPClient { return webdav.HTTPClientWithBasicAuth(c, "ada", "x") }},
		"http.Client": {false, true, func(c *http.Client) webdav.HTTPClient {
			return &http.Client{Transport: roundTripFunc(func(req *http.Request) (*http.Response, error) {
				req.SetBasicAuth("ada", "x")
				return c.Transport.RoundTrip(req)
			})}
		}},
		"unknown kind":         {false, false, unknownKind},
		"unknown kind, HTTP/2": {true, false, unknownKind},
	} {
		t.Run(name, func(t *testing.T) {
			home, other := newSite(t, c.http2), newSite(t, c.http2 && c.exact)
			transport := newTransport(t, home.URL, c.wrap(home.Client()))
			test(t, home, other, transport, c.exact)
		})
	}
}

func unknownKind(c *http.Client) webdav.HTTPClient {
	return doFunc(webdav.HTTPClientWithBasicAuth(c, "ada", "x").Do)
}

func newTransport(t *testing.T, address string, client webdav.HTTPClient) *davclient.Transport {
	base, err := url.Parse(address)
	check(t, err)
	transport := davclient.NewTransport(base, client)
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

func sendThrough(t *testing.T, transport http.RoundTripper, method, address, body string) (status int, location string, err error) {
	req, err := http.NewRequestWithContext(t.Context(), method, address, strings.NewReader(body))
	check(t, err)
	if body == "" {
		req.Body, req.GetBody = nil, nil
	}
	resp, err := transport.RoundTrip(req)
	equal(t, "headers added to the caller's request", len(req.Header), 0)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	return resp.StatusCode, resp.Header.Get("Location"), nil
}

func TestHTTPClientFollowsNoRedirect(t *testing.T) {
	withEachHTTPClient(t, func(t *testing.T, home, other *site, transport *davclient.Transport, exact bool) {
		for _, target := range []*site{home, other} {
			for method, body := range map[string]string{"GET": "", "PROPFIND": "query", "PUT": "content", "DELETE": ""} {
				for _, code := range []int{301, 302, 303, 307, 308} {
					status, location, err := sendThrough(t, transport, method, fmt.Sprintf("%s/%d?%s/new", home.URL, code, target.URL), body)
					check(t, err)
					want := code
					if change := method == "PUT" || method == "DELETE"; !exact && change && code < 307 {
						want = http.StatusSeeOther
					} else if !exact {
						want = http.StatusTemporaryRedirect
					}
					equal(t, fmt.Sprint("status for ", method, code), status, want)
					equal(t, "location", location, target.URL+"/new")
					equal(t, "at the origin", home.take(), strings.TrimSpace(fmt.Sprintf("%s /%d ada %s", method, code, body)))
					equal(t, "elsewhere", other.take(), "")
				}
			}
		}
	})
}

func TestHTTPClientKeepsCredentialsFromOtherOrigins(t *testing.T) {
	withEachHTTPClient(t, func(t *testing.T, _, other *site, transport *davclient.Transport, _ bool) {
		_, _, err := sendThrough(t, transport, "GET", other.URL+"/file", "")
		check(t, err)
		equal(t, "at the other origin", other.take(), "GET /file")
	})
}

func TestHTTPClientOfUnknownKindCannotRepeatAChange(t *testing.T) {
	home := newSite(t, false)
	transport := newTransport(t, home.URL, doFunc(func(req *http.Request) (*http.Response, error) {
		if resp, err := home.Client().Do(req); err == nil {
			resp.Body.Close()
		}
		return home.Client().Do(req)
	}))
	_, _, err := sendThrough(t, transport, "MOVE", home.URL+"/f", "")
	wantErr(t, err, io.ErrUnexpectedEOF)
	equal(t, "at the server", home.take(), "MOVE /f")
}

func TestClientFollowsAMovedRootWithGoWebdavsCredentials(t *testing.T) {
	srv := embedded(t)
	srv.Mkdir(t, "new")
	front := srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if user, _, _ := r.BasicAuth(); user != "ada" {
				w.WriteHeader(http.StatusUnauthorized)
			} else if rest, moved := strings.CutPrefix(r.URL.Path, "/old/"); moved {
				http.Redirect(w, r, "/new/"+rest, http.StatusMovedPermanently)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	})
	base, err := url.Parse(front.URL + "old/")
	check(t, err)
	client, err := davclient.New(base, davclient.Options{Transport: davclient.NewTransport(base, webdav.HTTPClientWithBasicAuth(nil, "ada", "x"))})
	check(t, err)
	defer client.Close()
	check(t, client.Put(t.Context(), "f", upload("content"), davclient.Condition{}))
	equal(t, "stored", srv.Get(t, "new/f"), "content")
}
