package davclient_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestAbsenceCountsOnlyWhileTheRootAnswers(t *testing.T) {
	t.Parallel()
	rootGets := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/" {
				w.WriteHeader(status)
			} else {
				http.NotFound(w, r)
			}
		}
	}
	for name, instead := range map[string]http.HandlerFunc{
		"a default site forbids its root":    rootGets(http.StatusForbidden),
		"a default site has no PROPFIND":     rootGets(http.StatusMethodNotAllowed),
		"the storage is gone, says each 207": notFoundIn207,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var gone atomic.Bool
			p := behind(t, davclient.Options{Timeout: time.Second}, func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if gone.Load() {
						instead(w, r)
					} else {
						next.ServeHTTP(w, r)
					}
				})
			})
			gone.Store(true)
			_, err := p.Stat(t.Context(), "f")
			wantErr(t, err, davclient.ErrUnreachable)
			_, _, err = p.List(t.Context(), "d")
			wantErr(t, err, davclient.ErrUnreachable)
		})
	}
}

func notFoundIn207(w http.ResponseWriter, r *http.Request) {
	w.WriteHeader(http.StatusMultiStatus)
	_, _ = fmt.Fprintf(w, `<multistatus xmlns="DAV:"><response><href>%s</href><status>HTTP/1.1 404 Not Found</status></response></multistatus>`, r.URL.EscapedPath())
}

func TestUploadThatIsStoredUnderACleanedNameOverwritesNothing(t *testing.T) {
	t.Parallel()
	cleans := intercept(http.MethodPut, func(_ http.ResponseWriter, r *http.Request) bool {
		r.URL.Path, r.URL.RawPath = strings.NewReplacer(":", "_", "*", "").Replace(r.URL.Path), ""
		r.RequestURI = r.URL.RequestURI()
		r.Header.Del("If-None-Match")
		return false
	})
	for name, neighbour := range map[string]string{"10:30": "10_30", "a*": "a"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := embedded(t)
			srv.Put(t, neighbour, "precious")
			p := connect(t, srv.Behind(t, cleans), davclient.Options{})
			err := p.Put(t.Context(), name, upload("ours"), absent())
			equal(t, "content", srv.Get(t, neighbour), "precious")
			wantErr(t, err, davclient.ErrBadName)
			equal(t, "folder", p.names(""), neighbour)
		})
	}
	t.Run("a name that it keeps", func(t *testing.T) {
		t.Parallel()
		srv := embedded(t)
		srv.Put(t, "a_b", "precious")
		p := connect(t, srv.Behind(t, cleans), davclient.Options{})
		p.create("a b", "ours")
		equal(t, "folder", p.names(""), "a b a_b")
	})
}

func TestFailedSaveRemovesNoDatedBackup(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	backup := fmt.Sprint("f-", time.Now().Unix())
	srv.Put(t, "f", "old")
	srv.Put(t, backup, "old")
	p := connect(t, srv.Behind(t, intercept(http.MethodPut, func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusInternalServerError)
		return true
	})), davclient.Options{})
	if p.Put(t.Context(), "f", upload("old and more"), matching(p.stat("f"))) == nil {
		t.Error("the save succeeded")
	}
	equal(t, "folder", p.names(""), "f "+backup)
}

func TestPartsAreNotJoinedOverASaveThatCameBetweenTwoTries(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	var failed atomic.Bool
	p := connect(t, cloud.Behind(t, intercept("MOVE", func(w http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("If")
		if failed.Swap(true) {
			return false
		}
		cloud.Put(t, "big", "theirs")
		w.WriteHeader(http.StatusBadGateway)
		return true
	})), davclient.Options{})
	err := p.Put(t.Context(), "big", upload(threeParts()), matching(p.create("big", "old")))
	equal(t, "content", cloud.Get(t, "big"), "theirs")
	wantErr(t, err, davclient.ErrPrecondition)
}

func TestDownloadIsNotRedirectedToAnotherFileInTheMount(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	srv.Mkdir(t, "me")
	srv.Mkdir(t, "me/d")
	longAgo := time.Now().Add(-time.Hour)
	for path, content := range map[string]string{"me/a": "mine", "me/b": "mine", "me/d/a": "else"} {
		srv.Put(t, path, content)
		check(t, os.Chtimes(srv.Local(path), longAgo, longAgo))
	}
	front := srv.Behind(t, intercept(http.MethodGet, func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/me/d/a" {
			return false
		}
		http.Redirect(w, r, "/me/d/a?"+r.URL.RawQuery, http.StatusFound)
		return true
	}))
	p := connect(t, front.At(front.URL+"me/"), davclient.Options{})
	for _, name := range []string{"a", "b"} {
		content, err := p.get(name, p.stat(name), 0, 4)
		equal(t, "content", content, "")
		wantErr(t, err, davclient.ErrNotDAV)
	}
}

