package davclient_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestTrueRefusalOutweighsALookThatLags(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	var deniedUntil atomic.Int64
	p := connect(t, srv.Behind(t, intercept("PROPFIND", func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.HasSuffix(r.URL.Path, "/f") || time.Now().UnixNano() > deniedUntil.Load() {
			return false
		}
		http.NotFound(w, r)
		return true
	})), davclient.Options{}).prove()
	equal(t, "verdict", p.verdict(refusesNewFile), davclient.Proved)

	srv.Put(t, "f", "theirs")
	deniedUntil.Store(time.Now().Add(1500 * time.Millisecond).UnixNano())
	err := p.Put(t.Context(), "f", upload("ours"), absent())
	equal(t, "content", srv.Get(t, "f"), "theirs")
	wantErr(t, err, davclient.ErrPrecondition)
}

func TestAnyAnswerToAFalseConditionLetsTheSaveGoOn(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusNotModified, http.StatusForbidden, http.StatusInternalServerError} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			srv := embedded(t)
			srv.Put(t, "f", "old")
			p := connect(t, srv.Behind(t, intercept(http.MethodPut, func(w http.ResponseWriter, r *http.Request) bool {
				if r.Header.Get("If-None-Match") == "" {
					return false
				}
				w.WriteHeader(status)
				return true
			})), davclient.Options{Timeout: shortTimeout})
			check(t, p.Put(t.Context(), "f", upload("newer"), matching(p.stat("f"))))
			equal(t, "content", srv.Get(t, "f"), "newer")
		})
	}
	t.Run("stored beside", func(t *testing.T) {
		srv := quirks.Named("PutStoresBeside", "IgnoresIfNoneMatch").Start(t)
		p := connect(t, srv, davclient.Options{})
		check(t, p.Put(t.Context(), "f", upload("newer"), matching(p.create("f", "old"))))
		equal(t, "content", srv.Get(t, "f"), "newer")
	})
}

func TestSavingTheSameContentShowsNothingOfOverwriting(t *testing.T) {
	t.Parallel()
	srv := quirks.Named("PutStoresBeside").Start(t)
	p := connect(t, srv, davclient.Options{})
	for i := range 8 {
		p.create(fmt.Sprint(i), "old")
	}
	if got := p.names(""); got != "0 1 2 3 4 5 6 7" {
		t.Errorf("the folder holds %s", got)
	}
	check(t, p.Put(t.Context(), "0", upload("newer"), matching(p.stat("0"))))
	equal(t, "content", srv.Get(t, "0"), "newer")
}

func TestRenameThatLeavesItsTargetIsNoSuccess(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	srv.Put(t, "é", "old")
	srv.Put(t, "tmp", "much newer")
	p := connect(t, srv.Behind(t, intercept("MOVE", func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Set("Destination", strings.ReplaceAll(r.Header.Get("Destination"), "%C3%A9", "%C3%83%C2%A9"))
		r.Header.Del("If")
		return false
	})), davclient.Options{})
	err := p.Move(t.Context(), davclient.Transfer{From: "tmp", To: "é", Source: matching(p.stat("tmp")), Target: matching(p.stat("é"))})
	if got := srv.Get(t, "é"); err == nil && got != "much newer" {
		t.Fatalf("the rename succeeded, and the target holds %q", got)
	}
}

func TestOneStaleListingConvictsNoCharacter(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	srv.Mkdir(t, "d")
	var stale atomic.Pointer[httptest.ResponseRecorder]
	var listings atomic.Int32
	p := connect(t, srv.Behind(t, func(next http.Handler) http.Handler {
		return intercept("PROPFIND", func(w http.ResponseWriter, r *http.Request) bool {
			if r.Header.Get("Depth") != "1" || !strings.HasSuffix(r.URL.Path, "/d/") || listings.Add(1) > 2 {
				return false
			}
			if stale.Load() == nil {
				stale.Store(httptest.NewRecorder())
				next.ServeHTTP(stale.Load(), r)
			}
			w.Header().Set("Content-Type", "application/xml")
			w.WriteHeader(http.StatusMultiStatus)
			_, _ = w.Write(stale.Load().Body.Bytes())
			return true
		})(next)
	}), davclient.Options{})
	p.names("d")
	if err := p.Put(t.Context(), "d/a b", upload("ours"), absent()); err != nil {
		t.Errorf("%v; still on the server: %v", err, srv.Exists(t, "d/a b"))
	}
	check(t, p.CheckName("other name"))
}

