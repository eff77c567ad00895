package davclient_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"

	"github.com/emersion/go-webdav"
	server "golang.org/x/net/webdav"

	"github.com/davfs/davfs/davclient"
)

// This creates a file, and reads the version that a listing shows.
func Example() {
	srv := httptest.NewServer(&server.Handler{FileSystem: server.NewMemFS(), LockSystem: server.NewMemLS()})
	defer srv.Close()
	base, _ := url.Parse(srv.URL)
	login := webdav.HTTPClientWithBasicAuth(nil, "ada", "secret")
	client, err := davclient.New(base, davclient.Options{Transport: davclient.NewTransport(base, login)})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	ctx, content := context.Background(), strings.NewReader("hello\n")
	err = client.Put(ctx, "greeting", davclient.Upload{Body: content, Size: content.Size()}, davclient.Condition{Absent: true})
	if err != nil {
		log.Panic(err)
	}
	_, members, err := client.List(ctx, "")
	if err != nil {
		log.Panic(err)
	}
	for _, file := range members {
		fmt.Print(file.Name, ": ")
		if err := client.Get(ctx, file.Name, file, 0, file.Size, os.Stdout); err != nil {
			log.Panic(err)
		}
	}
	// Output: greeting: hello
}
