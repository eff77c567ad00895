package auth

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/config"
)

const testPassword = "pässword"

func load(t *testing.T, url string, options ...string) *config.Config {
	t.Helper()
	env := map[string]string{config.PasswordVariable: testPassword}
	host := config.Host{UID: uint32(os.Geteuid()), Home: t.TempDir(), SystemDir: t.TempDir(), Getenv: func(name string) string { return env[name] }}
	c, err := config.Load(host, config.Request{URL: url, Options: options})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// client sends requests through a Transport and follows redirects.
type client struct {
	*Transport
	t   *testing.T
	log bytes.Buffer
}

func connect(t *testing.T, c *config.Config) *client {
	t.Helper()
	cl := &client{t: t}
	var err error
	if cl.Transport, err = New(c, c.URL, slog.New(slog.NewTextHandler(&cl.log, nil))); err != nil {
		t.Fatal(err)
	}
	cl.home.transports[0].ExpectContinueTimeout = time.Minute // so that a slow machine sends no body early
	t.Cleanup(cl.CloseIdleConnections)
	return cl
}

func (c *client) try(method, path string, body []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(c.t.Context(), method, c.base.String()+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	return (&http.Client{Transport: c.Transport}).Do(req)
}

func (c *client) expectStatus(want int, method, path string, body []byte) {
	c.t.Helper()
	resp, err := c.try(method, path, body)
	if err != nil {
		c.t.Errorf("%s /%s: %v", method, path, err)
		return
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil || resp.StatusCode != want {
		c.t.Errorf("%s /%s = %d, %v; want %d", method, path, resp.StatusCode, err, want)
	}
}

func (c *client) expectError() error {
	c.t.Helper()
	resp, err := c.try(http.MethodGet, "", nil)
	if err == nil {
		resp.Body.Close()
		c.t.Fatalf("the request got status %d, want an error", resp.StatusCode)
	}
	return err
}

// server counts what reaches a handler.
type server struct {
	*httptest.Server
	requests atomic.Int64
}

func serve(t *testing.T, handler http.HandlerFunc) *server {
	s := &server{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		handler(w, r)
	}))
	t.Cleanup(s.Close)
	return s
}

func demand(w http.ResponseWriter, challenge string) {
	w.Header().Set("WWW-Authenticate", challenge)
	w.WriteHeader(http.StatusUnauthorized)
}

func hasLogin(w http.ResponseWriter, r *http.Request) bool {
	if user, password, _ := r.BasicAuth(); user == "ada" && password == testPassword {
		return true
	}
	demand(w, `Negotiate, Basic realm="a, b"`)
	return false
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %#v, want %#v", what, got, want)
	}
}
