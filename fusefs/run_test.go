package fusefs_test

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/fusefs"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// newConfig is for a server that wants the login ada, hunter2, and cannot send the file called broken.
func newConfig(t *testing.T) (fusefs.Config, *testserver.Server) {
	testmount.NeedFUSE(t)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	front := srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if user, password, _ := r.BasicAuth(); user != "ada" || password != "hunter2" {
				w.WriteHeader(http.StatusUnauthorized)
			} else if r.Method == http.MethodGet && r.URL.Path == "/broken" {
				w.WriteHeader(http.StatusInternalServerError)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	})
	c := fusefs.Config{
		URL: front.URL, Dir: testenv.Dir(t), StateDir: testenv.Dir(t),
		HTTPClient: webdav.HTTPClientWithBasicAuth(nil, "ada", "hunter2"),
		Options:    fusefs.Options{Logger: slog.New(slog.NewTextHandler(t.Output(), nil))},
	}
	t.Cleanup(func() { _ = testmount.Detach(c.Dir) })
	return c, srv
}

// runScript mounts, runs a script in the mount, and ends the mount by its context.
func runScript(t *testing.T, c fusefs.Config, script string) (result testenv.Result, err error) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c.Ready = func() {
		defer cancel()
		result = testenv.Run(t, exec.Command("sh", "-ec", `cd "$1"; `+script, "sh", c.Dir))
	}
	err = fusefs.Run(ctx, c)
	if testmount.Mounted(c.Dir) {
		t.Errorf("still mounted after Run returned %v", err)
	}
	return result, err
}

func TestRunDeliversBeforeItReturns(t *testing.T) {
	c, srv := newConfig(t)
	c.Writeback = true
	result, err := runScript(t, c, "mkdir d; echo late > d/f; ls -l /proc/self/fd/")
	if diff := srv.Tree(t).Diff(testserver.Tree{"d/": "", "d/f": "late\n"}); err != nil || diff != "" {
		t.Errorf("Run gave %v; on the server:\n%s", err, diff)
	}
	if _, err := os.Stat(c.StateDir + "/cache/server.json"); err != nil {
		t.Errorf("what the server has proved is not remembered: %v", err)
	}
	if result.Code != 0 || strings.Contains(result.Stdout, "/dev/fuse") {
		t.Errorf("a child must not inherit the FUSE device: %s", result)
	}
}

func TestRunReportsBadInputInsteadOfMounting(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*fusefs.Config)
		is    error
		says  string
	}{
		"password":        {func(c *fusefs.Config) { c.HTTPClient = webdav.HTTPClientWithBasicAuth(nil, "ada", "no") }, davclient.ErrDenied, "401"},
		"no login":        {func(c *fusefs.Config) { c.HTTPClient = nil }, davclient.ErrDenied, "401"},
		"path":            {func(c *fusefs.Config) { c.URL += "missing" }, davclient.ErrNotFound, "path"},
		"no TLS":          {func(c *fusefs.Config) { c.URL = strings.Replace(c.URL, "http", "https", 1) }, nil, "connecting to"},
		"password in URL": {func(c *fusefs.Config) { c.URL = strings.Replace(c.URL, "//", "//ada:hunter2@", 1) }, nil, "HTTPClient"},
		"no state":        {func(c *fusefs.Config) { c.StateDir = "" }, nil, "required"},
		"state inside":    {func(c *fusefs.Config) { c.StateDir = c.Dir }, nil, "inside the mount"},
		"mount point":     {func(c *fusefs.Config) { c.Dir += "/missing" }, nil, "does not exist"},
		"timeout":         {func(c *fusefs.Config) { c.Timeout = -1 }, nil, "negative"},
	} {
		t.Run(name, func(t *testing.T) {
			config, _ := newConfig(t)
			c.spoil(&config)
			result, err := runScript(t, config, "echo ready")
			wrongKind := c.is != nil && !errors.Is(err, c.is)
			if err == nil || wrongKind || result.Stdout != "" || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("got %v and the output %q", err, result.Stdout)
			}
		})
	}
}

// mine is a log that panics at a line with this text, and so on the goroutine that writes it.
type mine string

func (m mine) Write(line []byte) (int, error) {
	if strings.Contains(string(line), string(m)) {
		panic("boom")
	}
	return len(line), nil
}

func (m mine) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(m, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

type doFunc func(*http.Request) (*http.Response, error)

func (f doFunc) Do(req *http.Request) (*http.Response, error) { return f(req) }

func TestRunOutlivesAPanicAndLosesNothing(t *testing.T) {
	for name, plant := range map[string]func(*fusefs.Config){
		"in a kernel call": func(c *fusefs.Config) { c.Options.Logger = mine("failed with EIO").logger() },
		"in a download":    func(c *fusefs.Config) { c.Options.Logger = mine("method=GET").logger() },
		"in the HTTP client": func(c *fusefs.Config) {
			sound := c.HTTPClient
			c.HTTPClient = doFunc(func(req *http.Request) (*http.Response, error) {
				if req.Method == http.MethodGet {
					panic("boom")
				}
				return sound.Do(req)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			sound, srv := newConfig(t)
			srv.Put(t, "broken", "x")
			c := sound
			c.Writeback, c.Timeout = true, time.Second
			c.HTTPClient = doFunc(func(req *http.Request) (*http.Response, error) {
				if req.Method == http.MethodPut && req.URL.Path == "/f" {
					<-req.Context().Done()
				}
				return sound.HTTPClient.Do(req)
			})
			plant(&c)
			result, err := runScript(t, c, "echo saved > f; echo acknowledged; cat broken")
			if !errors.Is(err, fusefs.ErrPanic) || result.Stdout != "acknowledged\n" || result.Code == 0 {
				t.Fatalf("Run gave %v; the script: %s", err, result)
			}
			if _, err := runScript(t, sound, "true"); err != nil || srv.Get(t, "f") != "saved\n" {
				t.Errorf("the next Run gave %v, and the server has %q", err, srv.Get(t, "f"))
			}
		})
	}
}
