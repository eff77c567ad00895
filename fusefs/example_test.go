package fusefs_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"os/exec"

	"github.com/emersion/go-webdav"
	server "golang.org/x/net/webdav"

	"github.com/davfs/davfs/fusefs"
)

// This mounts a server, lets another program work in the mount, and unmounts.
func Example() {
	srv := httptest.NewServer(&server.Handler{FileSystem: server.NewMemFS(), LockSystem: server.NewMemLS()})
	defer srv.Close()
	home, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(home)
	if err := os.Mkdir(home+"/dav", 0o700); err != nil {
		log.Panic(err)
	}

	ctx, unmount := context.WithCancel(context.Background())
	defer unmount()
	err = fusefs.Run(ctx, fusefs.Config{
		URL:        srv.URL,
		Dir:        home + "/dav",
		StateDir:   home + "/davfs",
		HTTPClient: webdav.HTTPClientWithBasicAuth(nil, "ada", "secret"),
		Ready: func() {
			defer unmount()
			output, _ := exec.Command("sh", "-c", `echo hello > "$0" && cat "$0"`, home+"/dav/greeting").CombinedOutput()
			fmt.Print(string(output))
		},
	})
	fmt.Println("error:", err)
	// Output:
	// hello
	// error: <nil>
}
