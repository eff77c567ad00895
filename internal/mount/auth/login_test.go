package auth

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/icholy/digest"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestBasicIsLearnedOnce(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) { hasLogin(w, r) })
	c := connect(t, load(t, s.URL, "username=ada"))
	for range 3 {
		c.expectStatus(200, "PROPFIND", "", []byte("<x/>"))
	}
	equal(t, "requests", s.requests.Load(), 4)
	equal(t, "offered", fmt.Sprint(c.Offered()), "[Negotiate Basic]")
	equal(t, "log on loopback", c.log.String(), "")

	connect(t, load(t, s.URL, "username=ada,send_basic")).expectStatus(200, "GET", "", nil)
	equal(t, "requests after send_basic", s.requests.Load(), 5)
}

func TestPasswordSavedAsWindows1252(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) { hasLogin(w, r) })
	cfg := load(t, s.URL, "username=ada")
	cfg.Secrets.Password = "p\xe4ssword"
	connect(t, cfg).expectStatus(200, "PROPFIND", "", nil)
}

// digestServer checks responses by RFC 7616, and offers Basic too.
type digestServer struct {
	algorithm string
	nonce     atomic.Int64
	// silent leaves out stale=true, as after a restart.
	silent atomic.Bool
	stored atomic.Int64
}

func (d *digestServer) hash(parts ...string) string {
	text := []byte(strings.Join(parts, ":"))
	if d.algorithm == "MD5" {
		return fmt.Sprintf("%x", md5.Sum(text))
	}
	return fmt.Sprintf("%x", sha256.Sum256(text))
}

func (d *digestServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c, err := digest.ParseCredentials(r.Header.Get("Authorization"))
	right := err == nil && c.Response == d.hash(d.hash("ada", "dav", testPassword), c.Nonce,
		fmt.Sprintf("%08x", c.Nc), c.Cnonce, "auth", d.hash(r.Method, r.RequestURI))
	nonce := fmt.Sprint(d.nonce.Load())
	if !right || c.Nonce != nonce {
		demand(w, fmt.Sprintf(`Basic realm="dav", Digest realm="dav", qop="auth-int, auth", algorithm=%s, nonce="%s", stale=%t`,
			d.algorithm, nonce, right && !d.silent.Load()))
		return
	}
	n, _ := io.Copy(io.Discard, r.Body)
	d.stored.Add(n)
}

// putLarge uploads 8 MiB and returns how many bytes were read for it.
func putLarge(c *client) int64 {
	var read atomic.Int64
	body := func() (io.ReadCloser, error) {
		return io.NopCloser(io.TeeReader(bytes.NewReader(make([]byte, 8<<20)), counter{&read})), nil
	}
	req, _ := http.NewRequestWithContext(c.t.Context(), http.MethodPut, c.base.String()+"big%20file", nil)
	req.Body, _ = body()
	req.GetBody, req.ContentLength = body, 8<<20
	resp, err := c.RoundTrip(req)
	if err != nil {
		c.t.Fatal(err)
	}
	resp.Body.Close()
	equal(c.t, "status of the upload", resp.StatusCode, 200)
	return read.Load()
}

type counter struct{ n *atomic.Int64 }

func (c counter) Write(p []byte) (int, error) {
	c.n.Add(int64(len(p)))
	return len(p), nil
}

func TestDigest(t *testing.T) {
	for _, algorithm := range []string{"MD5", "SHA-256"} {
		d := &digestServer{algorithm: algorithm}
		c := connect(t, load(t, serve(t, d.ServeHTTP).URL, "username=ada"))
		equal(t, "bytes sent while learning the scheme", putLarge(c), 8<<20)
		equal(t, "scheme", c.Scheme(), "Digest "+algorithm)
		d.nonce.Add(1)
		equal(t, "bytes sent with a stale nonce", putLarge(c), 8<<20)

		d.nonce.Add(1)
		d.silent.Store(true)
		var all sync.WaitGroup
		for range 16 {
			all.Go(func() { c.expectStatus(200, "PUT", "small", []byte("abc")) })
		}
		all.Wait()
		equal(t, "bytes stored", d.stored.Load(), 16<<20+16*3)
	}
}

