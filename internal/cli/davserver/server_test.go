package davserver_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/internal/cli/davserver"
)

// fixture calls a server's handler directly.
type fixture struct {
	*davserver.Server
	t   *testing.T
	dir string
}

func newFixture(t *testing.T, opts davserver.Options) fixture {
	opts.Dir = t.TempDir()
	return fixture{davserver.New(opts), t, opts.Dir}
}

func (f fixture) send(method, path string, body io.Reader, headers ...string) *httptest.ResponseRecorder {
	req := httptest.NewRequest(method, path, body)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Set(name, value)
	}
	resp := httptest.NewRecorder()
	f.ServeHTTP(resp, req)
	return resp
}

func (f fixture) want(status int, method, path, body string, headers ...string) *httptest.ResponseRecorder {
	f.t.Helper()
	resp := f.send(method, path, strings.NewReader(body), headers...)
	if resp.Code != status {
		f.t.Fatalf("%s %s %q: got %d, want %d: %s", method, path, headers, resp.Code, status, resp.Body)
	}
	return resp
}

func (f fixture) contains(resp *httptest.ResponseRecorder, parts ...string) {
	f.t.Helper()
	for _, part := range parts {
		if !strings.Contains(resp.Body.String(), part) {
			f.t.Fatalf("no %s in %s", part, resp.Body)
		}
	}
}

func (f fixture) etag(path string) string {
	f.t.Helper()
	return f.want(200, "HEAD", path, "").Header().Get("ETag")
}

func (f fixture) propfind(path, property string) *httptest.ResponseRecorder {
	f.t.Helper()
	return f.want(207, "PROPFIND", path, `<propfind xmlns="DAV:"><prop>`+property+`</prop></propfind>`, "Depth: 0")
}

func lockBody(scope string) string {
	return `<lockinfo xmlns="DAV:"><lockscope><` + scope + `/></lockscope><locktype><write/></locktype><owner>me &amp; you</owner></lockinfo>`
}

// lock returns the token in angle brackets.
func (f fixture) lock(status int, path, scope string, headers ...string) string {
	f.t.Helper()
	return f.want(status, "LOCK", path, lockBody(scope), headers...).Header().Get("Lock-Token")
}

const setColour = `<propertyupdate xmlns="DAV:"><set><prop><colour xmlns="urn:test">red</colour></prop></set></propertyupdate>`

func TestAbortedPutLeavesTheOldContentAndNothingElse(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	f.want(201, "PUT", "/f", "old")
	for _, path := range []string{"/f", "/new"} {
		if resp := f.send("PUT", path, io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))); resp.Code != 400 {
			t.Fatalf("aborted PUT: %d", resp.Code)
		}
	}
	f.contains(f.want(200, "GET", "/f", ""), "old")
	if entries, err := os.ReadDir(f.dir); err != nil || len(entries) != 1 {
		t.Fatalf("the folder holds %v, %v", entries, err)
	}
}

func TestUploadInProgressIsHiddenAndJudgedAgainAtItsEnd(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	f.want(201, "PUT", "/f", "old")
	body, upload := io.Pipe()
	status, match := make(chan int), "If-Match: "+f.etag("/f")
	go func() { status <- f.send("PUT", "/f", body, match).Code }()
	fmt.Fprint(upload, "slow")

	if listing := f.want(207, "PROPFIND", "/", "", "Depth: 1").Body.String(); strings.Count(listing, "<D:response>") != 2 {
		t.Errorf("listing during an upload: %s", listing)
	}
	f.want(204, "PUT", "/f", "quick")
	upload.Close()

	if got := <-status; got != http.StatusPreconditionFailed {
		t.Fatalf("the overtaken PUT got %d", got)
	}
	f.contains(f.want(200, "GET", "/f", ""), "quick")
}

func TestOnlyOneOfManyConditionalPutsWins(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	var wins atomic.Int32
	var clients sync.WaitGroup
	for range 20 {
		clients.Go(func() {
			if f.send("PUT", "/f", strings.NewReader("x"), "If-None-Match: *").Code == http.StatusCreated {
				wins.Add(1)
			}
		})
	}
	clients.Wait()
	if wins.Load() != 1 {
		t.Fatalf("%d PUTs created the file", wins.Load())
	}
}

func TestETagChangesWithContentAndNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // in which the clock stands still
		f := newFixture(t, davserver.Options{})
		seen := map[string]bool{f.want(201, "PUT", "/f", "x").Header().Get("ETag"): true}
		for range 20 {
			seen[f.want(204, "PUT", "/f", "x").Header().Get("ETag")] = true
		}
		etag := f.etag("/f")
		if len(seen) != 21 || !seen[etag] {
			t.Fatalf("21 PUTs gave %v, then HEAD %s", seen, etag)
		}
		f.want(207, "PROPPATCH", "/f", setColour)
		f.want(204, "UNLOCK", "/f", "", "Lock-Token: "+f.lock(200, "/f", "exclusive"))
		f.want(201, "MOVE", "/f", "", "Destination: /g")
		f.contains(f.propfind("/g", "<getetag/>"), etag)
	})
}

func TestConditions(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	f.want(201, "PUT", "/a", "a")
	f.want(201, "PUT", "/b", "b")
	a, b := f.etag("/a"), f.etag("/b")
	for _, header := range []string{"If-Match: " + b, "If-Match: W/" + a, "If-None-Match: *", "If: ([" + b + "])", "If: (Not [" + a + "])", "If: (<urn:unknown>)"} {
		f.want(412, "PUT", "/a", "x", header)
		f.want(412, "DELETE", "/a", "", header)
		f.want(412, "MOVE", "/a", "", "Destination: /c", header)
	}
	for _, header := range []string{"If: (", "If: ()", "If: <http://h/a>", "If: ([x)", "If: words"} {
		f.want(400, "PUT", "/a", "x", header)
	}
	f.want(412, "PUT", "/missing", "x", "If-Match: *")
	f.want(412, "MOVE", "/a", "", "Destination: /b", "Overwrite: F")
	f.want(412, "MOVE", "/a", "", "Destination: /b", "If: <http://h/a> (["+a+"]) <http://h/b> (["+a+"])")
	f.want(204, "MOVE", "/a", "", "Destination: /b", "If: <http://h/b> (["+a+"]) (["+b+"] Not <DAV:no-lock>)")
}

func TestNames(t *testing.T) {
	f := newFixture(t, davserver.Options{Prefix: "/dav/"})
	f.want(201, "MKCOL", "/dav/d/", "")
	f.want(201, "PUT", "/dav/d/a%20b", "x")
	f.contains(f.want(207, "PROPFIND", "/dav", "", "Depth: infinity"), "<D:href>/dav/d/a%20b</D:href>")
	f.want(405, "MKCOL", "/dav/d", "")
	f.want(405, "PUT", "/dav/d", "x")
	f.want(409, "PUT", "/dav/no/parent", "x")
	f.want(409, "MKCOL", "/dav/d/a%20b/below", "")
	f.want(404, "PROPFIND", "/dav/d/a%20b/below", "")
	f.want(404, "PUT", "/dav/../outside", "x")
	f.want(414, "PUT", "/dav/"+strings.Repeat("n", 256), "x")
	f.want(403, "MOVE", "/dav/d", "", "Destination: /dav/d/inside")
	f.want(403, "DELETE", "/dav/", "")
}

func TestDeadPropertiesFollowTheResource(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	const colour = `<colour xmlns="urn:test"/>`
	f.want(201, "MKCOL", "/d", "")
	f.want(201, "PUT", "/d/f", "1")
	f.want(207, "PROPPATCH", "/d/f", setColour)
	f.want(204, "PUT", "/d/f", "2")
	f.want(201, "MOVE", "/d", "", "Destination: /moved")
	f.want(201, "COPY", "/moved", "", "Destination: /copied")
	f.contains(f.propfind("/moved/f", colour), ">red<")
	f.contains(f.propfind("/copied/f", colour), ">red<")

	f.want(201, "PUT", "/plain", "3")
	f.want(204, "MOVE", "/plain", "", "Destination: /moved/f")
	f.contains(f.propfind("/moved/f", colour), "404")
	f.want(204, "DELETE", "/copied/f", "")
	f.want(201, "PUT", "/copied/f", "4")
	f.contains(f.propfind("/copied/f", colour), "404")
}

