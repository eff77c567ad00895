package testserver

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Request is one recorded exchange. Status and the byte counts, which are of
// the bodies, grow while it is under way.
type Request struct {
	Method        string
	Path          string // with no slash at either end
	Header        http.Header
	ContentLength int64 // -1 if chunked
	Status        int
	BytesIn       int64
	BytesOut      int64
}

// Requests is a run of exchanges, in order of arrival.
type Requests []Request

// Method returns those with one of the methods.
func (rs Requests) Method(methods ...string) Requests {
	return slices.DeleteFunc(slices.Clone(rs), func(r Request) bool { return !slices.Contains(methods, r.Method) })
}

// Path returns those aimed at path.
func (rs Requests) Path(path string) Requests {
	return slices.DeleteFunc(slices.Clone(rs), func(r Request) bool { return r.Path != path })
}

// Bytes adds up the bodies that the server received and sent.
func (rs Requests) Bytes() (in, out int64) {
	for _, r := range rs {
		in, out = in+r.BytesIn, out+r.BytesOut
	}
	return in, out
}

func (rs Requests) String() string {
	var text strings.Builder
	for _, r := range rs {
		fmt.Fprintf(&text, "\n%s /%s %d, %d bytes in, %d out", r.Method, r.Path, r.Status, r.BytesIn, r.BytesOut)
	}
	return text.String()
}

// Recorder notes the requests that pass through a front.
type Recorder struct {
	mu       sync.Mutex // guards requests and what they point to
	requests []*Request
}

// Record returns a front for s (see [Server.Behind]) and its recorder.
func (s *Server) Record(t testing.TB) (*Server, *Recorder) {
	t.Helper()
	base, err := url.Parse(s.URL)
	testenv.Check(t, err)
	recorder := &Recorder{}
	front := s.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			path := strings.Trim(strings.TrimPrefix(r.URL.Path, strings.TrimSuffix(base.Path, "/")), "/")
			request := &Request{Method: r.Method, Path: path, Header: r.Header.Clone(), ContentLength: r.ContentLength}
			recorder.update(func() { recorder.requests = append(recorder.requests, request) })
			tap := &tap{ResponseWriter: w, ReadCloser: r.Body, recorder: recorder, request: request}
			tapped := *r
			tapped.Body = tap
			next.ServeHTTP(tap, &tapped)
		})
	})
	return front, recorder
}

// Requests returns what has arrived since the last [Recorder.Reset].
func (r *Recorder) Requests() Requests {
	r.mu.Lock()
	defer r.mu.Unlock()
	requests := make(Requests, len(r.requests))
	for i, request := range r.requests {
		requests[i] = *request
	}
	return requests
}

// Reset forgets the requests so far.
func (r *Recorder) Reset() { r.update(func() { r.requests = nil }) }

func (r *Recorder) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// tap counts both bodies of one exchange. It counts an answer before passing
// it on, so a client never knows more than the recorder.
type tap struct {
	http.ResponseWriter
	io.ReadCloser
	recorder *Recorder
	request  *Request
}

func (t *tap) Unwrap() http.ResponseWriter { return t.ResponseWriter }

func (t *tap) Read(p []byte) (int, error) {
	n, err := t.ReadCloser.Read(p)
	t.recorder.update(func() { t.request.BytesIn += int64(n) })
	return n, err
}

func (t *tap) WriteHeader(status int) {
	t.recorder.update(func() { t.request.Status = status })
	t.ResponseWriter.WriteHeader(status)
}

func (t *tap) Write(p []byte) (int, error) {
	t.recorder.update(func() {
		t.request.Status = max(t.request.Status, http.StatusOK)
		t.request.BytesOut += int64(len(p))
	})
	return t.ResponseWriter.Write(p)
}
