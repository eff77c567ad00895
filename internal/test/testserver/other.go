package testserver

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// This file is the second client of a test. Its methods fail the test on error.

// OtherOwner is the owner of the locks that [Server.Lock] takes.
const OtherOwner = "somebody-else"

// Do is [Client.Do]; it accepts any status.
func (s *Server) Do(t testing.TB, method, path, body string, headers ...string) Response {
	t.Helper()
	resp, err := s.Client.Do(method, path, body, headers...)
	testenv.Check(t, err)
	return resp
}

// Must is [Server.Do] for a request that has to succeed.
func (s *Server) Must(t testing.TB, method, path, body string, headers ...string) Response {
	t.Helper()
	resp := s.Do(t, method, path, body, headers...)
	if !resp.OK() {
		t.Fatalf("%s %q: status %d: %s", method, path, resp.Status, resp.Body)
	}
	return resp
}

// Get returns a file's content.
func (s *Server) Get(t testing.TB, path string) string {
	t.Helper()
	return s.Must(t, http.MethodGet, path, "").Body
}

// Exists reports whether there is a file or folder at path.
func (s *Server) Exists(t testing.TB, path string) bool {
	t.Helper()
	if s.Kind == Cyrus { // it answers a PROPFIND of any name with 207
		return strings.Contains(s.Do(t, "PROPFIND", path, "", "Depth: 0").Body, "resourcetype")
	}
	return s.Do(t, "PROPFIND", path, askType, "Depth: 0").Status != http.StatusNotFound
}

// Put stores a file, making the folders above it if need be.
func (s *Server) Put(t testing.TB, path, content string) {
	t.Helper()
	if i := strings.LastIndexByte(path, '/'); i > 0 {
		s.Mkdir(t, path[:i])
	}
	s.Must(t, http.MethodPut, path, content, "Content-Type: application/octet-stream")
}

// Mkdir makes a folder and those above it, unless they exist.
func (s *Server) Mkdir(t testing.TB, path string) {
	t.Helper()
	folder := ""
	for name := range strings.SplitSeq(strings.Trim(path, "/"), "/") {
		folder += name + "/"
		if !s.Exists(t, folder) {
			s.Must(t, "MKCOL", folder, "")
		}
	}
}

// Delete removes a file, or a folder if path ends in a slash.
func (s *Server) Delete(t testing.TB, path string) {
	t.Helper()
	s.Must(t, http.MethodDelete, path, "")
}

// Property returns the text of a property, and whether the resource has it.
func (s *Server) Property(t testing.TB, path, namespace, name string) (string, bool) {
	t.Helper()
	query := fmt.Sprintf(`<D:propfind xmlns:D="DAV:"><D:prop><%s xmlns="%s"/></D:prop></D:propfind>`, name, namespace)
	var answer struct {
		Groups []struct {
			Status string `xml:"status"`
			Prop   struct {
				All []struct {
					XMLName xml.Name
					Value   string `xml:",chardata"`
				} `xml:",any"`
			} `xml:"prop"`
		} `xml:"response>propstat"`
	}
	testenv.Check(t, xml.Unmarshal([]byte(s.Must(t, "PROPFIND", path, query, "Depth: 0").Body), &answer))
	for _, group := range answer.Groups {
		for _, property := range group.Prop.All { // some servers send more than was asked for
			// OpenCloud says 425 of a file that it is still scanning.
			if (strings.Contains(group.Status, " 200") || strings.Contains(group.Status, " 425")) && property.XMLName == (xml.Name{Space: namespace, Local: name}) {
				return property.Value, true
			}
		}
	}
	return "", false
}

func (s *Server) tryLock(t testing.TB, path string) (resp Response, unlock func()) {
	t.Helper()
	const body = `<D:lockinfo xmlns:D="DAV:"><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype>` +
		`<D:owner>` + OtherOwner + `</D:owner></D:lockinfo>`
	resp = s.Do(t, "LOCK", path, body, "Depth: 0", "Timeout: Second-600")
	if !resp.OK() && resp.Status != http.StatusLocked {
		t.Fatalf("LOCK %q: status %d: %s", path, resp.Status, resp.Body)
	}
	return resp, func() {
		t.Helper()
		s.Must(t, "UNLOCK", path, "", "Lock-Token: <"+strings.Trim(resp.Header.Get("Lock-Token"), "<>")+">")
	}
}

// Lock takes an exclusive lock as [OtherOwner], waiting for any present one to end.
func (s *Server) Lock(t testing.TB, path string) (unlock func()) {
	t.Helper()
	testenv.Eventually(t, "a second client can lock "+path, func() bool {
		var resp Response
		resp, unlock = s.tryLock(t, path)
		return resp.OK()
	})
	return unlock
}

// Locked reports whether anyone holds a lock on path, which need not exist.
// As few servers can list locks, it finds out by briefly taking one.
func (s *Server) Locked(t testing.TB, path string) bool {
	t.Helper()
	existed := s.Exists(t, path)
	resp, unlock := s.tryLock(t, path)
	if resp.OK() {
		unlock()
		if !existed {
			s.Do(t, http.MethodDelete, path, "") // most servers leave an empty file
		}
	}
	return !resp.OK()
}

// LocksLeft returns the locked paths among all files and the given names, which
// need not exist. It is empty on a server without locks.
func (s *Server) LocksLeft(t testing.TB, names ...string) []string {
	t.Helper()
	var locked []string
	if s.Embedded != nil {
		for _, lock := range s.Embedded.Locks() {
			locked = append(locked, lock.Path)
		}
		return locked
	}
	if !s.Traits.Locks {
		return nil
	}
	for _, path := range append(s.listed(t, ""), names...) {
		if !strings.HasSuffix(path, "/") && !slices.Contains(locked, path) && s.Locked(t, path) {
			locked = append(locked, path)
		}
	}
	return locked
}

// WaitUnlocked waits until [Server.LocksLeft] is empty, as davfs unlocks
// shortly after a close rather than during it.
func (s *Server) WaitUnlocked(t testing.TB, names ...string) {
	t.Helper()
	testenv.Check(t, testenv.Poll(func() error {
		if locked := s.LocksLeft(t, names...); len(locked) > 0 {
			return fmt.Errorf("still locked on the server: %q", locked)
		}
		return nil
	}))
}