func TestNonceGoesStaleDuringAnUpload(t *testing.T) {
	d := &digestServer{algorithm: "MD5"}
	var expire sync.Once
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			expire.Do(func() {
				_, _ = io.Copy(io.Discard, r.Body)
				d.nonce.Add(1)
			})
		}
		d.ServeHTTP(w, r)
	})
	c := connect(t, load(t, s.URL, "username=ada"))
	c.expectStatus(200, "OPTIONS", "", nil)
	putLarge(c)
	equal(t, "bytes stored", d.stored.Load(), 8<<20)
}

func TestRefusedExpectIsDropped(t *testing.T) {
	d := &digestServer{algorithm: "MD5"}
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Expect") != "" {
			w.WriteHeader(http.StatusExpectationFailed)
			return
		}
		d.ServeHTTP(w, r)
	})
	c := connect(t, load(t, s.URL, "username=ada"))
	c.expectStatus(200, "OPTIONS", "", nil)
	putLarge(c)
	putLarge(c)
	equal(t, "requests", s.requests.Load(), 2+2+1)
}

func TestIgnoredExpectIsDropped(t *testing.T) {
	var expecting atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Expect") != "" {
			expecting.Add(1)
		}
		// Reading behind net/http's back keeps it from saying 100 Continue.
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.CopyN(io.Discard, buffered, r.ContentLength)
		_, _ = io.WriteString(conn, "HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
	})
	c := connect(t, load(t, s.URL, "bearer_token_command=true"))
	c.home.transports[0].ExpectContinueTimeout = time.Millisecond
	for range 3 {
		c.expectStatus(204, "PUT", "file", make([]byte, largeBody))
	}
	equal(t, "uploads that waited", expecting.Load(), 1)
}

func TestBearerTokenIsRefreshedOnce(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer new" {
			demand(w, `Bearer error="invalid_token"`)
		}
	})
	runs := filepath.Join(t.TempDir(), "runs")
	cfg := load(t, s.URL, "bearer_token_command=echo run >> "+runs+"; echo new")
	cfg.Secrets.Token = "old"
	c := connect(t, cfg)
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() { c.expectStatus(200, "GET", "file", nil) })
	}
	all.Wait()
	ran, _ := os.ReadFile(runs)
	equal(t, "runs of the command", string(ran), "run\n")
}

func TestFailingCommandIsNamedButNotShown(t *testing.T) {
	for command, want := range map[string]string{"echo locked >&2; exit 3 # hunter2": "locked", "true hunter2": "printed nothing"} {
		_, err := RunCommand(t.Context(), "password_command", command)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
			t.Errorf("error = %v, want %q without the command", err, want)
		}
	}
}

func TestRejectedPasswordIsNotHammered(t *testing.T) {
	var changed atomic.Bool
	var wrong atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if changed.Load() {
			wrong.Add(1)
			demand(w, "Basic")
			return
		}
		hasLogin(w, r)
	})
	c := connect(t, load(t, s.URL, "username=ada"))
	now := time.Now()
	c.guard.now = func() time.Time { return now }
	c.expectStatus(200, "OPTIONS", "", nil)

	changed.Store(true)
	for _, wantWrong := range []int64{2, 3, 4} {
		for range 50 {
			c.expectStatus(401, "GET", "file", nil)
		}
		equal(t, "attempts with the old password", wrong.Load(), wantWrong)
		now = now.Add(longestPause)
	}
	changed.Store(false)
	c.expectStatus(200, "GET", "file", nil)
	equal(t, "the log mentions it", strings.Contains(c.log.String(), "rejects the credentials"), true)
}

