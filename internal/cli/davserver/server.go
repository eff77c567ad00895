// Package davserver is the WebDAV server behind "davfs demo" and most tests.
//
// It serves a folder and keeps the promises that a careful client relies on:
//
//   - Every request is atomic, its preconditions included. An aborted PUT
//     leaves the old content, and a GET sees one version.
//   - ETags are strong and never repeat. MOVE keeps them; LOCK and PROPPATCH
//     leave them alone.
//   - Dead properties survive PUT and follow MOVE and COPY.
//   - Locks are exclusive or shared, of depth 0 or infinity, and time out.
//   - Quotas are enforced and reported as in RFC 4331; see [Server.SetQuota].
//
// Locks and properties live in memory. Files put straight into the folder are
// served at once.
//
// PROPFIND and PROPPATCH go through golang.org/x/net/webdav. The other methods
// are written here, as that package writes in place, ignores ETags in
// conditions and has no shared locks.
//
// Paths in this package are slash-separated and relative to the folder, with no
// slash at either end; "" is the root.
package davserver

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"
)

// maxXMLBody bounds every request body but that of a PUT.
const maxXMLBody = 4 << 20

// Options configure a Server.
type Options struct {
	// Dir is the folder to serve. It must exist.
	Dir string
	// Quota is the limit in bytes on the whole folder; 0 means none.
	Quota int64
	// Prefix is the URL path of the root, such as "/dav"; empty means "/".
	Prefix string
	// MaxLockTimeout caps what a LOCK is granted; 0 grants what was asked.
	MaxLockTimeout time.Duration
}

// Server is an [http.Handler] that speaks WebDAV classes 1 and 2.
type Server struct {
	dir            string
	prefix         string
	maxLockTimeout time.Duration

	// mu guards the fields below and the names in dir. It is never held while
	// reading from or writing to a client.
	mu        sync.RWMutex
	locks     lockTable
	records   *record
	quotas    map[string]*quota
	lastStamp time.Time
}

// New returns a server for opts.Dir.
func New(opts Options) *Server {
	s := &Server{
		dir:            opts.Dir,
		prefix:         strings.TrimSuffix(opts.Prefix, "/"),
		maxLockTimeout: opts.MaxLockTimeout,
		locks:          lockTable{},
		records:        &record{},
		quotas:         map[string]*quota{},
	}
	if opts.Quota > 0 {
		s.SetQuota("", opts.Quota)
	}
	return s
}

// request is an HTTP request with its WebDAV parts decoded.
type request struct {
	*http.Request
	path       string
	conditions ifHeader
	body       []byte // nil for PUT, whose body is streamed
}

// ServeHTTP answers one WebDAV request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := s.serve(w, r); err != nil {
		asRefusal(err).write(w)
	}
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) error {
	req, err := s.decode(w, r)
	if err != nil {
		return err
	}
	out := &reply{header: w.Header()}
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		return s.get(w, req)
	case http.MethodOptions:
		w.Header().Set("DAV", "1, 2")
		w.Header().Set("Allow", "OPTIONS, GET, HEAD, PUT, DELETE, MKCOL, COPY, MOVE, PROPFIND, PROPPATCH, LOCK, UNLOCK")
	case http.MethodPut:
		err = s.put(out, req)
	case "PROPFIND":
		s.propfind(out, req)
	default:
		err = s.change(out, req)
	}
	if err == nil {
		out.send(w)
	}
	return err
}

// change runs the methods that are one step under the mutex.
func (s *Server) change(out *reply, req *request) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch req.Method {
	case http.MethodDelete:
		return s.delete(out, req)
	case "MKCOL":
		return s.mkcol(out, req)
	case "COPY", "MOVE":
		return s.transfer(out, req)
	case "PROPPATCH":
		return s.proppatch(out, req)
	case "LOCK":
		return s.lock(out, req)
	case "UNLOCK":
		return s.unlock(out, req)
	}
	return refuse(http.StatusMethodNotAllowed)
}

func (s *Server) decode(w http.ResponseWriter, r *http.Request) (*request, error) {
	path, err := s.pathOf(r.URL.Path)
	if err != nil {
		return nil, err
	}
	req := &request{Request: r, path: path}
	if req.conditions, err = parseIf(strings.Join(r.Header.Values("If"), " "), path, s.pathOfURL); err != nil {
		return nil, err
	}
	if r.Method != http.MethodPut && r.Body != nil {
		if req.body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxXMLBody)); err != nil {
			return nil, refuse(http.StatusRequestEntityTooLarge)
		}
	}
	return req, nil
}

func (s *Server) get(w http.ResponseWriter, req *request) error {
	// Content is only ever replaced by a rename, so an open file is one version.
	s.mu.RLock()
	file, err := os.Open(s.local(req.path))
	s.mu.RUnlock()
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		return refuse(http.StatusMethodNotAllowed)
	}
	w.Header().Set("ETag", etag(info))
	w.Header().Set("Content-Type", contentType(req.path))
	http.ServeContent(w, req.Request, "", info.ModTime(), file)
	return nil
}

// find is stat for a name that need not exist: it then returns nil.
func (s *Server) find(path string) (fs.FileInfo, error) {
	info, err := os.Stat(s.local(path))
	if isMissing(err) {
		return nil, nil
	}
	return info, err
}

// requireParent refuses a new name whose parent is not a folder.
func (s *Server) requireParent(path string) error {
	info, err := s.find(parent(path))
	if err == nil && (info == nil || !info.IsDir()) {
		return refuse(http.StatusConflict)
	}
	return err
}

// asRefusal turns any error into the answer that a client should get.
func asRefusal(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	return refusalFor(err)
}
