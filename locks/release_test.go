package locks_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/locks"
)

// onUnlock puts a front before srv that gives each UNLOCK to handle.
func onUnlock(t *testing.T, srv *testserver.Server, handle func(w http.ResponseWriter, r *http.Request, next http.Handler)) *testserver.Server {
	t.Helper()
	return srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "UNLOCK" {
				handle(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	})
}

func move(ctx context.Context, table *locks.Table, client *davclient.Client, from, to string) error {
	return table.Across(ctx, from, to, func() error {
		return client.Move(ctx, davclient.Transfer{From: from, To: to, Source: davclient.Condition{Locks: table.Covering(from)}})
	})
}

func TestAnUnlockThatAlwaysFailsHoldsUpNothing(t *testing.T) {
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Apache} {
		for name, acts := range map[string]bool{"the lock is gone": true, "the lock stays": false} {
			t.Run(string(kind)+"/"+name, func(t *testing.T) {
				srv := testserver.Start(t, kind, testserver.Options{})
				srv.Put(t, "f", "content")
				table, client := newTable(t, onUnlock(t, srv, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
					if acts {
						next.ServeHTTP(httptest.NewRecorder(), r)
					}
					w.WriteHeader(http.StatusInternalServerError)
				}), "us")
				// It ends before the client would stop repeating a request.
				ctx, cancel := context.WithTimeout(t.Context(), 9*time.Second)
				defer cancel()
				lock := func(path string) *locks.Hold {
					t.Helper()
					hold, err := table.Acquire(ctx, locks.Request{Path: path, Required: true})
					check(t, err)
					if !srv.Locked(t, path) {
						t.Fatalf("%s is not locked", path)
					}
					return hold
				}

				lock("f").Finish(ctx)
				hold := lock("f")
				check(t, move(ctx, table, client, "f", "g"))
				if path, _ := hold.Path(); path != "g" || !srv.Locked(t, "g") {
					t.Errorf("after the rename the hold is on %q", path)
				}
				hold.Release()
				lock("f").Release()
				check(t, table.Use(ctx, "g", func(held []davclient.Lock) error {
					return client.Delete(ctx, "g", false, davclient.Condition{Locks: held})
				}))
				table.Removed(ctx, "g")
				lock("g").Release()
				table.Close(ctx)
				check(t, ctx.Err())
			})
		}
	}
}

func TestARemovalDoesNotWaitForItsUnlock(t *testing.T) {
	srv := serverWithFile(t)
	answer := make(chan struct{})
	var answered atomic.Bool
	table, _ := newTable(t, onUnlock(t, srv, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		select {
		case <-answer:
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
		answered.Store(true)
	}), "us")
	hold := acquire(t, table, locks.Request{Path: "f"})
	table.Removed(t.Context(), "f")
	if _, held := hold.Path(); held || answered.Load() || len(table.Covering("f")) > 0 {
		t.Errorf("held: %v, waited: %v, tokens: %v", held, answered.Load(), table.Covering("f"))
	}
	close(answer)
	srv.WaitUnlocked(t, "f")
}

func TestAFailedUnlockIsRepeatedInTheBackground(t *testing.T) {
	srv := serverWithFile(t)
	var mended atomic.Bool
	table, _ := newTable(t, onUnlock(t, srv, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if mended.Load() {
			next.ServeHTTP(w, r)
		} else {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}), "us")
	acquire(t, table, locks.Request{Path: "f"}).Finish(t.Context())
	mended.Store(true)
	testenv.Eventually(t, "the lock is released", func() bool { return len(table.Held()) == 0 })
	if srv.Locked(t, "f") {
		t.Error("it was forgotten, not released")
	}
}

func TestAFolderIsRenamedOnceTheLockInItIsReleased(t *testing.T) {
	for failures, want := range map[int64]error{2: nil, 1 << 30: davclient.ErrLocked} {
		srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
		srv.Put(t, "d/f", "content")
		var unlocks atomic.Int64
		table, client := newTable(t, onUnlock(t, srv, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if unlocks.Add(1) > failures {
				next.ServeHTTP(w, r)
			} else {
				w.WriteHeader(http.StatusInternalServerError)
			}
		}), "us")
		acquire(t, table, locks.Request{Path: "d/f"})
		err := table.Across(t.Context(), "d", "e", func() error {
			return client.Move(t.Context(), davclient.Transfer{From: "d", To: "e", Dir: true})
		})
		if !errors.Is(err, want) || srv.Exists(t, "e/f") != (want == nil) {
			t.Errorf("with %d failures: %v, and the server has %v", failures, err, srv.Tree(t))
		}
	}
}
