package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/doctor"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// examine runs the doctor with the options that would mount srv.
func examine(t *testing.T, srv *testserver.Server, args ...string) testenv.Result {
	t.Helper()
	m := testmount.Prepare(t, srv)
	return m.Davfs(append([]string{"doctor", "--json", srv.URL, "-o", m.OptionList()}, args...)...)
}

// wantFindings takes pairs such as "locks=ok".
func wantFindings(t *testing.T, result testenv.Result, code int, want string) {
	t.Helper()
	wantOutput(t, result, code)
	found := map[string]bool{}
	for _, f := range jsonLines[doctor.Finding](t, result.Stdout) {
		found[f.Check+"="+string(f.Result)] = f.Found != "" && f.Meaning != ""
	}
	for pair := range strings.FieldsSeq(want) {
		if !found[pair] {
			t.Errorf("no %s in:\n%s", pair, result.Stdout)
		}
	}
}

func TestCommandDoctorTellsWhatServersDo(t *testing.T) {
	t.Parallel()
	for kind, want := range map[testserver.Kind]string{
		testserver.Embedded:  "locks=ok preconditions=ok properties=ok partial-updates=limited",
		testserver.GoWebDAV:  "locks=limited properties=limited",
		testserver.ApacheTLS: "locks=ok preconditions=ok properties=ok partial-updates=ok quota=limited",
		testserver.Nginx:     "locks=ok preconditions=limited properties=limited listing=limited",
		testserver.Lighttpd:  "locks=ok preconditions=ok properties=ok",
		testserver.Sabre:     "locks=ok preconditions=ok properties=ok partial-updates=ok quota=ok",
		testserver.Rclone:    "locks=ok preconditions=limited properties=limited partial-updates=limited",
		testserver.Cyrus:     "locks=limited preconditions=ok properties=limited quota=ok",

		testserver.Tomcat:            "locks=ok properties=ok",
		testserver.Subversion:        "locks=ok preconditions=ok properties=limited ranges=limited",
		testserver.XRootD:            "locks=limited preconditions=limited properties=limited disproved=limited",
		testserver.Chezdav:           "locks=ok preconditions=limited",
		testserver.PyWebDAV:          "locks=limited properties=limited ranges=limited",
		testserver.ApacheBehindNginx: "locks=ok preconditions=ok properties=ok",
	} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{})
			srv.Put(t, "mine", "content")
			if !strings.Contains(want, "ranges=") {
				want += " ranges=ok"
			}
			wantFindings(t, examine(t, srv, "--write"), 0, "fuse=ok reachability=ok auth=ok webdav=ok writing=ok proved=ok "+want)
			wantTree(t, srv.Tree(t), testserver.Tree{"mine": "content"})
		})
	}
}

func TestCommandDoctorListsClaimsUnderTheirVerdict(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.XRootD, testserver.Options{})
	verdicts := map[string]string{}
	for _, f := range jsonLines[doctor.Finding](t, examine(t, srv, "--write").Stdout) {
		for _, claim := range f.Claims {
			verdicts[claim] = f.Check
		}
	}
	wantEqual(t, "renaming", verdicts["renames files"], "proved")
	wantEqual(t, "conditions", verdicts["refuses a new file over an existing one"], "disproved")
	wantOutput(t, testmount.Davfs(t, "doctor", "--write", "-v", srv.URL), 0, "disproved", "- renames files\n")
}

func TestCommandDoctorEndsWithAVerdictInPlainWords(t *testing.T) {
	t.Parallel()
	verdict := func(args ...string) string {
		before, last, _ := strings.Cut(testmount.Davfs(t, append([]string{"doctor"}, args...)...).Stdout, "verdict")
		wantEqual(t, "claims are listed unasked", strings.Contains(before, "claims"), false)
		return last
	}
	srv := startEmbedded(t)
	wantMentions(t, verdict("--write", srv.URL), "you can keep your files here", "both versions are kept")
	wantMentions(t, verdict(srv.URL), "mounted and read", "--write")
	wantMentions(t, verdict(srv.URL+"missing"), "must be mended")
	wantMentions(t, verdict("--write", testserver.Start(t, testserver.XRootD, testserver.Options{}).URL), "can be lost", "modes, times and links are not kept")
}

func TestCommandDoctorWarnsThatNamesMayBeHidden(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	wantFindings(t, examine(t, srv), 0, "hidden-names=untested")
	wantEqual(t, "warns after trying", strings.Contains(examine(t, srv, "--write").Stdout, "hidden-names"), false)
}

