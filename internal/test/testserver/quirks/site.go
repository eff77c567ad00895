package quirks

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

const user, password = "alice", "secret"

// site is one running server: what its switches share.
type site struct {
	t        testing.TB
	quirk    Quirk
	dir      string
	embedded *davserver.Server

	// turn makes one step of a request for which the wrappers ask the storage several times.
	turn sync.Mutex

	mu     sync.Mutex           // guards the rest
	files  map[string]*fileInfo // by URL path
	lastID int
}

// fileInfo is what follows a file through saves and renames.
type fileInfo struct {
	id       int
	modTime  time.Time // zero if it is the stored file's
	redated  int       // how often modTime has been set to another second than the present one, or reset from it
	readOnly bool
}

// Start runs an embedded server that has the quirk. Its second client meets a well-behaved one.
func (q Quirk) Start(t testing.TB) *testserver.Server {
	t.Helper()
	s := newSite(t, q, 0)
	storage := s.storage()
	srv := testserver.Serve(t, s.inTurn(storage), q.root+"/")
	srv.Kind, srv.Embedded, srv.DataDir = testserver.Embedded, s.embedded, s.dir
	srv.Traits = testserver.Embedded.Traits()
	srv.Traits.Locks, srv.Traits.SharedLocks, srv.Traits.Properties = !q.NoLocks, !q.NoLocks && !q.NoSharedLocks, !q.NoProperties
	srv.Traits.BadInNames = q.Misread
	if q.login {
		srv.User, srv.Password = user, password
	}
	if !q.tls {
		return srv.Behind(t, func(http.Handler) http.Handler { return s.front(storage) })
	}
	listener := s.listen(s.front(storage))
	srv = srv.At(listener.URL + q.root + "/")
	srv.CAFile = filepath.Join(t.TempDir(), "ca.pem")
	testenv.Check(t, os.WriteFile(srv.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: listener.Certificate().Raw}), 0o600))
	return srv
}

// Watched returns q with a server that describes each exchange to tell, in one line.
func (q Quirk) Watched(tell func(line string)) Quirk {
	return q.also(requests, around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		line := r.Method + " " + r.URL.RequestURI()
		for _, name := range []string{"Depth", "Range", "Destination", "Overwrite", "If-Match", "If-None-Match", "If", "Lock-Token"} {
			if value := r.Header.Get(name); value != "" {
				line += " " + name + "=" + value
			}
		}
		answer := ask(next, r)
		tell(fmt.Sprintf("%s -> %d %s", line, answer.status, answer.header.Get("ETag")))
		answer.send(w)
	}))
}

func newSite(t testing.TB, q Quirk, quota int64) *site {
	s := &site{t: t, quirk: q, dir: testenv.Dir(t), files: map[string]*fileInfo{}}
	s.embedded = davserver.New(davserver.Options{Dir: s.dir, Prefix: q.root, Quota: quota})
	return s
}

func (s *site) storage() http.Handler {
	return s.wrap(editReplies("", s.follow)(s.embedded), tables, stored)
}

func (s *site) front(storage http.Handler) http.Handler {
	return s.wrap(s.inTurn(s.wrap(storage, changes, names)), values, wire)
}

func (s *site) wrap(next http.Handler, first, last layer) http.Handler {
	for at := first; at <= last; at++ {
		for _, p := range s.quirk.parts {
			if p.layer == at {
				next = p.build(s)(next)
			}
		}
	}
	return next
}

// inTurn does not wait for a client while it has the turn.
func (s *site) inTurn(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		func() *reply {
			s.turn.Lock()
			defer s.turn.Unlock()
			return ask(next, r)
		}().send(w)
	})
}

// listen serves a handler on a port of its own until the test ends.
func (s *site) listen(handler http.Handler) *httptest.Server {
	listener := httptest.NewUnstartedServer(handler)
	listener.Config.ErrorLog = log.New(io.Discard, "", 0) // handshakes that a client gave up
	if s.quirk.tls {
		listener.StartTLS()
	} else {
		listener.Start()
	}
	s.t.Cleanup(func() {
		listener.CloseClientConnections()
		listener.Close()
	})
	return listener
}

// local returns where a URL path is stored.
func (s *site) local(name string) string {
	return filepath.Join(s.dir, path.Clean("/"+strings.TrimPrefix(name, s.quirk.root)))
}

func (s *site) isFile(name string) bool {
	info, err := os.Stat(s.local(name))
	return err == nil && !info.IsDir()
}

func (s *site) isFolder(name string) bool {
	info, err := os.Stat(s.local(name))
	return err == nil && info.IsDir()
}

// update returns what is known of a file, after change if that is not nil.
func (s *site) update(name string, change func(*fileInfo)) fileInfo {
	s.mu.Lock()
	defer s.mu.Unlock()
	name = path.Clean(name)
	if s.files[name] == nil {
		s.lastID++
		s.files[name] = &fileInfo{id: s.lastID}
	}
	if change != nil {
		change(s.files[name])
	}
	return *s.files[name]
}

// follow keeps files in step with the storage.
func (s *site) follow(r *http.Request, a *reply) {
	if !a.ok() {
		return
	}
	switch r.Method {
	case http.MethodDelete:
		s.relocate(r.URL.Path, "")
	case copyMethod:
		s.relocate(destination(r), "")
	case move:
		s.relocate(destination(r), "")
		s.relocate(r.URL.Path, destination(r))
	}
}

// relocate follows a MOVE, or a DELETE if to is empty.
func (s *site) relocate(from, to string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	moved := map[string]*fileInfo{}
	for name, info := range s.files {
		if rest, ok := strings.CutPrefix(name+"/", path.Clean(from)+"/"); ok {
			moved[path.Join(to, rest)] = info
			delete(s.files, name)
		}
	}
	if to != "" {
		maps.Copy(s.files, moved)
	}
}
