package e2e

import (
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testserver"
)

func prefixStrippers() map[string]putInFront {
	setup := testserver.Front{TLS: true, Prefix: "/dav"}
	return map[string]putInFront{"nginx": nginxFront(testserver.NginxFront{Front: setup}), "caddy": caddyFront(setup)}
}

func cachingFront() putInFront { return nginxFront(testserver.NginxFront{Cache: true}) }

func TestFrontThatInterferesCarriesEverydayWork(t *testing.T) {
	behindFronts(t, map[string]putInFront{
		"nginx-prefix": prefixStrippers()["nginx"],
		"caddy-prefix": prefixStrippers()["caddy"],
		"nginx-cache":  cachingFront(),
		"nginx-limit":  nginxFront(testserver.NginxFront{PerSecond: 100, Burst: 20}),
	}, func(t *testing.T, srv *testserver.Server) { everydayOn(t, mountOdd(t, srv)) })
}

func TestHarmFrontRedirectsAForbiddenChange(t *testing.T) {
	t.Parallel()
	const forbid = "<Location /share/me/archive>\n<Limit DELETE MOVE PUT>\nRequire all denied\n</Limit>\n</Location>\n"
	files := testserver.Tree{"share/theirs": "theirs", "share/me/mine": "mine", "share/me/archive/old": "old"}
	for name, start := range map[string]func(*testing.T) *testserver.Server{
		"ErrorDocument": func(t *testing.T) *testserver.Server {
			return apacheWith(t, forbid+"ErrorDocument 403 http://%{HTTP_HOST}/share/", nil)
		},
		"error_page": func(t *testing.T) *testserver.Server {
			return apacheWith(t, forbid, nil).BehindNginx(t, testserver.NginxFront{ForbiddenGoesTo: "/share/"})
		},
		"error_page-to-a-file": func(t *testing.T) *testserver.Server {
			return apacheWith(t, forbid, nil).BehindNginx(t, testserver.NginxFront{ForbiddenGoesTo: "/share/me/mine"})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := start(t)
			storeOldFiles(t, srv, files)
			before := srv.Tree(t)
			m := mountOdd(t, srv.At(srv.URL+"share/me/"), "timeout=3")
			defer m.Kill() // a refused save may be waiting
			for _, script := range []string{`rm archive/old`, `mv archive/old moved`, `printf new | dd of=archive/old`} {
				if result := m.Try(script); result.Code == 0 {
					t.Errorf("%s is forbidden, and succeeded", script)
				}
				wantTree(t, srv.Tree(t), before)
			}
		})
	}
}

func TestHarmFrontCachesDownloads(t *testing.T) {
	t.Parallel()
	t.Run("OwnAppends", func(t *testing.T) {
		t.Parallel()
		m := mountOdd(t, cachingFront()(t, apacheWith(t, "", testserver.Tree{"log": "0\n"})), quickRefresh)
		for _, line := range []string{"1", "2", "3", "4"} {
			m.Sh(`echo $1 | dd of=log oflag=append conv=notrunc`, line)
			time.Sleep(1100 * time.Millisecond) // Apache's ETag turns strong after a second
		}
		wantCleanFinish(t, m, testserver.Tree{"log": "0\n1\n2\n3\n4\n"})
	})
	for name, theirs := range map[string]string{"AnotherClientsSave": "theirs\n", "AnotherClientsSaveOfEqualSize": "new\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := cachingFront()(t, apacheWith(t, "", nil))
			storeOldFiles(t, srv, testserver.Tree{"f": "old\n"})
			m := mountOdd(t, srv, quickRefresh)
			wantContent(t, m.Path("f"), "old\n")
			srv.Put(t, "f", theirs)
			outlastQuickRefresh()
			works(`echo ours | dd of=f oflag=append conv=notrunc`, testserver.Tree{"f": theirs + "ours\n"})(t, m)
		})
	}
}

func TestHarmFrontStripsAPrefix(t *testing.T) {
	t.Parallel()
	for name, bystanders := range map[string]testserver.Tree{
		"Alone":                      {},
		"BesideAFolderOfThatName":    {"dav/": "", "dav/report": "bystander", "dav/fresh": "bystander too"},
		"BesideAnEmptyOneOfThatName": {"dav/": ""},
	} {
		t.Run(name, func(t *testing.T) {
			behindFronts(t, prefixStrippers(), func(t *testing.T, srv *testserver.Server) {
				storeOldFiles(t, srv, bystanders)
				storeOldFiles(t, srv, testserver.Tree{"tmp": "new", "report": "old", "other": "other", "d/f": "inner"})
				m := mountOdd(t, srv, "timeout=5")
				result := m.Try(`mv tmp report; mv other fresh; mv d e`)
				want := testserver.Tree{"report": "new", "fresh": "other", "e/": "", "e/f": "inner"}
				maps.Copy(want, bystanders)
				if diff := srv.Tree(t).Diff(want); diff != "" || result.Code != 0 {
					t.Fatalf("%s\n%s", diff, result)
				}
				wantCleanFinish(t, m, want)
			})
		})
	}
}

func TestVerdictFrontLimitsTheRate(t *testing.T) {
	behindFronts(t, map[string]putInFront{
		"503": nginxFront(testserver.NginxFront{PerSecond: 5, Burst: 3}),
		"429": nginxFront(testserver.NginxFront{PerSecond: 5, Burst: 3, ThrottleStatus: http.StatusTooManyRequests}),
	}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "old")
		savesGetThrough(t, mountOdd(t, srv, "timeout=15"))
	})
}
