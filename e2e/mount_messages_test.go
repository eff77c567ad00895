package e2e

import (
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestLoginFailuresSayWhereThePasswordCameFrom(t *testing.T) {
	t.Parallel()
	srv := withBasicLogin(t, startEmbedded(t), new(atomic.Int64))
	m := testmount.Prepare(t, srv)
	secrets := filepath.Join(m.Home, "secrets")
	for _, tc := range []struct{ line, before, options, want string }{
		{"", "", "", "no password was given"},
		{"", "", "username=ada", "no password was given"},
		{"", "echo sesame |", "username=ada", "came from standard input"},
		{"", "", "username=ada,password_command=echo sesame", "came from password_command"},
		{srv.URL + " ada hunter2", "DAVFS_PASSWORD=sesame", "", "came from DAVFS_PASSWORD, not from line 1 of"},
		{srv.URL + " ada sesame", "", "", "came from line 1 of"},
		{srv.URL + " ada sesame#sesame", "", "", "probably cut it short"},
		{srv.URL + " sesame", "", "", "taken for the user name"},
		{srv.URL + " sesame", "echo guess |", "", "came from standard input"},
		{srv.URL + "sub ada sesame", "", "", "its line 1 is for another path, not /"},
	} {
		check(t, os.WriteFile(secrets, []byte(tc.line), 0o600))
		for _, command := range []string{`mount "$1" "$2"`, `doctor "$1"`} {
			options := m.OptionList() + ",log_file=" + m.Home + "/log,secrets=" + secrets + "," + tc.options
			result := m.Try(`cd /; `+tc.before+` davfs `+command+` -o "$3"`, srv.URL, m.Dir, options)
			wantOutput(t, result, 1, tc.want, secrets)
			wantEqual(t, "the password shows in "+result.String(), strings.Contains(result.Stdout+result.Stderr, "sesame"), false)
		}
	}
}

func TestStatusAndLogTellOfALoginThatIsWantedLater(t *testing.T) {
	t.Parallel()
	var private atomic.Bool
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !private.Load() {
				next.ServeHTTP(w, r)
				return
			}
			w.Header().Set("WWW-Authenticate", `Basic realm="dav"`)
			w.WriteHeader(http.StatusUnauthorized)
		})
	})
	secrets := filepath.Join(testenv.Dir(t), "secrets")
	check(t, os.WriteFile(secrets, nil, 0o600))
	m := testmount.New(t, srv, "secrets="+secrets)
	private.Store(true)
	for range 2 {
		wantOutput(t, m.Davfs("status", m.Dir), 0, "rejects the login", "no password was given", secrets)
	}
	m.ExpectLog("wants a login.*no password was given.*" + secrets)
	private.Store(false)
	wantEqual(t, "connected", reportedStatus(t, m).Connected, true)
}

func TestTheWrongSchemeSuggestsTheOther(t *testing.T) {
	t.Parallel()
	wantAdvice := func(t *testing.T, srv *testserver.Server) {
		url, advice := strings.Replace(srv.URL, "https:", "http:", 1), "use https://"
		if url == srv.URL {
			url, advice = strings.Replace(srv.URL, "http:", "https:", 1), "use http://"
		}
		m := testmount.Prepare(t, srv)
		wantOneLine(t, m.Davfs("mount", "--foreground", url, m.Dir, "-o", m.OptionList()), 1, advice)
		result := examine(t, srv.At(url))
		wantFindings(t, result, 1, "reachability=ok tls=failed")
		wantOutput(t, result, 1, advice)
	}
	for _, kind := range []testserver.Kind{testserver.ApacheTLS, testserver.ApacheBehindNginx, testserver.Apache, testserver.Nginx, testserver.Lighttpd} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			wantAdvice(t, testserver.Start(t, kind, testserver.Options{}))
		})
	}
	t.Run("go", func(t *testing.T) {
		t.Parallel()
		untrusted := httptest.NewUnstartedServer(nil)
		untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
		untrusted.StartTLS()
		defer untrusted.Close()
		wantAdvice(t, &testserver.Server{URL: untrusted.URL})
	})
}

func TestMountHelperTakesATLSPortThatHangsUpForNoOutage(t *testing.T) {
	t.Parallel()
	certified := httptest.NewTLSServer(nil)
	defer certified.Close()
	// Unlike Go's HTTP server, a bare TLS listener has no words for a client that speaks plain HTTP.
	listener, err := tls.Listen("tcp", "127.0.0.1:0", certified.TLS)
	check(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Read(make([]byte, 1))
			conn.Close()
		}
	}()
	s := newSandbox(t, &testserver.Server{URL: "http://" + listener.Addr().String()})
	wantOneLine(t, s.try("root", `mount -t davfs "$URL" /mnt/dav`), 32, "use https://")
	s.wantNothingLeft()
}

func TestMountWarnsOfFilesInTheMountPointAndOfUser(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	const mount = `mount -t davfs "$URL" /mnt/dav "$@"; umount /mnt/dav`
	wantOneLine(t, s.try("root", mount, "-o", "user=ada"), 0, "warning", "did you mean username")
	s.sh("root", `touch /mnt/dav/.hidden; echo "$URL /mnt/ada/dav davfs user,noauto 0 0" > /etc/fstab`)
	wantOneLine(t, s.try("root", mount), 0, "warning", "/mnt/dav is not empty")
	wantEqual(t, "a user's line", s.try("ada", "mkdir dav; mount /mnt/ada/dav; umount dav"), testenv.Result{})
	s.wantNothingLeft()
}
