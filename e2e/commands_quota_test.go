package e2e

import (
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/mount/jmap/jmaptest"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestCommandQuota(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 8 * mib})
	srv.Put(t, "plain/f", noise(mib, 1))
	srv.Put(t, "teams/red/sub/f", noise(mib, 2))
	srv.Embedded.SetQuota("teams/red", 2*mib)
	m := testmount.New(t, srv)
	wantOutput(t, m.Try("davfs quota"), 0, "[#####---------------]  25%  2.0 MiB used, 6.0 MiB available")
	wantOutput(t, m.Try("davfs quota teams/red/sub/f"), 0, "1.0 MiB available")
	wantOutput(t, m.Try("davfs quota none"), 1, "none")
	wantEqual(t, "quota -r", m.Sh("davfs quota -r --json"),
		`{"path":"","used_bytes":2097152,"available_bytes":6291456,"nearly_full":false}
{"path":"teams/red","used_bytes":1048576,"available_bytes":1048576,"nearly_full":false}
`)
}

func TestCommandQuotaWhereThereIsNone(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, testserver.Start(t, testserver.Apache, testserver.Options{}))
	wantOutput(t, m.Try("davfs quota"), 0, "none reported")
	wantOutput(t, m.Try("davfs quota --json"), 0, `"used_bytes":null,"available_bytes":null`)
}

func TestCommandQuotaNearlyFullWarnsOnce(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 100 * kib})
	srv.Put(t, "sub/f", noise(95*kib, 1))
	m := testmount.New(t, srv)
	m.Sh("df .")
	m.ExpectLog("quota nearly full")
	m.Sh("df sub; davfs quota; davfs quota -r sub")
	wantOutput(t, m.Davfs("status", m.Dir), 0, "quota nearly full: / is 95% used, 5.0 KiB left")
	wantEqual(t, "warnings in the log", strings.Count(m.Log(), "quota nearly full"), 1)
	m.Sh("rm sub/f; davfs quota")
	wantEqual(t, "warnings after freeing space", len(reportedStatus(t, m).Warnings), 0)
}

func TestCommandQuotaFromJMAP(t *testing.T) {
	t.Parallel()
	octets := jmaptest.Quota{
		ID: "o", ResourceType: "octets", Scope: "account", Name: "ada", Description: new("Shared with mail\r"), Types: []string{"Email", "FileNode"},
		Used: 2 * mib, WarnLimit: new(int64(6 * mib)), SoftLimit: new(int64(7 * mib)), HardLimit: 8 * mib,
	}
	count := jmaptest.Quota{ID: "c", ResourceType: "count", Scope: "domain", Name: "staff", Types: []string{"FileNode"}, Used: 40, HardLimit: 500}
	standIn := jmaptest.New(octets, count)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 100 * mib}).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch user, password, _ := r.BasicAuth(); {
			case user != "ada" || password != "secret":
				w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
				w.WriteHeader(http.StatusUnauthorized)
			case strings.Contains(r.URL.Path, "jmap"):
				standIn.ServeHTTP(w, r)
			default:
				next.ServeHTTP(w, r)
			}
		})
	})
	srv.User, srv.Password = "ada", "secret"
	m := testmount.New(t, srv, "jmap="+srv.URL+jmaptest.WellKnown[1:])
	var df unix.Statfs_t
	available := func() int64 {
		check(t, unix.Statfs(m.Dir, &df))
		return int64(df.Bavail) * df.Bsize
	}
	wantEqual(t, "df", available(), 6*mib)
	wantEqual(t, "df -i", [2]uint64{df.Files, df.Ffree}, [2]uint64{500, 460})
	for _, command := range []string{"quota", "status"} {
		wantOutput(t, m.Davfs(command, m.Dir), 0, "account quota ada: warn 6.0 MiB, soft 7.0 MiB, hard 8.0 MiB", `Shared with mail\r`,
			"40 files used, 460 available", "domain quota staff: hard 500")
	}

	standIn.Calls()
	octets.Used = 6 * mib
	standIn.Set(octets, count)
	wantOutput(t, m.Davfs("quota", "--json", m.Dir), 0, `"nearly_full":true`, `"used":6291456`, `"warn_limit":null`)
	wantEqual(t, "calls to catch up", strings.Join(standIn.Calls(), ","), "changes,get,get")
	m.ExpectLog("quota nearly full.*ada")
	testenv.Eventually(t, "df to follow", func() bool { return available() == 2*mib })
}

func TestCommandQuotaFallsBackWhereJMAPLacksIt(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Cyrus, testserver.Options{Quota: 8 * mib})
	origin, _, _ := strings.Cut(srv.URL, "/dav/")
	m := testmount.New(t, srv, "jmap="+origin+"/jmap/")
	for range 2 {
		wantOutput(t, m.Try("df -h .; davfs quota"), 0, "8.0M", "8.0 MiB available", "JMAP is not used", "RFC 9425")
	}
	m.ExpectLog("JMAP quotas are not available")
	wantEqual(t, "lines in the log", strings.Count(m.Log(), "JMAP quotas are not available"), 1)
}