func TestPasswordCommandRunsOncePerPause(t *testing.T) {
	var right atomic.Value
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != right.Load() {
			demand(w, "Basic")
		}
	})
	// It prints how often it has run.
	runs := filepath.Join(t.TempDir(), "runs")
	c := connect(t, load(t, s.URL, "username=ada", "password_command=echo >>"+runs+"; wc -l <"+runs))
	now := time.Now()
	c.guard.now = func() time.Time { return now }
	right.Store(testPassword)
	c.expectStatus(200, "OPTIONS", "", nil)

	right.Store("1")
	c.expectStatus(200, "PUT", "file", []byte("content"))
	right.Store("3")
	for range 20 {
		c.expectStatus(401, "GET", "file", nil)
	}
	equal(t, "rejected since", c.RejectedSince(), now)
	now = now.Add(firstPause)
	c.expectStatus(200, "GET", "file", nil)
	equal(t, "rejected since", c.RejectedSince(), time.Time{})
}

func TestOneForbiddenFolderDoesNotShutTheRest(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if hasLogin(w, r) && r.URL.Path == "/private" {
			demand(w, "Basic")
		}
	})
	c := connect(t, load(t, s.URL, "username=ada"))
	c.expectStatus(401, "PROPFIND", "private", nil)
	c.expectStatus(200, "PROPFIND", "public", nil)
}

func TestRejectionIsCheckedWithNoConnectionToSpare(t *testing.T) {
	var probes atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if !hasLogin(w, r) {
			return
		}
		if r.URL.Path == "/" {
			probes.Add(1)
			return
		}
		demand(w, "Basic")
		_, _ = w.Write([]byte("a body holds its connection until it is read"))
	})
	connect(t, load(t, s.URL, "username=ada", "max_conns=1")).expectStatus(401, "PROPFIND", "private", nil)
	equal(t, "probes", probes.Load(), 1)
}

func FuzzChallenges(f *testing.F) {
	f.Add(`Negotiate abc==, Digest realm="a\", b", qop="auth", nextnonce=x, Basic`)
	f.Fuzz(func(t *testing.T, header string) {
		m := strongest(parseChallenges([]string{header}), "ada", "secret")
		if m == nil {
			return
		}
		m.withNextNonce(http.Header{"Authentication-Info": {header}})
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://dav.example/", nil)
		if _, err := m.authorize(req); err != nil {
			t.Errorf("picked %s, which cannot be answered: %v", m.name, err)
		}
	})
}

func TestADigestRealmIsSentBackByteForByte(t *testing.T) {
	for _, realm := range []string{"B\xfcro", "Büro\u00a0\t1", `a "b" \c`} {
		quoted := `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(realm) + `"`
		d := &digestServer{algorithm: "MD5"}
		s := serve(t, func(w http.ResponseWriter, r *http.Request) {
			got := parseChallenges([]string{"Digest", r.Header.Get("Authorization")})
			c := got[len(got)-1].params
			if c["realm"] != realm || c["response"] != d.hash(d.hash("ada", realm, testPassword), "n", d.hash(r.Method, r.RequestURI)) {
				demand(w, `Digest nonce="n", realm=`+quoted)
			}
		})
		connect(t, load(t, s.URL, "username=ada")).expectStatus(200, "PROPFIND", "", nil)
	}
}

func TestApacheWithADigestRealmInLatin1(t *testing.T) {
	const realm = "B\xfcro"
	accounts := filepath.Join(testenv.Dir(t), "accounts")
	testenv.Check(t, os.WriteFile(accounts, fmt.Appendf(nil, "ada:%s:%x\n", realm, md5.Sum([]byte("ada:"+realm+":"+testPassword))), 0o644))
	srv := testserver.Start(t, testserver.ApacheDigest, testserver.Options{
		Directives: "<Location /office>\nAuthName " + realm + "\nAuthUserFile " + accounts + "\n</Location>",
	})
	connect(t, load(t, srv.URL+"office/", "username=ada")).expectStatus(201, "MKCOL", "", nil)
}
