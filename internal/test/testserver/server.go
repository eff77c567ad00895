// Package testserver runs WebDAV servers on loopback for tests and benchmarks:
// the embedded one, go-webdav's, any [http.Handler], and the real ones from
// their Debian packages.
//
//	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
//	srv.Put(t, "a/b.txt", "hello")      // as a second client
//	front, requests := srv.Record(t)    // mount front to count its requests
//	odd := srv.Behind(t, wrapper)       // or to put any handler in between
//
// [Launch], [Server.Close] and [Client] need no test.
//
// Paths are decoded and relative to the server's URL, with no leading slash.
package testserver

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// Options configure a server; the zero value will do.
type Options struct {
	// Quota is a limit in bytes, for Embedded, Sabre and Cyrus. Without one,
	// Embedded has none and the other two have 1 GiB.
	Quota int64
	// DataDir is the folder to serve, such as a [testenv.SmallDisk]. Every user
	// must be able to reach it. By default it is a new, empty one.
	DataDir string
	// Directives are added to the configuration of Apache.
	Directives string
}

// Server is a running server, or a front for one.
type Server struct {
	Kind   Kind
	Traits Traits
	// URL is what to mount. It ends in a slash.
	URL string
	// DataDir holds the served files; it is empty for Cyrus, Subversion and Handler. Files
	// put there directly are read-only to a real server until [Server.Adopt],
	// and rclone misses them in a folder that it has listed.
	DataDir string
	// User and Password are empty unless the server asks for them.
	User, Password string
	// CAFile is the certificate to trust, if URL is https.
	CAFile string
	// Embedded is set for that kind, to change quotas and expire locks.
	Embedded *davserver.Server
	// Client goes straight to the server, past any front.
	Client *Client

	keyFile string       // CAFile's
	handler http.Handler // nil for a server in another process
	site    *site        // nil for Handler
	backend *Server      // what ApacheBehindNginx passes requests to
	stop    func()
}

// Launch starts a server, which the caller must close. The error is
// [testenv.ErrUnavailable] if the server is not installed.
func Launch(kind Kind, opts Options) (*Server, error) {
	site, err := newSite(kind, opts)
	if err != nil {
		return nil, err
	}
	s := &Server{Kind: kind, Traits: kind.Traits(), DataDir: site.Data, site: site}
	switch kind {
	case Embedded:
		s.Embedded = davserver.New(davserver.Options{Dir: site.Data, Quota: opts.Quota})
		err = s.serve(s.Embedded, "/")
	case GoWebDAV:
		err = s.serve(&webdav.Handler{FileSystem: webdav.LocalFileSystem(site.Data)}, "/")
	default:
		err = s.launchProgram()
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close stops a server from [Launch] and removes its files.
func (s *Server) Close() error {
	if s.stop != nil {
		s.stop()
	}
	if s.site == nil {
		return nil
	}
	var err error
	if s.backend != nil {
		err = s.backend.Close()
	}
	return errors.Join(err, os.RemoveAll(s.site.root))
}

// Start is [Launch] for a test: it skips the test if the server is not
// installed (see [testenv.Check]), and closes the server at the end. Under -short
// it skips every server but those inside this process.
func Start(t testing.TB, kind Kind, opts Options) *Server {
	t.Helper()
	if kind != Embedded && kind != GoWebDAV {
		testenv.Slow(t)
	}
	s, err := Launch(kind, opts)
	testenv.Check(t, err)
	closeAtEnd(t, s)
	return s
}

func closeAtEnd(t testing.TB, s *Server) {
	t.Cleanup(func() {
		if complaints := s.site.log(); t.Failed() && complaints != "" {
			t.Logf("log of %s:\n%s", s.Kind, complaints)
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
}

// Serve runs any handler until the test ends. root is the URL path of its
// WebDAV root, such as "/". The caller fills in Traits.
func Serve(t testing.TB, handler http.Handler, root string) *Server {
	t.Helper()
	s := &Server{Kind: Handler}
	testenv.Check(t, s.serve(handler, root))
	t.Cleanup(s.stop)
	return s
}

// Behind returns a front for s: the same server under a new URL, whose requests
// pass through wrap. The front's second client still goes straight to s.
// The front has the scheme and certificate of s.
func (s *Server) Behind(t testing.TB, wrap func(next http.Handler) http.Handler) *Server {
	t.Helper()
	target, err := url.Parse(s.URL)
	testenv.Check(t, err)
	next := s.handler
	if next == nil {
		transport, err := s.newTransport()
		testenv.Check(t, err)
		transport.MaxIdleConnsPerHost = 64
		t.Cleanup(transport.CloseIdleConnections)
		next = &httputil.ReverseProxy{
			// Host stays the front's, to agree with the URLs in Destination and If.
			Rewrite: func(r *httputil.ProxyRequest) {
				r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host
				r.Out.Body = proxy.Onward(r.Out.Body, r.Out.ContentLength)
			},
			Transport: transport,
			ErrorLog:  log.New(io.Discard, "", 0),
		}
	}
	front := *s
	testenv.Check(t, front.listen(wrap(next), target.EscapedPath()))
	t.Cleanup(front.stop)
	return &front
}

// At returns s under another URL, such as that of a TCP proxy in front of it.
func (s *Server) At(url string) *Server {
	front := *s
	front.URL, front.handler = url, nil
	return &front
}

// Adopt lets the server write to what was put straight into DataDir.
func (s *Server) Adopt() error {
	if s.Embedded != nil || s.Kind == GoWebDAV {
		return nil
	}
	return s.site.handOver(s.DataDir)
}

// Local returns where the server keeps a path on disk.
func (s *Server) Local(path string) string { return filepath.Join(s.DataDir, path) }

func (s *Server) serve(handler http.Handler, root string) (err error) {
	if err := s.listen(handler, root); err != nil {
		return err
	}
	s.Client, err = newClient(s)
	return err
}

func (s *Server) listen(handler http.Handler, root string) error {
	listener := httptest.NewUnstartedServer(handler)
	if s.keyFile == "" {
		listener.Start()
	} else {
		certificate, err := tls.LoadX509KeyPair(s.CAFile, s.keyFile)
		if err != nil {
			return errors.Join(err, listener.Listener.Close())
		}
		listener.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
		listener.StartTLS()
	}
	s.handler, s.URL = handler, listener.URL+root
	s.stop = func() {
		listener.CloseClientConnections()
		listener.Close()
	}
	return nil
}