func TestCommandDoctorFailsWhereAMountWould(t *testing.T) {
	t.Parallel()
	for step, refused := range map[string]string{"making a folder": "MKCOL", "saving a new file": "PUT", "renaming over a file": "MOVE"} {
		srv, faulty := frontWithFaults(t, startEmbedded(t))
		faulty.Always(proxy.Is(refused), proxy.Refuse(http.StatusForbidden, 0))
		result := examine(t, srv, "--write")
		wantFindings(t, result, 1, "webdav=ok writing=failed")
		wantOutput(t, result, 1, step)
		wantTree(t, srv.Tree(t), testserver.Tree{})
	}
}

func TestCommandDoctorSaysWhatBecameOfAPasswordNotAskedFor(t *testing.T) {
	t.Parallel()
	open := startEmbedded(t)
	open.User, open.Password = "ada", "secret"
	wantOutput(t, examine(t, open), 0, "Basic, as ada, sent unasked")
	refusing := open.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") != "" {
				w.WriteHeader(http.StatusBadRequest)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	wantFindings(t, examine(t, refusing), 0, "auth=limited webdav=ok")
}

func TestCommandDoctorOnlyReadsByDefault(t *testing.T) {
	t.Parallel()
	srv, requests := startEmbedded(t).Record(t)
	srv.Put(t, "100% a file", "content")
	wantFindings(t, examine(t, srv), 0, "tls=ok ranges=ok locks=untested properties=untested")
	wantOutput(t, testmount.Davfs(t, "doctor", srv.URL), 0, "round-trip", " ms", "can be mounted")
	all := requests.Requests()
	wantEqual(t, "requests that only read, of "+all.String(), len(all.Method("OPTIONS", "PROPFIND", "GET", "HEAD")), len(all))
}

func TestCommandDoctorTakesNoHeaderForProof(t *testing.T) {
	t.Parallel()
	// It sends Apache's DAV header, and ignores every condition.
	wantFindings(t, examine(t, testserver.Start(t, testserver.XRootD, testserver.Options{})), 0, "preconditions=untested properties=untested")
}

func TestCommandDoctorNamesTheLayerThatFails(t *testing.T) {
	t.Parallel()
	gone := httptest.NewServer(nil)
	gone.Close()
	untrusted := httptest.NewTLSServer(nil)
	defer untrusted.Close()
	embedded := startEmbedded(t)
	guarded := testserver.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
		w.WriteHeader(http.StatusUnauthorized)
	}), "/")
	guarded.User, guarded.Password = "ada", "hunter2"
	readOnly, faulty := frontWithFaults(t, embedded)
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(http.StatusForbidden, 0))

	for _, tc := range []struct {
		srv            *testserver.Server
		findings, text string
	}{
		{embedded.At(gone.URL), "reachability=failed", "connection refused"},
		{embedded.At(untrusted.URL), "reachability=ok tls=failed", "trust_ca_cert"},
		{embedded.At(strings.Replace(embedded.URL, "http:", "https:", 1)), "tls=failed", "does not speak TLS"},
		{guarded, "auth=failed", "rejected the password"},
		{embedded.At(embedded.URL + "none/"), "webdav=failed", "no such folder"},
		{readOnly, "webdav=ok writing=failed", "-o ro"},
	} {
		result := examine(t, tc.srv, "--write")
		wantFindings(t, result, 1, tc.findings)
		wantOutput(t, result, 1, tc.text)
		wantEqual(t, "password printed", strings.Contains(result.String(), "hunter2"), false)
	}
	wantTree(t, embedded.Tree(t), testserver.Tree{})
}

func TestCommandDoctorCleansUpWhenInterrupted(t *testing.T) {
	t.Parallel()
	srv, faulty := frontWithFaults(t, startEmbedded(t))
	gate := proxy.NewGate()
	defer gate.Open()
	faulty.Always(proxy.Is("PUT"), proxy.HoldReply(gate))
	process, _ := runInBackground(t, testmount.Prepare(t, srv).Command(testmount.Binary(t), "doctor", "--write", srv.URL))
	testenv.Eventually(t, "the trial save", gate.Reached)
	process.Signal(syscall.SIGINT)
	awaitExitCode(t, process, 1)
	wantTree(t, srv.Tree(t), testserver.Tree{})
}

func TestCommandDoctorSuggestsNextcloudsDAVAddress(t *testing.T) {
	t.Parallel()
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/cloud/status.php" {
			fmt.Fprint(w, `{"installed":true,"maintenance":false,"productname":"Nextcloud"}`)
		} else {
			fmt.Fprint(w, "<!DOCTYPE html><title>Log in</title>")
		}
	}))
	defer web.Close()
	for _, page := range []string{"/cloud", "/cloud/index.php/apps/files/?dir=/Photos", "/cloud/apps/files/"} {
		srv := &testserver.Server{URL: web.URL + page, User: "ada l", Password: "secret"}
		wantOutput(t, examine(t, srv), 1, `"suggested_url":"`+web.URL+`/cloud/remote.php/dav/files/ada%20l/"`)
	}
}