func TestOneRefusedPropertyHidesNoOthers(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	link := davclient.PropertyUpdate{Set: map[davclient.Property]string{davclient.MetaProperty(): "v=1"}}
	other := connect(t, srv, davclient.Options{})
	other.create("link", "target")
	other.create("readonly", "x")
	check(t, other.SetProperties(t.Context(), "link", false, link, nil))

	front := srv.Behind(t, intercept("PROPPATCH", func(w http.ResponseWriter, r *http.Request) bool {
		w.WriteHeader(http.StatusMultiStatus)
		_, _ = fmt.Fprintf(w, `<multistatus xmlns="DAV:"><response><href>%s</href><propstat><prop><meta xmlns="%s"/></prop>`+
			`<status>HTTP/1.1 403 Forbidden</status></propstat></response></multistatus>`, r.URL.Path, davclient.Namespace)
		return true
	}))
	opts := davclient.Options{Memory: t.TempDir() + "/server.json"}
	p := connect(t, front, opts)
	equal(t, "property before", p.stat("link").Meta, "v=1")
	if p.SetProperties(t.Context(), "readonly", false, link, nil) == nil {
		t.Fatal("the refusal is not reported")
	}
	equal(t, "property in the next mount", connect(t, front, opts).stat("link").Meta, "v=1")
}

func TestLeftOverPropertiesProveNothingOfRenames(t *testing.T) {
	t.Parallel()
	srv := quirks.StartNextcloud(t, quirks.NextcloudOptions{}).Server
	link := davclient.PropertyUpdate{Set: map[davclient.Property]string{davclient.MetaProperty(): "v=1"}}
	rename := func(p peer, from, to string) {
		check(t, p.Move(t.Context(), davclient.Transfer{From: from, To: to, Dir: true, Target: absent()}))
	}
	first := connect(t, srv, davclient.Options{})
	check(t, first.Mkcol(t.Context(), "d", nil))
	first.create("d/link", "target")
	check(t, first.SetProperties(t.Context(), "d/link", false, link, nil))
	rename(first, "d", "e")

	second := connect(t, srv, davclient.Options{})
	rename(second, "e", "d")
	rename(second, "d", "f")
	equal(t, "property", second.stat("f/link").Meta, "v=1")
}

func TestEditDuringAFoldersRenameIsNotHidden(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	srv.Mkdir(t, "d")
	srv.Put(t, "d/large", noise(2<<20))
	srv.Put(t, "d/f", "old")
	long := time.Now().Add(-time.Hour)
	check(t, os.Chtimes(srv.Local("d/f"), long, long))
	p := connect(t, srv.Behind(t, intercept("MOVE", func(http.ResponseWriter, *http.Request) bool {
		srv.Put(t, "d/f", "new")
		return false
	})), davclient.Options{})
	old := p.stat("d/f")
	check(t, p.Move(t.Context(), davclient.Transfer{From: "d", To: "e", Dir: true, Target: absent()}))
	err := p.Put(t.Context(), "e/f", upload("old and ours"), matching(old))
	equal(t, "content", srv.Get(t, "e/f"), "new")
	wantErr(t, err, davclient.ErrPrecondition)
}

func TestOnlyTheServersOwnStrayCopyIsRemoved(t *testing.T) {
	t.Parallel()
	srv := quirks.Named("PutStoresBeside").Start(t)
	p := connect(t, srv, davclient.Options{})
	old := p.create("f", "old")
	p.create("f-backup", "newer")
	check(t, p.Put(t.Context(), "f", upload("newer"), matching(old)))
	equal(t, "folder", p.names(""), "f f-backup")
}
