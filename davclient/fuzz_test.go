package davclient

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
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
func connectedTo(t testing.TB, transport http.RoundTripper) *Client {
	t.Helper()
	c, err := New(&url.URL{Scheme: "http", Host: "server.invalid", Path: "/dav/"}, Options{Transport: transport})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	c.learn(func(caps *Capabilities) { caps.Connected, caps.hrefRoot = true, "dav" })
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
		c := connectedTo(t, replay{methodPropfind, http.StatusMultiStatus, body})
		l, err := c.listOnce(t.Context(), "d", "/dav/d/", false)
		if err != nil {
			return
		}
		for i, member := range l.members {
			if !validName(member.Name) || member.Size < unknownSize || member.Size > maxSize || i > 0 && l.members[i-1].Name >= member.Name {
				t.Fatalf("member %d is %+v", i, member)
			}
		}
	})
}

// FuzzXML holds the scanner against encoding/xml, on what that accepts, and against itself when
// the input arrives a byte at a time.
func FuzzXML(f *testing.F) {
	f.Add(strings.Replace(sampleListing, "ISO-8859-1", "utf-8", 1))
	f.Add(sampleLock)
	f.Add(`<a><b>x &amp; &#65;<c/>y</b><d xmlns="n" e="&lt;"></d></a>`)
	f.Fuzz(func(t *testing.T, document string) {
		scan := func(r io.Reader) (texts []string, err error) {
			_, err = parseXML(r, "", func(e element) error {
				texts = append(texts, string(e.rawText()))
				return nil
			})
			return texts, err
		}
		whole, err := scan(strings.NewReader(document))
		if piecemeal, _ := scan(iotest.OneByteReader(strings.NewReader(document))); !slices.Equal(whole, piecemeal) {
			t.Fatalf("read whole: %q; in pieces: %q", whole, piecemeal)
		}
		// The two differ by design on line ends, directives and encodings.
		plain := strings.NewReplacer("<!--", "", "<![CDATA[", "").Replace(document)
		if err != nil || strings.Contains(plain, "<!") || strings.ContainsAny(document, "\r\x00") || strings.Contains(document, "encoding") {
			return
		}
		if want, ok := textsByStandardLibrary(document); ok && !slices.Equal(whole, want) {
			t.Fatalf("got %q, want %q", whole, want)
		}
	})
}

func textsByStandardLibrary(document string) (texts []string, ok bool) {
	decoder := xml.NewDecoder(strings.NewReader(document))
	for depth := 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return nil, false
		}
		switch token := token.(type) {
		case xml.StartElement:
			if depth++; depth == 2 {
				texts = append(texts, "")
			}
		case xml.EndElement:
			if depth--; depth == 0 {
				return texts, true
			}
		case xml.CharData:
			if depth >= 2 {
				texts[len(texts)-1] += string(token)
			}
		}
	}
}

func FuzzLockDiscovery(f *testing.F) {
	f.Add([]byte(sampleLock))
	f.Add([]byte(strings.Replace(sampleLock, "urn:t", "a&gt;) (&lt;b", 1)))
	f.Fuzz(func(t *testing.T, body []byte) {
		c := connectedTo(t, replay{methodLock, http.StatusOK, body})
		reply, _ := c.callLock(t.Context(), newRequest(methodLock, "d/f", "/dav/d/f"))
		got, _ := reply.granted(Lock{Path: "d/f"}, "")
		for _, lock := range append(reply.locks, got) {
			covers := lock.Path == "" || lock.Path == "d" || lock.Path == "d/f"
			if !covers || lock.Timeout < 0 || strings.ContainsAny(lock.Token, "<> \r\n") {
				t.Fatalf("got %+v", lock)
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
		if path, ok := c.pathOfHref(href); ok && path != "" && slices.ContainsFunc(strings.Split(path, "/"), func(name string) bool { return !validName(name) }) {
			t.Fatalf("%q became %q", href, path)
		}
		// Taken as a path, it must survive the trip to a URL and back.
		if target, err := c.target("/dav/", href, false); err == nil && len(target) <= maxHref {
			if back, ok := c.pathOfHref(target); !ok || back != href {
				t.Fatalf("%q went as %q and came back as %q", href, target, back)
			}
		}
	})
}
