package locks_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http/httptest"
	"net/url"
	"time"

	server "golang.org/x/net/webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/locks"
)

// A lock is kept fresh, and keeps others out, until its hold is given up.
func Example() {
	srv := httptest.NewServer(&server.Handler{FileSystem: server.NewMemFS(), LockSystem: server.NewMemLS()})
	defer srv.Close()
	base, _ := url.Parse(srv.URL)
	client, err := davclient.New(base, davclient.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	ctx, report := context.Background(), locks.Request{Path: "report"}
	ada := locks.NewTable(client, locks.Options{Owner: "ada", Timeout: time.Minute})
	defer ada.Close(ctx)
	bob := locks.NewTable(client, locks.Options{Owner: "bob", Timeout: time.Minute})
	defer bob.Close(ctx)

	hold, err := ada.Acquire(ctx, report)
	if err != nil {
		log.Panic(err)
	}
	_, err = bob.Acquire(ctx, report)
	_, busy := errors.AsType[*locks.BusyError](err)
	fmt.Println("busy for bob:", busy)

	hold.Finish(ctx)
	_, err = bob.Acquire(ctx, report)
	fmt.Println("afterwards:", err)
	// Output:
	// busy for bob: true
	// afterwards: <nil>
}
