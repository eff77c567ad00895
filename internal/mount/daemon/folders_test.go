package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/config"
)

func testHost(uid uint32, env map[string]string) config.Host {
	return config.Host{UID: uid, Home: "/home/ada", Getenv: func(name string) string { return env[name] }}
}

func testConfig(path, user, cacheDir string) *config.Config {
	return &config.Config{URL: &url.URL{Scheme: "https", Host: "dav.example", Path: path}, Username: user, CacheDir: cacheDir}
}

func TestUndeliveredDataIsKeptApartFromTheCache(t *testing.T) {
	for _, c := range []struct {
		host                   config.Host
		cacheDir, state, cache string
	}{
		{testHost(0, nil), "", "/var/lib/davfs", "/var/cache/davfs"},
		{testHost(1000, nil), "", "/home/ada/.local/state/davfs", "/home/ada/.cache/davfs"},
		{testHost(1000, map[string]string{"XDG_STATE_HOME": "/s", "XDG_CACHE_HOME": "relative"}), "", "/s/davfs", "/home/ada/.cache/davfs"},
		{testHost(1000, map[string]string{"XDG_STATE_HOME": "/s"}), "/both", "/both", "/both"},
	} {
		folders, err := FoldersOf(c.host, testConfig("/", "ada", c.cacheDir))
		// Undelivered data is found again by this name, so it may never change.
		const name = "dav.example-c17f57014026a390"
		if err != nil || folders.State != filepath.Join(c.state, name, "state") || folders.Cache != filepath.Join(c.cache, name, "cache") {
			t.Errorf("got %+v, %v; want them under %s and %s", folders, err, c.state, c.cache)
		}
	}
}

func TestEachURLAndUserHasItsOwnState(t *testing.T) {
	host, cacheDir := testHost(1000, nil), t.TempDir()
	var want []string
	for _, c := range []*config.Config{testConfig("/", "ada", cacheDir), testConfig("/", "bob", cacheDir), testConfig("/sub/", "ada", cacheDir)} {
		folders, err := FoldersOf(host, c)
		if err = errors.Join(err, folders.create()); err != nil {
			t.Fatal(err)
		}
		want = append(want, folders.State)
	}
	slices.Sort(want)
	if got, err := StateDirs(host, cacheDir); err != nil || !slices.Equal(got, want) {
		t.Errorf("StateDirs = %v, %v; want %v", got, err, want)
	}
}

func TestNetworkFailuresAreExplainedAndMayPass(t *testing.T) {
	conn := &Connection{config: testConfig("/", "", "")}
	for want, cause := range map[string]error{
		"cannot find the host dav.example": &net.OpError{Op: "dial", Err: &net.DNSError{Name: "dav.example", Err: "no such host", IsNotFound: true}},
		"does not answer":                  context.DeadlineExceeded,
	} {
		err := conn.explain(fmt.Errorf("OPTIONS: %w", cause))
		if !strings.Contains(err.Error(), want) || !errors.Is(err, davclient.ErrUnreachable) {
			t.Errorf("got %v, want %q and ErrUnreachable", err, want)
		}
	}
}
