package davclient

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// replay answers each request of one method with the same reply, and the rest with 404.
type replay struct {
	method string
	status int
	body   []byte
}

func (r replay) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Method != r.method {
		r.status, r.body = http.StatusNotFound, nil
	}
	return &http.Response{
		StatusCode: r.status, Header: http.Header{}, ContentLength: int64(len(r.body)), Body: io.NopCloser(bytes.NewReader(r.body)),
	}, nil
}

// connectedTo returns a client for /dav/ that needs no Connect.
func connectedTo(t testing.TB, server http.RoundTripper) *Client {
	t.Helper()
	c, err := New(&url.URL{Scheme: "http", Host: "server.invalid", Path: "/dav/"}, Options{Transport: server})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	c.server.Learn(func(caps *proof.Profile) { caps.Connected, caps.HrefRoot = true, "dav" })
	return c
}

const (
	sampleEntry = `<D:response><D:href>/dav/d/a%20b</D:href><D:propstat><D:prop><D:resourcetype/><D:getcontentlength>3</D:getcontentlength>` +
		`<D:getlastmodified>Sun, 20 Dec 2026 05:44:06 GMT</D:getlastmodified><D:getetag>W/"3-&#x36;"</D:getetag>` +
		`<meta xmlns="urn:x-davfs:"><![CDATA[<m>]]></meta></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>`
	sampleListing = `<?xml version="1.0" encoding="ISO-8859-1"?><!-- c --><D:multistatus xmlns:D="DAV:" a='>'>` + sampleEntry + `</D:multistatus>`
	sampleLock    = `<prop xmlns="DAV:"><lockdiscovery><activelock><lockscope><shared/></lockscope><depth>infinity</depth>` +
		`<owner><href>me</href></owner><timeout>Second-5</timeout><locktoken><href>urn:t</href></locktoken>` +
		`<lockroot><href>http://h/dav/d/</href></lockroot></activelock></lockdiscovery></prop>`
)

func FuzzMultistatus(f *testing.F) {
	f.Add([]byte(sampleListing))
	f.Add([]byte(strings.Replace(sampleListing, "a%20b", "..%2F%00", 1)))
	f.Add([]byte(strings.Replace(sampleListing, sampleEntry, sampleEntry+sampleEntry, 1)))
	f.Add([]byte("\xff\xfe<\x00a\x00/\x00>\x00"))
	f.Fuzz(func(t *testing.T, body []byte) {
		c := connectedTo(t, replay{transport.MethodPropfind, http.StatusMultiStatus, body})
		l, err := c.read.ListOnce(t.Context(), "d", "/dav/d/", false)
		if err != nil {
			return
		}
		for i, member := range l.Members {
			if !naming.ValidName(member.Name) || member.Size < davxml.UnknownSize || member.Size > davxml.MaxSize || i > 0 && l.Members[i-1].Name >= member.Name {
				t.Fatalf("member %d is %+v", i, member)
			}
		}
	})
}

func FuzzErrorBody(f *testing.F) {
	f.Add(507, []byte(`<d:error xmlns:d="DAV:"><d:quota-not-exceeded/><message>a&#27;b</message></d:error>`))
	f.Add(500, []byte("<html><head><title>x</title></head><p>Over quota\x1b[0m</html>"))
	f.Add(424, []byte(strings.Replace(sampleListing, "200 OK", "423 Locked", 1)))
	f.Fuzz(func(t *testing.T, status int, body []byte) {
		if status < 400 || status > 599 {
			return
		}
		err := connectedTo(t, replay{http.MethodDelete, status, body}).Delete(t.Context(), "d", true, Condition{})
		if err == nil || strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Fatalf("status %d gave %q", status, err)
		}
	})
}

func FuzzHref(f *testing.F) {
	for _, href := range []string{"/dav/a%20b/", "http://h:1//dav//%", "./x", "/dav/%2e%2e", "/dav/a%2Fb", "é?#", "a://b"} {
		f.Add(href)
	}
	f.Fuzz(func(t *testing.T, href string) {
		c := connectedTo(t, replay{})
		if path, ok := c.paths.PathOfHref(href); ok && path != "" && slices.ContainsFunc(strings.Split(path, "/"), func(name string) bool { return !naming.ValidName(name) }) {
			t.Fatalf("%q became %q", href, path)
		}
		// Taken as a path, it must survive the trip to a URL and back.
		if target, err := c.paths.Target("/dav/", href, false); err == nil && len(target) <= naming.MaxHref {
			if back, ok := c.paths.PathOfHref(target); !ok || back != href {
				t.Fatalf("%q went as %q and came back as %q", href, target, back)
			}
		}
	})
}

func FuzzLockDiscovery(f *testing.F) {
	f.Add([]byte(sampleLock))
	f.Add([]byte(strings.Replace(sampleLock, "urn:t", "a&gt;) (&lt;b", 1)))
	f.Fuzz(func(t *testing.T, body []byte) {
		c := connectedTo(t, replay{transport.MethodLock, http.StatusOK, body})
		got, _, _ := c.Lock(t.Context(), Lock{Path: "d/f"}, true)
		locks := []Lock{got}
		_, _ = davxml.Parse(bytes.NewReader(body), "", func(child davxml.Element) error {
			locks = append(locks, c.read.ActiveLocks(child, "d/f")...)
			return nil
		})
		for _, lock := range locks {
			covers := lock.Path == "" || lock.Path == "d" || lock.Path == "d/f"
			if !covers || lock.Timeout < 0 || strings.ContainsAny(lock.Token, "<> \r\n") {
				t.Fatalf("got %+v", lock)
			}
		}
	})
}
