package model_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// TestTreeThroughOutages is TestTree with write-back, while the server comes and goes and the mount is
// restarted. All that is cached must work as on a local disk, and in the end the queue must empty.
// e2e/audit has the same with power cuts, for fewer kinds of call.
func TestTreeThroughOutages(t *testing.T) {
	t.Parallel()
	server := testserver.Start(t, testserver.Embedded, testserver.Options{})
	link, err := proxy.NewFaulty(server.URL)
	testenv.Check(t, err)
	t.Cleanup(link.Close)
	w := &world{
		server: server,
		mount: testmount.New(t, server.At(link.URL()), "writeback", "file_refresh=0.05", "dir_refresh=0.05").
			Allow(live.StartingOffline, "cannot deliver a change", testmount.LeftWork),
		witness: testmount.New(t, server, "file_refresh=0.001", "dir_refresh=0.001"),
		models:  t.TempDir(),
	}
	rapid.Check(t, func(t *rapid.T) {
		r := w.begin(t, seedTree()...)
		defer r.end()
		var outage *proxy.Rule
		goOffline := func(t *rapid.T) {
			if outage == nil {
				r.apply(t, wholeTree())
				t.Log("// The server goes away.")
				// Unlike a dead link, a login page is known for an outage at once.
				outage = link.Always(proxy.Any, proxy.Refuse(http.StatusNetworkAuthenticationRequired, 0))
				// A read that is the first to meet the outage can fail for a file that changed moments ago.
				w.awaitConnected(t, false)
			}
		}
		goOnline := func(t *rapid.T) {
			if outage != nil {
				t.Log("// The server is back.")
				outage.Remove()
				outage = nil
				w.awaitConnected(t, true)
			}
		}
		defer goOnline(t)
		actions := map[string]func(*rapid.T){"offline": goOffline, "online": goOnline, "restart": func(t *rapid.T) {
			t.Log("// The mount is restarted.")
			must(t, errors.Join(r.model.closeAll(), r.mounted.closeAll()))
			w.mount.Daemon().Signal(syscall.SIGTERM)
			w.mount.Wait()
			w.mount.Remount()
		}}
		for name, draw := range (treeDrawer{r.model}).steps() {
			// The values of attributes are not cached.
			if !strings.Contains(name, "xattr") {
				actions[name] = func(t *rapid.T) { r.apply(t, draw(t)) }
			}
		}
		goOffline(t)
		t.Repeat(actions)
		r.apply(t, wholeTree())
		goOnline(t)
		r.finish(t)
	})
}

// awaitConnected has the mount find out whether the server is there.
func (w *world) awaitConnected(t *rapid.T, connected bool) {
	must(t, testenv.Poll(func() error {
		status := w.mount.Davfs("status", "--json", w.mount.Dir)
		if !strings.Contains(strings.ReplaceAll(status.Stdout, " ", ""), fmt.Sprint(`"connected":`, connected)) {
			return errors.New(status.String())
		}
		return nil
	}))
}
