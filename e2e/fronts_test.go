package e2e

import (
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// putInFront starts a real proxy before a server.
type putInFront func(*testing.T, *testserver.Server) *testserver.Server

func nginxFront(setup testserver.NginxFront) putInFront {
	return func(t *testing.T, srv *testserver.Server) *testserver.Server { return srv.BehindNginx(t, setup) }
}

func caddyFront(setup testserver.Front) putInFront {
	return func(t *testing.T, srv *testserver.Server) *testserver.Server { return srv.BehindCaddy(t, setup) }
}

func apacheWith(t *testing.T, directives string, files testserver.Tree) *testserver.Server {
	t.Helper()
	srv := testserver.Start(t, testserver.Apache, testserver.Options{Directives: directives})
	for name, content := range files {
		srv.Put(t, name, content)
	}
	return srv
}

// behindFronts runs test in parallel on a new Apache behind each front.
func behindFronts(t *testing.T, fronts map[string]putInFront, test func(*testing.T, *testserver.Server)) {
	t.Helper()
	t.Parallel()
	for name, front := range fronts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, front(t, apacheWith(t, "", nil)))
		})
	}
}

func TestFrontWithHTTP2CarriesEverydayWork(t *testing.T) {
	secure := testserver.Front{TLS: true}
	behindFronts(t, map[string]putInFront{
		"nginx": nginxFront(testserver.NginxFront{Front: secure, StreamUploads: true, ForbiddenGoesTo: "/"}),
		"caddy": caddyFront(secure),
	}, func(t *testing.T, srv *testserver.Server) {
		everydayOn(t, testmount.New(t, srv), everydayStep{"LargeFileArrives", largeFileArrives})
	})
}
