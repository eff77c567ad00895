package jmap_test

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/auth"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/jmap/jmaptest"
	"github.com/davfs/davfs/internal/test/testenv"
)

func TestSessionForGuestsDoesNotHideTheQuotas(t *testing.T) {
	members := jmaptest.New(files("a", jmap.Octets, 1, 10))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password == "secret" || r.URL.Path == jmaptest.WellKnown {
			members.ServeHTTP(w, r)
			return
		}
		_, _ = io.WriteString(w, `{"apiUrl": "/api", "capabilities": {"urn:ietf:params:jmap:quota": {}}, "accounts": {}}`)
	}))
	defer server.Close()
	host := config.Host{UID: uint32(os.Geteuid()), Home: t.TempDir(), SystemDir: t.TempDir(), Getenv: func(string) string { return "" }}
	c, err := config.Load(host, config.Request{URL: server.URL, Options: []string{"username=ada"}})
	testenv.Check(t, err)
	c.Secrets.Password = "secret"
	log := slog.New(slog.DiscardHandler)
	transport, err := auth.New(c, c.URL, log)
	testenv.Check(t, err)

	if quotas, err := jmap.New(server.URL+jmaptest.WellKnown, transport, log).Quotas(t.Context(), 0); len(quotas) != 1 {
		t.Errorf("got %v, %v; want the user's one quota", quotas, err)
	}
}
