package fusefs_test

import (
	"flag"
	"net/url"
	"os"
	"os/exec"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/fusefs"
	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// An example cannot skip itself.
	if point.CheckFUSE(false) != nil && os.Getenv(testenv.StrictVariable) != "1" {
		_ = flag.Set("test.skip", "^Example")
	}
	// An unmounted filesystem must leave nothing running.
	goleak.VerifyTestMain(m)
}

func TestAnotherProgramCanServeAMount(t *testing.T) {
	testmount.NeedFUSE(t)
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Put(t, "from", "content")
	base, err := url.Parse(srv.URL)
	if err != nil {
		t.Fatal(err)
	}
	client, err := davclient.New(base, davclient.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	dir := testenv.Dir(t)
	t.Cleanup(func() { _ = testmount.Detach(dir) })
	err = fusefs.Serve(dir, client, t.TempDir(), fusefs.Options{}, func(server *fusefs.Server) {
		t.Log(testenv.Run(t, exec.Command("cp", dir+"/from", dir+"/to")))
		if err := server.Unmount(); err != nil {
			t.Fatal(err)
		}
	})
	if diff := srv.Tree(t).Diff(testserver.Tree{"from": "content", "to": "content"}); err != nil || diff != "" {
		t.Errorf("Serve gave %v; on the server:\n%s", err, diff)
	}
}
