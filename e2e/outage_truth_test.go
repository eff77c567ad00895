package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func loginForm(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html")
	_, _ = io.WriteString(w, "<html><body>Please log in</body></html>")
}

// behindPortal has portal answer in the server's place while the switch is on.
func behindPortal(t *testing.T, srv *testserver.Server, portal http.HandlerFunc) (*testserver.Server, *atomic.Bool) {
	var captive atomic.Bool
	return srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if captive.Load() {
				portal(w, r)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	}), &captive
}

func TestLoginPageIsAnOutage(t *testing.T) {
	t.Parallel()
	hotel, open := behindPortal(t, startEmbedded(t), loginForm)
	open.Store(true)
	for name, portal := range map[string]http.HandlerFunc{
		"200": loginForm,
		"302": func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, hotel.URL, http.StatusFound) },
		"302 on the same host": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/login" {
				loginForm(w, r)
			} else {
				http.Redirect(w, r, "/login", http.StatusFound)
			}
		},
		"511": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNetworkAuthenticationRequired) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			// The second is as long as the form.
			want := testserver.Tree{"d/": "", "d/cached": "content", "unread": fmt.Sprintf("%39s", "never read"), "short": "s"}
			for _, path := range []string{"d/cached", "unread", "short"} {
				srv.Put(t, path, want[path])
			}
			front, captive := behindPortal(t, srv, portal)
			// With this timeout, a single wait for the server would outlast the test.
			m := testmount.New(t, front, "writeback", "timeout=600", "file_refresh=600", "dir_refresh=0.1").AllowServerTrouble()
			for _, unread := range []string{"unread", "short"} {
				m.Sh("cat d/cached; ls")
				captive.Store(true)
				_, err := os.ReadFile(m.Path(unread))
				wantErrno(t, err, syscall.EIO)
				outlastQuickRefresh()
				wantEqual(t, "the cache", m.Sh("ls d; cat d/cached; echo new > d/new"), "cached\ncontent")
				wantOutput(t, m.Davfs("status", m.Dir), 0, "away: ", "login form", "since ", "put d/new")
				wantOutput(t, m.Davfs("sync", m.Dir), 1, "unreachable")

				captive.Store(false)
				awaitEmptyBacklog(t, m)
				wantContent(t, m.Path(unread), want[unread])
				m.Sh("rm d/new; davfs sync .")
			}
			wantCleanFinish(t, m, want)
		})
	}
}

func TestMountHelperComesUpBehindALoginPage(t *testing.T) {
	t.Parallel()
	srv, captive := behindPortal(t, startEmbedded(t), loginForm)
	srv.Put(t, "f", "here")
	s := newSandbox(t, srv)
	captive.Store(true)
	wantOneLine(t, s.try("root", `davfs mount "$URL" /mnt/dav`), 1, "login form")
	wantOneLine(t, s.try("root", `mount -t davfs -o timeout=600 "$URL" /mnt/dav`), 0, "login form", "connect later")
	wantEqual(t, "cat behind the login page", s.try("root", "cat /mnt/dav/f").Code, 1)
	captive.Store(false)
	testenv.Eventually(t, "the mount connects", func() bool { return s.try("root", "cat /mnt/dav/f").Stdout == "here" })
	s.sh("root", "umount /mnt/dav")
	s.wantNothingLeft()
}

func TestStatusOfAnIdleMountAsksTheServer(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, startEmbedded(t))
	testenv.Eventually(t, "status says connected", func() bool { return strings.Contains(m.Davfs("status", m.Dir).Stdout, "  connected") })
	faulty.SetDown(true)
	wantOutput(t, m.Davfs("status", m.Dir), 0, "away: ")
}

func TestNobodyWaitsTwiceForAnAbsentServer(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	m, faulty := faultyMount(t, srv, "timeout=2")
	statFile(t, m.Path("f"))
	refusal := faulty.Always(proxy.Any, proxy.Refuse(http.StatusBadGateway, 0))
	wantErrno(t, tryOpen(m.Path("f"), os.O_RDONLY), syscall.EIO)
	testenv.Eventually(t, "a call fails without a request for its file", func() bool {
		faulty.Reset()
		wantErrno(t, tryOpen(m.Path("f"), os.O_RDONLY), syscall.EIO)
		wantErrno(t, os.Mkdir(m.Path("d"), 0o755), syscall.EIO)
		return len(faulty.Requests(func(r proxy.Request) bool { return r.Path != "" })) == 0
	})
	refusal.Remove()
	testenv.Eventually(t, "the mount reconnects by itself", func() bool { return mountReport(t, m).Connected })
	wantContent(t, m.Path("f"), "content")
}

func TestChangedPasswordIsFetchedAgain(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"secrets", "password_command"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			var right atomic.Value
			var wrong atomic.Int64
			srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					_, password, given := r.BasicAuth()
					if password == right.Load() {
						next.ServeHTTP(w, r)
						return
					}
					if given {
						wrong.Add(1)
					}
					w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
					w.WriteHeader(http.StatusUnauthorized)
				})
			})
			secrets := filepath.Join(testenv.Dir(t), "secrets")
			store := func(password string) { check(t, os.WriteFile(secrets, []byte(srv.URL+" ada "+password+"\n"), 0o600)) }
			option := map[string]string{"secrets": secrets, "password_command": "cut -d' ' -f3 " + secrets}[source]
			store("first")
			right.Store("first")
			m := testmount.New(t, srv, "username=ada", source+"="+option).Allow("rejects the credentials")
			writeFile(t, m.Path("f"), "1")

			store("second")
			right.Store("second")
			writeFile(t, m.Path("f"), "2")
			wantEqual(t, "connected", mountReport(t, m).Connected, true)

			right.Store("third")
			wrong.Store(0)
			for range 20 {
				wantErrno(t, os.Mkdir(m.Path("d"), 0o755), syscall.EACCES)
			}
			wantOutput(t, m.Davfs("status", m.Dir), 0, "rejects the login", "since ")
			origin := "the password came from " + map[string]string{"secrets": "line 1 of " + secrets, "password_command": source}[source]
			wantOutput(t, m.Davfs("status", m.Dir), 0, origin)
			m.ExpectLog("rejects the credentials.*" + origin)
			wantEqual(t, "login_rejected", mountReport(t, m).LoginRejected, true)
			if tries := wrong.Load(); tries > 5 {
				t.Errorf("the server saw the old password %d times", tries)
			}
			// The command runs again only after a pause, for which internal/mount/auth has the test.
			if source == "secrets" {
				store("third")
				check(t, os.Mkdir(m.Path("d"), 0o755))
				wantEqual(t, "connected", mountReport(t, m).Connected, true)
			}
		})
	}
}
