package davclient_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestQuotaForms(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		used, available string
		want            davclient.Quota
	}{
		{"10", "20", davclient.Quota{Used: 10, Available: 20}},
		{"10", "0", davclient.Quota{Used: 10, Available: 0}},
		{"10", "-3", davclient.Quota{Used: 10, Available: -1}},
		{"0", "0", davclient.Quota{Used: -1, Available: -1}},
		{"", "", davclient.Quota{Used: -1, Available: -1}},
		{"", " 5 ", davclient.Quota{Used: -1, Available: 5}},
		{"1.5E+3", "2.5e10", davclient.Quota{Used: 1500, Available: 25e9}},
		{"1", "18446744073709551615", davclient.Quota{Used: 1, Available: -1}},
		{"NaN", "9223372036854775807", davclient.Quota{Used: -1, Available: -1}},
	} {
		p := dial(t, testserver.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusMultiStatus)
			fmt.Fprintf(w, `<multistatus xmlns="DAV:"><response><href>/</href><propstat><prop><resourcetype><collection/></resourcetype>`+
				`<quota-used-bytes>%s</quota-used-bytes><quota-available-bytes>%s</quota-available-bytes></prop></propstat></response></multistatus>`,
				c.used, c.available)
		}), "/"), davclient.Options{})
		got, err := p.Quota(t.Context(), "")
		check(t, err)
		equal(t, c.used+" and "+c.available, got, c.want)
	}
}

func TestRefusalsAreClassified(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		code int
		body string
		want error // nil for transient
	}{
		{507, `<error xmlns="DAV:"><quota-not-exceeded/></error>`, davclient.ErrQuota},
		{507, `<error xmlns="DAV:"><sufficient-disk-space/></error>`, davclient.ErrDiskFull},
		{507, "<html><p>Could not store /over quota</html>", davclient.ErrStorage},
		{500, "Your quota is exceeded", davclient.ErrQuota},
		{500, "Failed\x1b[2J on\n/over quota", nil},
		{207, `<multistatus xmlns="DAV:"><response><href>/a</href><status>HTTP/1.1 424</status></response><response><href>/b</href>` +
			`<status>HTTP/1.1 507</status><error><quota-not-exceeded/></error></response></multistatus>`, davclient.ErrQuota},
		{413, "", davclient.ErrTooLarge}, {414, "", davclient.ErrNameTooLong}, {415, "", davclient.ErrBadName},
		{401, "", davclient.ErrDenied}, {410, "", davclient.ErrNotFound}, {501, "", davclient.ErrUnsupported},
		{408, "", nil}, {425, "", nil}, {429, "", nil}, {504, "", nil},
	} {
		p := behind(t, davclient.Options{}, intercept(http.MethodPut, func(w http.ResponseWriter, _ *http.Request) bool {
			w.WriteHeader(c.code)
			fmt.Fprint(w, c.body)
			return true
		}))
		err := p.Put(t.Context(), "over quota", upload("x"), absent())
		if equal(t, fmt.Sprint("IsTransient of ", err), davclient.IsTransient(err), c.want == nil); c.want != nil {
			wantErr(t, err, c.want)
		}
		equal(t, "control characters in the text", strings.ContainsAny(err.Error(), "\n\x1b"), false)
	}
}

// rclone answers so when a member is removed as it lists the folder.
func TestListingThatTheServerGaveUpOnIsAskedForAgain(t *testing.T) {
	t.Parallel()
	var giveUp atomic.Bool
	p := behind(t, davclient.Options{}, intercept("PROPFIND", func(w http.ResponseWriter, _ *http.Request) bool {
		if !giveUp.Swap(false) {
			return false
		}
		w.WriteHeader(http.StatusMultiStatus)
		fmt.Fprint(w, `<multistatus xmlns="DAV:"><response><href>/</href><propstat><prop><resourcetype><collection/></resourcetype>`+
			`</prop></propstat></response></multistatus>Internal Server Error`)
		return true
	}))
	p.create("f", "content")
	giveUp.Store(true)
	equal(t, "names", p.names(""), "f")
	giveUp.Store(true)
	empty, err := p.Empty(t.Context(), "")
	check(t, err)
	equal(t, "empty", empty, false)
}

