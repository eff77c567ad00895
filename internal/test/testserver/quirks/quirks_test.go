package quirks_test

import (
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestEverySwitchIsDrawnAndReplayedByName(t *testing.T) {
	drawn := map[string]bool{}
	for seed := range uint64(200) {
		q := quirks.Draw(rand.New(rand.NewPCG(seed, 0)))
		if again, err := quirks.Parse(q.Name); err != nil || again.Name != q.Name || again.Limits != q.Limits {
			t.Fatalf("%s is replayed as %s: %v", q.Name, again.Name, err)
		}
		for name := range strings.SplitSeq(q.Name, "+") {
			drawn[name] = true
		}
	}
	if len(drawn) != len(quirks.All()) {
		t.Errorf("%d names were drawn, of %d switches", len(drawn), len(quirks.All()))
	}
}

func TestWrongCombinationsAreRefused(t *testing.T) {
	for name, want := range map[string]string{"Gzip+Zip": "no such switch: Zip", "NoETags+WeakETags": "NoETags cannot be combined with WeakETags"} {
		if _, err := quirks.Parse(name); err == nil || err.Error() != want {
			t.Errorf("%s: got error %v, want %s", name, err, want)
		}
	}
}

// A client that copes with these switches behaves as it does without them, so only a bare request shows that they work.
func TestSwitchesMisbehave(t *testing.T) {
	const update = `<propertyupdate xmlns="DAV:">`
	const set, remove = `<set><prop><p xmlns="urn:t">v</p></prop></set>`, `<remove><prop><p xmlns="urn:t"/></prop></remove>`
	const dropped = 0
	for name, c := range map[string]struct {
		method, body, header string
		status               int
	}{
		"IfMatchOnlyOnPut":      {http.MethodDelete, "", `If-Match: "old"`, http.StatusNoContent},
		"IgnoresIfNoneMatch":    {http.MethodPut, "x", "If-None-Match: *", http.StatusNoContent},
		"IgnoresTagsInIf":       {http.MethodPut, "x", `If: </f> (["old"])`, http.StatusNoContent},
		"IgnoresOverwriteF":     {"MOVE", "", "Overwrite: F", http.StatusNoContent},
		"IgnoresContentRange":   {http.MethodPut, "x", "Content-Range: bytes 1-1/2", http.StatusNoContent},
		"BareIfMatchIsBad":      {http.MethodPut, "x", "If-Match: old", http.StatusBadRequest},
		"IfNoneMatchNotAllowed": {http.MethodPut, "x", "If-None-Match: *", http.StatusMethodNotAllowed},
		"CrashesOnRemoveAlone":  {"PROPPATCH", update + remove + "</propertyupdate>", "Depth: 0", dropped},
		"CrashesOnTwoSets":      {"PROPPATCH", update + set + set + "</propertyupdate>", "Depth: 0", dropped},
	} {
		t.Run(name, func(t *testing.T) {
			status := func(q quirks.Quirk) int {
				srv := q.Start(t)
				srv.Put(t, "f", "content")
				srv.Put(t, "g", "content")
				req, err := http.NewRequest(c.method, srv.URL+"f", strings.NewReader(c.body))
				if err != nil {
					t.Fatal(err)
				}
				header, value, _ := strings.Cut(c.header, ": ")
				req.Header.Set(header, value)
				req.Header.Set("Destination", "/g")
				resp, err := http.DefaultClient.Do(req)
				if err != nil {
					return dropped
				}
				defer resp.Body.Close()
				return resp.StatusCode
			}
			if with, without := status(quirks.Named(name)), status(quirks.Named()); with != c.status || without == c.status {
				t.Errorf("status %d with the switch and %d without, want %d only with it", with, without, c.status)
			}
		})
	}
}
