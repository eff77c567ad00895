package davclient_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver"
)

// shortTimeout is for tests that wait one out. A request that is answered must fit in it on a busy machine.
const shortTimeout = 3 * time.Second

// peer is a client, with the server that it talks to.
type peer struct {
	*davclient.Client
	t   *testing.T
	srv *testserver.Server
}

type basicAuth struct {
	*http.Transport
	user, password string
}

func (b basicAuth) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.SetBasicAuth(b.user, b.password)
	return b.Transport.RoundTrip(req)
}

// dial returns a client that has not connected yet.
func dial(t *testing.T, srv *testserver.Server, opts davclient.Options) peer {
	t.Helper()
	base, err := url.Parse(srv.URL)
	check(t, err)
	if srv.User != "" {
		opts.Transport = basicAuth{&http.Transport{}, srv.User, srv.Password}
	}
	client, err := davclient.New(base, opts)
	check(t, err)
	t.Cleanup(client.Close)
	return peer{client, t, srv}
}

func connect(t *testing.T, srv *testserver.Server, opts davclient.Options) peer {
	t.Helper()
	p := dial(t, srv, opts)
	check(t, p.Connect(t.Context()))
	return p
}

func embedded(t *testing.T) *testserver.Server {
	t.Helper()
	return testserver.Start(t, testserver.Embedded, testserver.Options{})
}

// behind connects to an embedded server through a wrapper.
func behind(t *testing.T, opts davclient.Options, wrap func(http.Handler) http.Handler) peer {
	t.Helper()
	return connect(t, embedded(t).Behind(t, wrap), opts)
}

// intercept lets handle answer one method's requests, unless it returns false.
func intercept(method string, handle func(http.ResponseWriter, *http.Request) bool) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != method || !handle(w, r) {
				next.ServeHTTP(w, r)
			}
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %.200q, want %.200q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func upload(content string) davclient.Upload {
	return davclient.Upload{Body: strings.NewReader(content), Size: int64(len(content))}
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = io.ReadFull(rand.NewChaCha8([32]byte{byte(size)}), data)
	return string(data)
}

func absent() davclient.Condition { return davclient.Condition{Absent: true} }

func matching(version davclient.Resource, locks ...davclient.Lock) davclient.Condition {
	return davclient.Condition{Match: &version, Locks: locks}
}

func (p peer) create(path, content string) davclient.Resource {
	p.t.Helper()
	check(p.t, p.Put(p.t.Context(), path, upload(content), absent()))
	return p.stat(path)
}

func (p peer) stat(path string) davclient.Resource {
	p.t.Helper()
	r, err := p.Stat(p.t.Context(), path)
	check(p.t, err)
	return r
}

func (p peer) get(path string, version davclient.Resource, off, length int64) (string, error) {
	var out bytes.Buffer
	err := p.Get(p.t.Context(), path, version, off, length, &out)
	return out.String(), err
}

func (p peer) read(path string) string {
	p.t.Helper()
	version := p.stat(path)
	content, err := p.get(path, version, 0, version.Size)
	check(p.t, err)
	return content
}

// names returns a folder's members as one line.
func (p peer) names(path string) string {
	p.t.Helper()
	_, members, err := p.List(p.t.Context(), path)
	check(p.t, err)
	var names []string
	for _, member := range members {
		if member.Dir {
			member.Name += "/"
		}
		names = append(names, member.Name)
	}
	return strings.Join(names, " ")
}

func (p peer) lock(path string) davclient.Lock {
	p.t.Helper()
	lock, _, err := p.Lock(p.t.Context(), davclient.Lock{Path: path, Owner: "me <at> home", Timeout: 10 * time.Minute}, false)
	check(p.t, err)
	return lock
}