// sabre/dav and go-webdav answer 404 for the whole folder then.
func TestFolderIsNotTakenForMissingWhenAMemberIs(t *testing.T) {
	t.Parallel()
	var refusals atomic.Int32
	p := behind(t, davclient.Options{}, intercept("PROPFIND", func(w http.ResponseWriter, r *http.Request) bool {
		if r.Header.Get("Depth") != "1" || refusals.Add(-1) < 0 {
			return false
		}
		w.WriteHeader(http.StatusNotFound)
		return true
	}))
	check(t, p.Mkcol(t.Context(), "d", nil))
	p.create("d/f", "content")
	refusals.Store(2)
	equal(t, "names", p.names("d"), "f")
	_, _, err := p.List(t.Context(), "missing")
	wantErr(t, err, davclient.ErrNotFound)
	refusals.Store(100)
	if _, _, err = p.List(t.Context(), "d"); err == nil || errors.Is(err, davclient.ErrNotFound) {
		t.Errorf("a folder that exists but is never listed gave %v", err)
	}
}

func TestConnectExplainsWhatIsNotWebDAV(t *testing.T) {
	t.Parallel()
	for name, handler := range map[string]http.HandlerFunc{
		"web page":   func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html><body>Sign in</body></html>") },
		"web server": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusMethodNotAllowed) },
		"empty":      func(http.ResponseWriter, *http.Request) {},
	} {
		t.Run(name, func(t *testing.T) {
			wantErr(t, dial(t, testserver.Serve(t, handler, "/"), davclient.Options{}).Connect(t.Context()), davclient.ErrNotDAV)
		})
	}
}

func TestOnlyContentFollowsRedirectsToOtherHosts(t *testing.T) {
	t.Parallel()
	var others, uploads atomic.Int32
	storage := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch body, _ := io.ReadAll(r.Body); {
		case r.URL.RawQuery != "signature=a%2Fb":
			others.Add(1)
		case r.Method == http.MethodGet:
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader("content"))
		case r.Method == http.MethodPut && string(body) == "upload":
			uploads.Add(1)
		default:
			others.Add(1)
		}
	}))
	defer storage.Close()
	away := func(w http.ResponseWriter, r *http.Request) bool {
		status := http.StatusTemporaryRedirect
		if r.URL.Path == "/found" {
			status = http.StatusFound
		}
		http.Redirect(w, r, storage.URL+"/blob?signature=a%2Fb", status)
		return true
	}
	p := behind(t, davclient.Options{}, func(next http.Handler) http.Handler {
		return intercept(http.MethodGet, away)(intercept(http.MethodPut, away)(intercept(http.MethodDelete, away)(next)))
	})
	p.srv.Put(t, "f", "content")
	equal(t, "content", p.read("f"), "content")
	check(t, p.Put(t.Context(), "g", upload("upload"), absent()))
	equal(t, "uploads at the other host", uploads.Load(), 1)
	wantErr(t, p.Delete(t.Context(), "f", false, davclient.Condition{}), davclient.ErrNotDAV)
	err := p.Put(t.Context(), "found", upload("secret"), absent())
	wantErr(t, err, davclient.ErrNotDAV)
	equal(t, "the signature is in the error", strings.Contains(err.Error(), "signature"), false)
	equal(t, "other requests at the other host", others.Load(), 0)
}

func TestRedirectFromHTTPSToHTTPIsRefused(t *testing.T) {
	t.Parallel()
	var reached atomic.Bool
	plain := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Store(true) }))
	defer plain.Close()
	secure := httptest.NewTLSServer(http.RedirectHandler(plain.URL+"/dav/", http.StatusFound))
	defer secure.Close()
	err := dial(t, &testserver.Server{URL: secure.URL}, davclient.Options{Transport: secure.Client().Transport}).Connect(t.Context())
	if err == nil || !strings.Contains(err.Error(), "from https") || reached.Load() {
		t.Fatalf("got error %v; the plain server was reached: %v", err, reached.Load())
	}
	err = dial(t, &testserver.Server{URL: secure.URL}, davclient.Options{}).Connect(t.Context())
	if err == nil || davclient.IsTransient(err) {
		t.Fatalf("an untrusted certificate gave %v", err)
	}
}