// inProcess answers for any host, with no connection.
type inProcess http.HandlerFunc

func (serve inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	reply := httptest.NewRecorder()
	serve(reply, r)
	return reply.Result(), nil
}

func TestUploadIsNotRedirectedToAnotherPathOnTheServersOwnHTTPS(t *testing.T) {
	t.Parallel()
	var misled atomic.Int32
	server := inProcess(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Scheme == "https":
			misled.Add(1)
			_, _ = io.Copy(io.Discard, r.Body)
		case r.Method == http.MethodPut:
			http.Redirect(w, r, "https://127.0.0.1/share/f?error=403", http.StatusTemporaryRedirect)
		case r.Method == "PROPFIND":
			w.WriteHeader(http.StatusMultiStatus)
			_, _ = io.WriteString(w, `<multistatus xmlns="DAV:"><response><href>/share/me/</href><propstat><prop>`+
				`<resourcetype><collection/></resourcetype></prop><status>HTTP/1.1 200 OK</status></propstat></response></multistatus>`)
		}
	})
	base := url.URL{Scheme: "http", Host: "127.0.0.1", Path: "/share/me/"}
	p := connect(t, &testserver.Server{URL: base.String()}, davclient.Options{Transport: server})
	err := p.Put(t.Context(), "f", upload("ours"), davclient.Condition{})
	equal(t, "uploads above the mount", misled.Load(), 0)
	wantErr(t, err, davclient.ErrNotDAV)
}

func TestOutputOfAScriptIsNotTakenForItsSource(t *testing.T) {
	t.Parallel()
	const source = `<!--#include virtual="part" -->`
	srv := testserver.Start(t, testserver.Apache, testserver.Options{Directives: `
LoadModule include_module modules/mod_include.so
<Files page>
Options +Includes
SetOutputFilter INCLUDES
</Files>`})
	srv.Put(t, "part", strings.Repeat("included ", 20))
	srv.Put(t, "page", source)
	p := connect(t, srv, davclient.Options{})
	_, err := p.get("page", p.stat("page"), 0, int64(len(source)))
	equal(t, "length", p.stat("page").Size, int64(len(source)))
	if err == nil || !strings.Contains(err.Error(), "wrong_lengths") {
		t.Errorf("got error %v", err)
	}
}

func TestOwnSaveProvesThatListedLengthsAreTooLong(t *testing.T) {
	t.Parallel()
	srv := quirks.Named("ListsLengthTooLong").Start(t)
	srv.Put(t, "theirs", "content")
	p := connect(t, srv, davclient.Options{})
	firstByte := func(path string) error {
		_, err := p.get(path, p.stat(path), 0, 1)
		return err
	}
	if err := firstByte("theirs"); err == nil || !strings.Contains(err.Error(), "shorter than listed") {
		t.Fatalf("got error %v", err)
	}
	p.create("ours", "saved")
	wantErr(t, firstByte("ours"), davclient.ErrChanged)
	wantErr(t, firstByte("theirs"), davclient.ErrChanged)
	equal(t, "content", p.read("theirs"), "content")
}

func TestProveFindsOutThatDotNamesAreHidden(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Nginx, testserver.Options{})
	p := connect(t, srv.Behind(t, intercept(http.MethodOptions, func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("DAV", "1") // so that nothing suggests nginx
		return true
	})), davclient.Options{})
	equal(t, "known before", p.Capabilities().HidesDotfiles, false)
	equal(t, "known after", p.prove().Capabilities().HidesDotfiles, true)
}

func TestListingOfTheFolderAboveDoesNotMakeAFolderEmpty(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/f", "precious")
	p := connect(t, srv.Behind(t, intercept("PROPFIND", func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Header.Get("Depth") == "1" {
			r.URL.Path, r.RequestURI = "/", "/"
		}
		return false
	})), davclient.Options{Timeout: time.Second})
	if p.Delete(t.Context(), "d", true, davclient.Condition{Empty: true}) == nil {
		t.Error("a folder with a file in it was removed as empty")
	}
	equal(t, "content", srv.Get(t, "d/f"), "precious")
}
