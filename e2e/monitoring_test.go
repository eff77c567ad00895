package e2e

import (
	"net/http"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// demandLogin makes a server ask for a password, which the mount does not have, while the flag is set.
func demandLogin(demanding *atomic.Bool) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if demanding.Load() {
				w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			next.ServeHTTP(w, r)
		})
	}
}

func TestStatusCheckFailsWithOneLineUntilAllIsWell(t *testing.T) {
	t.Parallel()
	var demanding atomic.Bool
	srv := startEmbedded(t)
	m, link := mountWithConflicts(t, srv.Behind(t, demandLogin(&demanding)), "f")
	m.Allow("wants a login")
	health := func() testenv.Result { return m.Davfs("status", "--check", m.Dir) }
	awaitHealth := func() {
		t.Helper()
		testenv.Eventually(t, "all is well", func() bool { return health() == testenv.Result{} })
	}
	wantOneLine(t, health(), 1, "1 conflict")
	m.Sh("davfs conflicts resolve f --keep theirs")
	wantEqual(t, "once settled", health(), testenv.Result{})

	refusal := link.Always(func(r proxy.Request) bool { return r.Method == http.MethodPut || r.Method == "MKCOL" }, proxy.Refuse(http.StatusForbidden, 0))
	m.Sh("echo 1 > refused; mkdir folder")
	testenv.Eventually(t, "both are refused", func() bool { return len(reportedStatus(t, m).Failures) == 2 })
	wantOneLine(t, health(), 1, "1 file on this computer only", "1 change refused")
	refusal.Remove()
	m.Sh("davfs recover retry . --all; davfs sync . || true")
	wantEqual(t, "once recovered", health(), testenv.Result{})

	demanding.Store(true)
	wantOneLine(t, health(), 1, "rejects the login")
	demanding.Store(false)
	awaitHealth()
	link.SetDown(true)
	wantOneLine(t, health(), 1, "the server is away")
	link.SetDown(false)
	awaitHealth()
	m.Kill()
	wantOneLine(t, health(), 1, "is gone")
}

// metrics returns a reader of samples, by name and labels other than mount, after promtool has accepted them.
func metrics(t *testing.T, m *testmount.Mount) func(series string) float64 {
	t.Helper()
	result := m.Davfs("status", "--metrics", m.Dir)
	wantOutput(t, result, 0)
	lint := exec.Command("promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(result.Stdout)
	wantEqual(t, "promtool", testenv.Run(t, lint), testenv.Result{})
	text := strings.NewReplacer(`{mount="`+m.Dir+`"}`, "", `mount="`+m.Dir+`",`, "").Replace(result.Stdout)
	return func(series string) float64 {
		t.Helper()
		sample := regexp.MustCompile(`(?m)^davfs_` + regexp.QuoteMeta(series) + ` (.*)$`).FindStringSubmatch(text)
		if sample == nil {
			t.Fatalf("no %s in:\n%s", series, text)
		}
		value, err := strconv.ParseFloat(sample[1], 64)
		check(t, err)
		return value
	}
}

func TestStatusMetricsFollowTheMount(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "promtool")
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 10 * mib})
	srv.Put(t, "remote", noise(100*kib, 1))
	m, link := mountWithConflicts(t, srv, "f")
	before := metrics(t, m)
	link.Reset()
	m.Sh("head -c 200000 /dev/zero > new; davfs sync . || true; cat remote > /dev/null; dd if=remote of=/dev/null iflag=direct bs=128k")
	now := metrics(t, m)
	grown := func(series string) float64 { return now(series) - before(series) }
	wantEqual(t, "PUTs", grown(`request_duration_seconds_count{method="PUT"}`), float64(len(link.Requests(proxy.Is("PUT")))))
	wantEqual(t, "bytes are counted", grown("sent_bytes_total") >= 200000 && grown("received_bytes_total") >= 100*kib, true)
	wantEqual(t, "the cache is counted", grown("cache_hits_total") > 0 && grown("cache_misses_total") > 0, true)
	wantEqual(t, "results are counted", now(`requests_total{method="PROPFIND",result="207"}`) > 0 && now(`requests_total{method="OPTIONS",result="error"}`) > 0, true)
	wantEqual(t, "quota", now("quota_used_bytes")+now("quota_available_bytes"), 10*mib)
	wantEqual(t, "state", [...]float64{now("up"), now("connected"), now("conflicts"), now("backlog_changes")}, [...]float64{1, 1, 1, 0})

	link.Always(proxy.Is("PUT"), proxy.Stall())
	m.Sh("echo 1234 > waiting")
	now = metrics(t, m)
	wantEqual(t, "backlog", now("backlog_changes") == 1 && now("backlog_bytes") == 5 && now("backlog_age_seconds") > 0, true)
	m.Kill()
	wantEqual(t, "up", metrics(t, m)("up"), 0)
}
