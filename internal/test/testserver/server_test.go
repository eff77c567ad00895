package testserver_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

// The other tests trust Traits and the second client, so both are held to what
// each server really does.
func TestServersMatchTheirTraits(t *testing.T) {
	variants := []testserver.Kind{testserver.ApacheDigest, testserver.ApacheTLS, testserver.Cyrus}
	for _, kind := range slices.Concat(testserver.Kinds(), testserver.FieldKinds(), variants) {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{})
			srv.Put(t, "a b/c+é.txt", "hello")
			srv.Put(t, ".dot", "x")
			if diff := srv.Tree(t).Diff(testserver.Tree{"a b/": "", "a b/c+é.txt": "hello", ".dot": "x"}); diff != "" {
				t.Error(diff)
			}
			if !srv.Exists(t, ".dot") || srv.Exists(t, "missing") {
				t.Error("Exists is wrong")
			}
			names, err := srv.Client.List("")
			if err != nil || slices.Contains(names, ".dot") == srv.Traits.HidesDotfiles {
				t.Errorf("listing %q, %v with traits %+v", names, err, srv.Traits)
			}

			srv.Do(t, "PROPPATCH", ".dot", `<propertyupdate xmlns="DAV:"><set><prop><p xmlns="urn:x">v</p></prop></set></propertyupdate>`)
			if value, _ := srv.Property(t, ".dot", "urn:x", "p"); (value == "v") != srv.Traits.Properties {
				t.Errorf("stored property %q with traits %+v", value, srv.Traits)
			}

			if srv.Traits.Locks {
				unlock := srv.Lock(t, "a b/c+é.txt")
				if locked := srv.LocksLeft(t, "missing"); !slices.Equal(locked, []string{"a b/c+é.txt"}) {
					t.Errorf("locks left: %q", locked)
				}
				unlock()
				srv.WaitUnlocked(t)
			}
			checkBadInNames(t, srv)
		})
	}
}

func checkBadInNames(t *testing.T, srv *testserver.Server) {
	t.Helper()
	for _, character := range `%?;#\` {
		name := "x" + string(character) + "41"
		srv.Do(t, http.MethodPut, name, "content", "Content-Type: text/plain")
		names, err := srv.Client.List("")
		if err != nil || slices.Contains(names, name) == strings.ContainsRune(srv.Traits.BadInNames, character) {
			t.Errorf("after storing %q, listing %q, %v with traits %+v", name, names, err, srv.Traits)
		}
	}
}

func TestRecorderCountsOnlyWhatPassesItsFront(t *testing.T) {
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Apache} {
		t.Run(string(kind), func(t *testing.T) {
			front, recorder := testserver.Start(t, kind, testserver.Options{}).Record(t)
			front.Put(t, "f", "hello")
			resp, err := http.Get(front.URL + "f")
			if err != nil {
				t.Fatal(err)
			}
			resp.Body.Close()
			if got, want := recorder.Requests().String(), "\nGET /f 200, 0 bytes in, 5 out"; got != want {
				t.Errorf("recorded %q, want %q", got, want)
			}
		})
	}
}
