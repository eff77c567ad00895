package locks_test

import (
	"errors"
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/locks"
)

func TestALockThatCouldNotBeFoundAtTheStartIsFoundWhenItIsInTheWay(t *testing.T) {
	var away atomic.Bool
	srv := serverWithFile(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if away.Load() {
				panic(http.ErrAbortHandler)
			}
			next.ServeHTTP(w, r)
		})
	})
	crashed, _ := newTable(t, srv, "us")
	acquire(t, crashed, locks.Request{Path: "f"})
	base, err := url.Parse(srv.URL)
	check(t, err)
	client, err := davclient.New(base, davclient.Options{Timeout: 3 * time.Second})
	check(t, err)
	defer client.Close()
	next := locks.NewTable(client, locks.Options{Owner: "us", Timeout: time.Minute})
	defer next.Close(t.Context())
	locked := func([]davclient.Lock) error { return davclient.ErrLocked }

	away.Store(true)
	defer next.Resume(davclient.Lock{Path: "f"}).Release()
	_ = next.Use(t.Context(), "f", locked) // it returns after the search has failed
	away.Store(false)
	if err := next.Use(t.Context(), "f", locked); !errors.Is(err, locks.ErrRetaken) || len(next.Covering("f")) != 1 {
		t.Errorf("got %v with the locks %+v", err, next.Covering("f"))
	}
}
