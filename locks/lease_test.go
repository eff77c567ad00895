package locks_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/locks"
)

// fillNewFolder makes the folder d, and locks new names in it until it is leased or has had plenty.
func fillNewFolder(t *testing.T, srv *testserver.Server) (table *locks.Table, client *davclient.Client, leased func() bool) {
	t.Helper()
	table, client = newTable(t, srv, "us")
	check(t, client.Mkcol(t.Context(), "d", nil))
	table.MadeFolder("d")
	srv.Put(t, "d/Theirs", "precious")
	leased = func() bool { return len(table.Covering("d/any")) > 0 }
	for i := 0; i < 40 && !leased(); i++ {
		acquire(t, table, locks.Request{Path: fmt.Sprint("d/", i), New: true}).Finish(t.Context())
	}
	return table, client, leased
}

func apache(t *testing.T) *testserver.Server {
	t.Helper()
	t.Parallel()
	// Slow locks make a lease last long enough for a busy machine.
	return testserver.Start(t, testserver.Apache, testserver.Options{}).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "LOCK" && r.Header.Get("If-None-Match") != "" {
				time.Sleep(250 * time.Millisecond)
			}
			next.ServeHTTP(w, r)
		})
	})
}

func TestALeaseVouchesOnlyForNamesThatAreSurelyFree(t *testing.T) {
	table, _, leased := fillNewFolder(t, apache(t))
	for name, free := range map[string]bool{"new": true, "Theirs": false, "theirs": false, "café": false, "a b": false} {
		hold := acquire(t, table, locks.Request{Path: "d/" + name, New: true})
		if !leased() || hold.Reserved != free {
			t.Errorf("%q: leased is %v, and reserved %v", name, leased(), hold.Reserved)
		}
	}
}

func TestFilesThatOutlastALeaseGetTheirOwnLocks(t *testing.T) {
	srv := apache(t)
	table, client, leased := fillNewFolder(t, srv)
	for _, name := range []string{"d/unsaved", "d/saved"} {
		acquire(t, table, locks.Request{Path: name, New: true})
	}
	check(t, table.Use(t.Context(), "d/saved", func(held []davclient.Lock) error {
		return client.Put(t.Context(), "d/saved", davclient.Upload{Body: strings.NewReader("x"), Size: 1}, davclient.Condition{Absent: true, Locks: held})
	}))
	testenv.Eventually(t, "the lease has made way for two locks", func() bool { return !leased() && len(table.Held()) == 2 })
	srv.Put(t, "d/Theirs", "writable again")
	if !srv.Locked(t, "d/unsaved") || !srv.Locked(t, "d/saved") {
		t.Error("an open file is not locked")
	}
}

func TestALockOnAnExistingFileEndsTheLease(t *testing.T) {
	table, _, leased := fillNewFolder(t, apache(t))
	if !leased() {
		t.Fatal("there is no lease")
	}
	if path, _ := acquire(t, table, locks.Request{Path: "d/Theirs", Required: true}).Path(); path != "d/Theirs" || leased() {
		t.Errorf("the lock is on %q, and leased is %v", path, leased())
	}
}

func TestAFolderLockThatCoversNoMembersIsNoLease(t *testing.T) {
	srv := apache(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "LOCK" && strings.HasSuffix(r.URL.Path, "/d/") {
				w.Header().Set("Lock-Token", "<urn:uuid:00000000-0000-4000-8000-000000000001>")
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	if _, _, leased := fillNewFolder(t, srv); leased() {
		t.Error("a lock that keeps nobody out stands for the files' locks")
	}
}

func TestALockWaitsForTheSlowReleaseOfALeaseAboveIt(t *testing.T) {
	srv := apache(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "UNLOCK" && strings.HasSuffix(r.URL.Path, "/d/") {
				time.Sleep(5 * time.Second)
			}
			next.ServeHTTP(w, r)
		})
	})
	table, _, leased := fillNewFolder(t, srv)
	if !leased() {
		t.Fatal("there is no lease")
	}
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	_, _ = table.Acquire(impatient, locks.Request{Path: "d/Theirs"}) // which ends the lease
	if path, _ := acquire(t, table, locks.Request{Path: "d/next", New: true}).Path(); path != "d/next" {
		t.Errorf("the lock is on %q", path)
	}
}