func TestExclusiveLock(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	f.want(201, "MKCOL", "/d", "")
	f.lock(409, "/no/parent", "exclusive")
	token := f.lock(201, "/d/f", "exclusive", "Depth: 0")
	f.contains(f.propfind("/d/f", "<lockdiscovery/>"), strings.Trim(token, "<>"), "me &amp; you", "<D:exclusive/>")

	f.lock(423, "/d/f", "shared")
	f.lock(423, "/d", "exclusive")
	f.want(423, "PUT", "/d/f", "x")
	f.want(423, "PROPPATCH", "/d/f", setColour)
	f.want(423, "DELETE", "/d", "")
	f.want(423, "MOVE", "/d/f", "", "Destination: /g")
	f.want(201, "COPY", "/d/f", "", "Destination: /g")
	f.want(423, "MOVE", "/g", "", "Destination: /d/f")
	f.want(204, "MOVE", "/g", "", "Destination: /d/f", "If: </d/f> ("+token+")")
	f.want(204, "PUT", "/d/f", "x", "If: ("+token+")")

	f.want(201, "MOVE", "/d", "", "Destination: /e", "If: </d/f> ("+token+")")
	if locks := f.Locks(); len(locks) != 0 {
		t.Fatalf("locks after a MOVE: %+v", locks)
	}
	f.want(409, "UNLOCK", "/e/f", "", "Lock-Token: "+token)
}

func TestSharedLocksOfDepthInfinity(t *testing.T) {
	f := newFixture(t, davserver.Options{})
	f.want(201, "MKCOL", "/d", "")
	first, second := f.lock(200, "/d", "shared"), f.lock(200, "/d", "shared")
	f.want(423, "PUT", "/d/f", "x")
	f.want(201, "PUT", "/d/f", "x", "If: ("+first+")")
	f.want(204, "PUT", "/d/f", "x", "If: </d/> ("+second+")")
	f.lock(423, "/d/f", "exclusive")
	f.want(204, "UNLOCK", "/d", "", "Lock-Token: "+first)
	if n := f.ExpireLocks("d"); n != 1 {
		t.Fatalf("expired %d locks", n)
	}
	f.want(204, "PUT", "/d/f", "x")
}

func TestLockTimesOutUnlessRefreshed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, davserver.Options{MaxLockTimeout: time.Minute})
		token := f.lock(201, "/f", "exclusive", "Timeout: Second-10")
		time.Sleep(9 * time.Second)
		f.contains(f.want(200, "LOCK", "/f", "", "If: ("+token+")", "Timeout: Infinite"), "Second-60")
		time.Sleep(59 * time.Second)
		f.want(423, "PUT", "/f", "x")
		time.Sleep(time.Second)
		f.want(412, "LOCK", "/f", "", "If: ("+token+")")
		f.want(204, "PUT", "/f", "x")
	})
}

func TestQuota(t *testing.T) {
	f := newFixture(t, davserver.Options{Quota: 100})
	wantUsage := func(path string, used, available int) {
		t.Helper()
		f.contains(f.propfind(path, "<quota-used-bytes/>"), fmt.Sprintf(">%d<", used))
		f.contains(f.propfind(path, "<quota-available-bytes/>"), fmt.Sprintf(">%d<", available))
	}
	f.SetQuota("small", 10)
	f.want(201, "MKCOL", "/small", "")
	f.want(201, "PUT", "/small/f", "0123456789")
	f.want(201, "PUT", "/g", "abc")
	wantUsage("/", 13, 87)
	wantUsage("/small", 10, 0)

	for _, refused := range []*httptest.ResponseRecorder{
		f.want(507, "PUT", "/small/f", "0123456789+"),
		f.want(507, "MKCOL", "/small/d", ""),
		f.want(507, "MOVE", "/g", "", "Destination: /small/g"),
		f.want(507, "COPY", "/g", "", "Destination: /small/g"),
		f.want(507, "LOCK", "/small/g", lockBody("exclusive")),
		f.want(207, "PROPPATCH", "/small/f", setColour),
		f.send("PUT", "/unsized", iotest.OneByteReader(strings.NewReader(strings.Repeat("x", 88)))),
	} {
		f.contains(refused, "quota-not-exceeded")
	}

	f.want(204, "PUT", "/small/f", "same size!")
	f.want(201, "MOVE", "/small/f", "", "Destination: /small/renamed")
	f.want(201, "COPY", "/small", "", "Destination: /copy")
	f.want(204, "MOVE", "/g", "", "Destination: /small/renamed")
	wantUsage("/small", 3, 7)
	f.want(204, "DELETE", "/small", "")
	wantUsage("/", 10, 90)
	f.SetQuota("", davserver.NoQuota)
	f.want(201, "PUT", "/large", strings.Repeat("x", 200))
}
