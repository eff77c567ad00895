package testserver

import (
	"crypto/rand"
	"net/http"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Account is the way into a server that somebody else runs.
type Account struct{ URL, User, Password, CAFile string }

// Enter returns the account's own top folder as a server, whose Traits are not known.
func (a Account) Enter(t testing.TB) *Server {
	t.Helper()
	s := &Server{Kind: Given, URL: strings.TrimSuffix(a.URL, "/") + "/", User: a.User, Password: a.Password, CAFile: a.CAFile}
	var err error
	s.Client, err = newClient(s)
	testenv.Check(t, err)
	return s
}

// Scratch returns a new folder in the account as a server, and removes it when the test ends.
func (a Account) Scratch(t testing.TB) *Server {
	t.Helper()
	top, folder := a.Enter(t), "davfs-test-"+rand.Text()[:10]+"/"
	top.Must(t, "MKCOL", folder, "")
	t.Cleanup(func() {
		if resp := top.Do(t, http.MethodDelete, folder, "", skipTrash); !resp.OK() {
			t.Logf("%s is left on the server: status %d", folder, resp.Status)
		}
	})
	a.URL = top.Client.URL(folder)
	s := a.Enter(t)
	s.Traits = s.tryTraits(t)
	return s
}

const skipTrash = "X-NC-Skip-Trashbin: true"

// tryTraits finds out on a file of its own what the server can do.
func (s *Server) tryTraits(t testing.TB) (traits Traits) {
	t.Helper()
	const file, space = ".cafe\u0301", "urn:x-davfs-test:"
	s.Put(t, file, "x")
	defer s.Must(t, http.MethodDelete, file, "", skipTrash)
	names, err := s.Client.List("")
	testenv.Check(t, err)
	traits.HidesDotfiles = len(names) == 0
	traits.ComposesNames = s.Exists(t, ".caf\u00e9")

	s.Do(t, "PROPPATCH", file, `<D:propertyupdate xmlns:D="DAV:"><D:set><D:prop><kept xmlns="`+space+`">yes</kept></D:prop></D:set></D:propertyupdate>`)
	_, traits.Properties = s.Property(t, file, space, "kept")

	granted := func(scope string) (count int) {
		for range 2 {
			resp := s.Do(t, "LOCK", file, `<D:lockinfo xmlns:D="DAV:"><D:lockscope><D:`+scope+`/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockinfo>`,
				"Depth: 0", "Timeout: Second-60")
			if resp.OK() {
				count++
				defer s.Do(t, "UNLOCK", file, "", "Lock-Token: <"+strings.Trim(resp.Header.Get("Lock-Token"), "<>")+">")
			}
		}
		return count
	}
	traits.Locks = granted("exclusive") == 1
	traits.SharedLocks = traits.Locks && granted("shared") == 2

	if resp := s.Do(t, http.MethodPut, `a\b`, "x"); resp.OK() {
		s.Do(t, http.MethodDelete, `a\b`, "", skipTrash)
	} else {
		traits.BadInNames = `\`
	}
	return traits
}
