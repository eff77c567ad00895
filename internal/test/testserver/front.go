package testserver

import (
	"net/url"
	"os/exec"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Front is how a real reverse proxy is set up; the zero value passes requests on over HTTP/1.1.
// Like most in the field, it leaves Destination, If and the hrefs of listings as they are.
type Front struct {
	// TLS ends TLS at the front, which then offers HTTP/2 too.
	TLS bool
	// Prefix, such as "/dav", is added to the URL and stripped from each request.
	Prefix string
}

// NginxFront adds what only nginx can do.
type NginxFront struct {
	Front
	// Cache keeps each download for ten minutes, whatever the request says.
	Cache bool
	// StreamUploads turns request buffering off.
	StreamUploads bool
	// ForbiddenGoesTo is a URL path. Each 403 becomes a redirect to it.
	ForbiddenGoesTo string
	// PerSecond, unless it is 0, limits the rate of requests. Those beyond Burst get ThrottleStatus,
	// by default 503.
	PerSecond, Burst, ThrottleStatus int
}

// BehindNginx returns a front for s, which must speak plain HTTP, until the test ends.
// The front's second client still goes straight to s.
func (s *Server) BehindNginx(t testing.TB, front NginxFront) *Server {
	t.Helper()
	return s.behindProgram(t, front, recipe{"nginx", nil, prepareNginxFront})
}

// BehindCaddy is [Server.BehindNginx] for Caddy.
func (s *Server) BehindCaddy(t testing.TB, front Front) *Server {
	t.Helper()
	return s.behindProgram(t, NginxFront{Front: front}, recipe{"caddy", nil, prepareCaddyFront})
}

func (s *Server) behindProgram(t testing.TB, setup NginxFront, program recipe) *Server {
	t.Helper()
	testenv.Slow(t)
	backend, err := url.Parse(s.URL)
	testenv.Check(t, err)
	if backend.Scheme != "http" {
		t.Fatalf("a front needs a plain HTTP server behind it, not %s", s.URL)
	}
	site, err := newSite(Kind(program.program), Options{})
	testenv.Check(t, err)
	site.Backend, site.Front = backend.Host, setup
	running := &Server{Kind: site.Kind, site: site}
	closeAtEnd(t, running)
	testenv.Check(t, running.launch(program))

	front := s.At(running.URL + (setup.Prefix + backend.EscapedPath())[1:])
	front.CAFile, front.keyFile = running.CAFile, running.keyFile
	return front
}

func prepareNginxFront(s *Server, program string) (*exec.Cmd, error) {
	return s.site.command(program, "-e", s.site.Log, "-c", s.site.file("nginx-front.conf")), s.renderFront("nginx-front.conf")
}

func prepareCaddyFront(s *Server, program string) (*exec.Cmd, error) {
	return s.site.command(program, "run", "--adapter", "caddyfile", "--config", s.site.file("Caddyfile")), s.renderFront("Caddyfile")
}

func (s *Server) renderFront(config string) error {
	if s.site.Front.TLS {
		if err := s.useTLS(); err != nil {
			return err
		}
	}
	return s.site.render(config)
}
