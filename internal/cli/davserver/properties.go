package davserver

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/webdav"
)

func (s *Server) propfind(out *reply, req *request) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	s.delegate(out, req)
}

func (s *Server) proppatch(out *reply, req *request) error {
	if _, err := s.existing(req); err != nil {
		return err
	}
	if err := s.mayWrite(req, req.path); err != nil {
		return err
	}
	s.delegate(out, req)
	return nil
}

// delegate lets x/net/webdav read and write the XML of a request whose
// conditions and locks have been dealt with.
func (s *Server) delegate(out *reply, req *request) {
	inner := req.Clone(req.Context())
	inner.URL.Path = s.prefix + "/" + req.path
	inner.Header.Del("If")
	inner.Body = io.NopCloser(bytes.NewReader(req.body))
	handler := webdav.Handler{Prefix: s.prefix, FileSystem: &view{server: s, asked: req.body}, LockSystem: webdav.NewMemLS()}
	handler.ServeHTTP(out, inner)
}

// view is the folder as one PROPFIND or PROPPATCH sees it. It opens no files.
type view struct {
	webdav.FileSystem // nil: those methods change no names

	server *Server
	asked  []byte // the request's body
}

func (v *view) open(name string) (*resource, error) {
	p := strings.Trim(path.Clean("/"+name), "/")
	info, err := os.Stat(v.server.local(p))
	if isMissing(err) {
		return nil, &fs.PathError{Op: "stat", Path: name, Err: fs.ErrNotExist}
	} else if err != nil {
		return nil, err
	}
	return &resource{FileInfo: info, view: v, path: p}, nil
}

func (v *view) Stat(_ context.Context, name string) (fs.FileInfo, error) {
	found, err := v.open(name)
	if err != nil {
		return nil, err
	}
	return found, nil
}

func (v *view) OpenFile(_ context.Context, name string, _ int, _ fs.FileMode) (webdav.File, error) {
	found, err := v.open(name)
	if err != nil {
		return nil, err
	}
	return found, nil
}

// resource is both the file and the file information that x/net/webdav asks for.
type resource struct {
	fs.FileInfo
	io.ReadWriteSeeker // nil: ContentType spares x/net/webdav from reading

	view *view
	path string
}

func (r *resource) Close() error                                { return nil }
func (r *resource) Stat() (fs.FileInfo, error)                  { return r, nil }
func (r *resource) ETag(context.Context) (string, error)        { return etag(r.FileInfo), nil }
func (r *resource) ContentType(context.Context) (string, error) { return contentType(r.path), nil }

func (r *resource) Readdir(int) ([]fs.FileInfo, error) {
	folder, err := os.Open(r.view.server.local(r.path))
	if err != nil {
		return nil, err
	}
	members, err := folder.Readdir(0)
	members = slices.DeleteFunc(members, func(member fs.FileInfo) bool {
		return r.path == "" && strings.HasPrefix(member.Name(), stagingPrefix)
	})
	return members, errors.Join(err, folder.Close())
}

// DeadProps also returns the live properties that x/net/webdav lacks.
func (r *resource) DeadProps() (map[xml.Name]webdav.Property, error) {
	s := r.view.server
	record := s.records.get(r.path)
	all := properties{}
	maps.Copy(all, record.dead)
	set := func(local, innerXML string) {
		name := xml.Name{Space: "DAV:", Local: local}
		all[name] = webdav.Property{XMLName: name, InnerXML: []byte(innerXML)}
	}
	// These are left out of allprop: RFC 4331 says so for quota, and
	// x/net/webdav would list supportedlock twice.
	setIfNamed := func(local, innerXML string) {
		if bytes.Contains(r.view.asked, []byte(local)) {
			set(local, innerXML)
		}
	}

	set("creationdate", cmp.Or(record.created, r.ModTime()).UTC().Format(time.RFC3339))
	var discovery strings.Builder
	for _, lock := range s.locks.covering(r.path) {
		discovery.WriteString(s.activeLock(lock))
	}
	set("lockdiscovery", discovery.String())
	setIfNamed("supportedlock", supportedLocks)
	if q := s.usage(r.path); q != nil && r.IsDir() {
		setIfNamed("quota-used-bytes", strconv.FormatInt(q.used, 10))
		setIfNamed("quota-available-bytes", strconv.FormatInt(q.available(), 10))
	}
	return all, nil
}

// Patch applies all of a PROPPATCH or none of it.
func (r *resource) Patch(patches []webdav.Proppatch) ([]webdav.Propstat, error) {
	s := r.view.server
	record := s.records.ensure(r.path)
	patched := properties{}
	maps.Copy(patched, record.dead)
	result := webdav.Propstat{Status: http.StatusOK}
	for _, patch := range patches {
		for _, property := range patch.Props {
			name := property.XMLName
			result.Props = append(result.Props, webdav.Property{XMLName: name})
			if name.Space == "DAV:" {
				result.Status, result.XMLError = http.StatusForbidden, `<D:cannot-modify-protected-property xmlns:D="DAV:"/>`
			}
			if patch.Remove {
				delete(patched, name)
			} else {
				patched[name] = property
			}
		}
	}
	if s.admit(growth{r.path: patched.size() - record.dead.size()}) != nil {
		result.Status, result.XMLError = http.StatusInsufficientStorage, `<D:quota-not-exceeded xmlns:D="DAV:"/>`
	}
	if result.Status == http.StatusOK {
		record.dead = patched
	}
	return []webdav.Propstat{result}, nil
}
