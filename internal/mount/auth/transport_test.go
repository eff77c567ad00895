package auth

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestNothingFollowsARedirectToAnotherOrigin(t *testing.T) {
	other := serve(t, func(w http.ResponseWriter, r *http.Request) {
		for _, name := range []string{"Authorization", "Cookie", "X-Key"} {
			equal(t, name+" at the other origin", r.Header.Get(name), "")
		}
		if body, _ := io.ReadAll(r.Body); r.Method == http.MethodPut {
			equal(t, "the upload at the other origin", string(body), "content")
		}
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "planted"})
		demand(w, "Basic")
	})
	home := serve(t, func(w http.ResponseWriter, r *http.Request) {
		equal(t, "X-Key", r.Header.Get("X-Key"), "secret")
		equal(t, "Accept-Encoding", r.Header.Get("Accept-Encoding"), "")
		if r.Header.Get("Authorization") != "" {
			equal(t, "Cookie", r.Header.Get("Cookie"), "session=1")
		}
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "1"})
		if hasLogin(w, r) {
			http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
		}
	})
	c := connect(t, load(t, home.URL, "username=ada,add_header=X-Key:secret"))
	c.expectStatus(401, "GET", "file", nil)
	c.expectStatus(401, "PUT", "file", []byte("content"))
	c.expectStatus(401, "GET", "file", nil)
	equal(t, "requests at the other origin", other.requests.Load(), 3)
}

func TestPyWebDAVIsReadRight(t *testing.T) {
	srv := testserver.Start(t, testserver.PyWebDAV, testserver.Options{})
	for i := range 20 { // enough for the listing to be compressed
		srv.Put(t, fmt.Sprint("file", i), strings.Repeat("x", i))
	}
	c := connect(t, load(t, srv.URL))
	dav, err := davclient.New(c.base, davclient.Options{Transport: c.Transport})
	testenv.Check(t, err)
	defer dav.Close()
	_, members, err := dav.List(t.Context(), "")
	testenv.Check(t, err)
	equal(t, "members", len(members), 20)
	for _, member := range members {
		resp, err := c.try(http.MethodGet, member.Name, nil)
		testenv.Check(t, err)
		content, err := io.ReadAll(resp.Body)
		testenv.Check(t, errors.Join(err, resp.Body.Close()))
		equal(t, member.Name, string(content), srv.Get(t, member.Name))
	}
}

func TestSameOrigin(t *testing.T) {
	base, _ := url.Parse("https://dav.example/")
	for address, want := range map[string]bool{
		"https://DAV.example:443/x": true, "http://dav.example/": false, "http://dav.example:443/": false,
		"https://dav.example:8443/": false, "https://a.dav.example/": false,
	} {
		u, _ := url.Parse(address)
		equal(t, address, SameOrigin(u, base), want)
	}
}

func TestCookiesAreReplacedExpiredAndBounded(t *testing.T) {
	jar := &cookies{limit: 2}
	for _, step := range [][2]string{
		{"a=1; Path=/", "a=1"}, {"b=2; Max-Age=60", "a=1; b=2"}, {"a=3", "b=2; a=3"}, {"c=4", "a=3; c=4"},
		{"a=; Max-Age=0", "c=4"}, {"c=5; Expires=Thu, 01 Jan 1970 00:00:01 GMT", ""},
	} {
		jar.store(&http.Response{Header: http.Header{"Set-Cookie": {step[0]}}})
		equal(t, "after "+step[0], jar.header(), step[1])
	}
}

func TestProxyAndTheWarningForPlainHTTP(t *testing.T) {
	proxy := serve(t, func(w http.ResponseWriter, r *http.Request) {
		equal(t, "target", r.RequestURI, "http://dav.example/file")
		equal(t, "proxy login", r.Header.Get("Proxy-Authorization"), basic("pat", "word").header)
		hasLogin(w, r)
	})
	cfg := load(t, "http://dav.example", "username=ada,proxy="+proxy.URL)
	cfg.Secrets.ProxyUser, cfg.Secrets.ProxyPassword = "pat", "word"
	c := connect(t, cfg)
	c.expectStatus(200, "GET", "file", nil)
	c.expectStatus(200, "GET", "file", nil)
	equal(t, "warnings", strings.Count(c.log.String(), "unencrypted"), 1)
}

func TestConnectionsStayWarm(t *testing.T) {
	const conns = 16
	var arrived atomic.Pointer[sync.WaitGroup]
	var peers sync.Map
	s := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		peers.Store(r.RemoteAddr, true)
		arrived.Load().Done()
		arrived.Load().Wait()
	})
	c := connect(t, load(t, s.URL, fmt.Sprint("max_conns=", conns)))
	for range 3 {
		arrived.Store(&sync.WaitGroup{})
		arrived.Load().Add(conns)
		var all sync.WaitGroup
		for range conns {
			all.Go(func() { c.expectStatus(200, "GET", "", nil) })
		}
		all.Wait()
	}
	opened := 0
	for range peers.Range {
		opened++
	}
	equal(t, "connections", opened, conns)
}

func TestNoMoreThanMaxConnsAreOpened(t *testing.T) {
	var peers sync.Map
	s := serve(t, func(_ http.ResponseWriter, r *http.Request) { peers.Store(r.RemoteAddr, true) })
	c := connect(t, load(t, s.URL, "max_conns=2"))
	var all sync.WaitGroup
	for range 64 {
		all.Go(func() { c.expectStatus(200, "GET", "", nil) })
	}
	all.Wait()
	opened := 0
	for range peers.Range {
		opened++
	}
	if opened > 2 {
		t.Errorf("%d connections, want at most 2", opened)
	}
}
