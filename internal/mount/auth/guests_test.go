package auth

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
)

// watched runs a server that notes each request as its method and the scheme of its credentials.
func watched(t *testing.T, handler http.HandlerFunc) (url string, seen func() string) {
	var mu sync.Mutex
	var lines []string
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		mu.Lock()
		lines = append(lines, r.Method+" "+cmp.Or(scheme, "guest"))
		mu.Unlock()
		handler(w, r)
	})
	return s.URL, func() string {
		mu.Lock()
		defer mu.Unlock()
		return strings.Join(lines, ", ")
	}
}

// withGuests answers status to a request without credentials, and leaves the rest to members.
func withGuests(status int, members http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "" {
			w.WriteHeader(status)
			return
		}
		members(w, r)
	}
}

func takesBasic(w http.ResponseWriter, r *http.Request) { hasLogin(w, r) }

func TestPasswordIsUsedWhereGuestsAreAnswered(t *testing.T) {
	for _, status := range []int{207, 403, 404} {
		url, seen := watched(t, withGuests(status, func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); hasLogin(w, r) && string(body) != "<x/>" {
				w.WriteHeader(http.StatusBadRequest)
			}
		}))
		c := connect(t, load(t, url, "username=ada"))
		c.expectStatus(200, "PROPFIND", "", []byte("<x/>"))
		c.expectStatus(200, "PUT", "file", []byte("<x/>"))
		equal(t, "requests", seen(), "PROPFIND guest, PROPFIND Basic, PUT Basic")
		equal(t, "log", c.log.String(), "")
	}
}

func TestWrongPasswordIsNotHiddenByTheViewForGuests(t *testing.T) {
	url, seen := watched(t, withGuests(207, takesBasic))
	c := connect(t, load(t, url, "username=bob"))
	c.expectStatus(401, "PROPFIND", "", nil)
	c.expectStatus(401, "PROPFIND", "", nil)
	equal(t, "requests", seen(), "PROPFIND guest, PROPFIND Basic")
	equal(t, "scheme", c.Scheme(), "Basic")
}

func TestUnaskedBasicThatIsRefusedIsWithdrawn(t *testing.T) {
	for _, status := range []int{400, 401, 403, 500, 501} {
		url, seen := watched(t, withGuests(207, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			w.WriteHeader(status)
		}))
		c := connect(t, load(t, url, "username=ada"))
		c.expectStatus(207, "PROPFIND", "", nil)
		c.expectStatus(207, "PROPFIND", "", nil)
		equal(t, fmt.Sprint("requests with ", status), seen(), "PROPFIND guest, PROPFIND Basic, PROPFIND guest, PROPFIND guest")
		equal(t, "warnings", strings.Count(c.log.String(), "as a guest"), 1)
	}
}

func TestBusyServerIsOfferedThePasswordAgain(t *testing.T) {
	var busy sync.Once
	url, _ := watched(t, withGuests(207, func(w http.ResponseWriter, _ *http.Request) {
		busy.Do(func() { w.WriteHeader(http.StatusServiceUnavailable) })
	}))
	c := connect(t, load(t, url, "username=ada"))
	c.expectStatus(503, "PROPFIND", "", nil)
	c.expectStatus(200, "PROPFIND", "", nil)
}

func TestDigestServerWithOpenOptionsNeverSeesBasic(t *testing.T) {
	d := &digestServer{algorithm: "MD5"}
	url, seen := watched(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodOptions {
			d.ServeHTTP(w, r)
		}
	})
	c := connect(t, load(t, url, "username=ada"))
	c.expectStatus(200, "OPTIONS", "", nil)
	c.expectStatus(200, "PROPFIND", "", nil)
	equal(t, "requests", seen(), "OPTIONS guest, PROPFIND guest, PROPFIND Digest")
}

func TestDigestServerThatAnswersGuests(t *testing.T) {
	d := &digestServer{algorithm: "MD5"}
	url, seen := watched(t, withGuests(207, d.ServeHTTP))
	connect(t, load(t, url, "username=ada")).expectStatus(200, "PROPFIND", "", nil)
	equal(t, "requests", seen(), "PROPFIND guest, PROPFIND Basic, PROPFIND Digest")

	// This one takes no notice of credentials until something is written.
	url, _ = watched(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			d.ServeHTTP(w, r)
		}
	})
	c := connect(t, load(t, url, "username=ada"))
	c.expectStatus(200, "PROPFIND", "", nil)
	equal(t, "bytes sent while learning the scheme", putLarge(c), 8<<20)
}

func TestBasicIsNotSentUnaskedOverAPlainNetwork(t *testing.T) {
	// The test's server stands in for the other machine by being its proxy.
	proxy, seen := watched(t, withGuests(207, takesBasic))
	c := connect(t, load(t, "http://dav.example", "username=ada,proxy="+proxy))
	c.expectStatus(207, "PROPFIND", "", nil)
	c.expectStatus(207, "PROPFIND", "", nil)
	equal(t, "requests", seen(), "PROPFIND guest, PROPFIND guest")
	equal(t, "warnings", strings.Count(c.log.String(), "send_basic"), 1)
}

func TestChangeByAGuestIsNotRepeated(t *testing.T) {
	url, seen := watched(t, withGuests(201, takesBasic))
	connect(t, load(t, url, "username=ada")).expectStatus(201, "MKCOL", "folder", nil)
	equal(t, "requests", seen(), "MKCOL guest")
}
