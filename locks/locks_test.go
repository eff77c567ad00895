package locks_test

import (
	"context"
	"errors"
	"net/url"
	"strconv"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
	"github.com/davfs/davfs/locks"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTable(t *testing.T, srv *testserver.Server, owner string) (*locks.Table, *davclient.Client) {
	t.Helper()
	base, err := url.Parse(srv.URL)
	check(t, err)
	client, err := davclient.New(base, davclient.Options{Timeout: 10 * time.Second})
	check(t, err)
	table := locks.NewTable(client, locks.Options{Owner: owner, Timeout: time.Minute})
	t.Cleanup(func() {
		table.Close(context.WithoutCancel(t.Context()))
		client.Close()
	})
	return table, client
}

func acquire(t *testing.T, table *locks.Table, req locks.Request) *locks.Hold {
	t.Helper()
	hold, err := table.Acquire(t.Context(), req)
	check(t, err)
	return hold
}

func serverWithFile(t *testing.T) *testserver.Server {
	t.Helper()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Put(t, "f", "content")
	return srv
}

func TestALockLastsUntilItsLastHolderIsDone(t *testing.T) {
	srv := serverWithFile(t)
	table, _ := newTable(t, srv, "us")
	first, second := acquire(t, table, locks.Request{Path: "f"}), acquire(t, table, locks.Request{Path: "f"})
	first.Finish(t.Context())
	if first.Finish(t.Context()); !srv.Locked(t, "f") {
		t.Error("it went with the first holder")
	}
	if second.Finish(t.Context()); srv.Locked(t, "f") {
		t.Error("it outlasted the last holder")
	}
}

func TestAFailedUpgradeNamesTheOwnerAndKeepsTheSharedLock(t *testing.T) {
	srv := serverWithFile(t)
	ours, _ := newTable(t, srv, "us")
	theirs, _ := newTable(t, srv, "them")
	acquire(t, ours, locks.Request{Path: "f", Shared: true})
	acquire(t, theirs, locks.Request{Path: "f", Shared: true})
	_, err := ours.Acquire(t.Context(), locks.Request{Path: "f"})
	if busy, ok := errors.AsType[*locks.BusyError](err); !ok || busy.Owner != "them" {
		t.Errorf("the upgrade gave %v", err)
	}
	if held := ours.Held(); len(held) != 1 || !held[0].Shared {
		t.Errorf("we hold %+v", held)
	}
}

func TestALockFollowsItsFileAcrossARename(t *testing.T) {
	srv := serverWithFile(t)
	table, client := newTable(t, srv, "us")
	hold := acquire(t, table, locks.Request{Path: "f"})
	check(t, table.Across(t.Context(), "f", "g", func() error {
		return client.Move(t.Context(), davclient.Transfer{From: "f", To: "g"})
	}))
	if path, _ := hold.Path(); path != "g" || !srv.Locked(t, "g") || srv.Exists(t, "f") {
		t.Errorf("the hold is on %q, and the server has %v", path, srv.Tree(t))
	}
}

func TestALockWhoseTokenWasNeverRecordedIsFoundAndReleased(t *testing.T) {
	srv := serverWithFile(t)
	crashed, _ := newTable(t, srv, "us")
	acquire(t, crashed, locks.Request{Path: "f"})
	next, _ := newTable(t, srv, "us")
	if next.Resume(davclient.Lock{Path: "f"}).Finish(t.Context()); srv.Locked(t, "f") {
		t.Error("it is still locked")
	}
}

func TestApacheLocksANewNameOnlyIfItIsFree(t *testing.T) {
	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
	srv.Put(t, "file", "content")
	srv.Put(t, "empty", "")
	srv.Mkdir(t, "folder")
	table, client := newTable(t, srv, "us")
	check(t, client.Connect(t.Context()))
	if hold := acquire(t, table, locks.Request{Path: "free", New: true}); !hold.Reserved || !srv.Locked(t, "free") {
		t.Errorf("a free name gave %+v", hold)
	}
	for _, name := range []string{"file", "empty", "folder"} {
		if _, err := table.Acquire(t.Context(), locks.Request{Path: name, New: true}); !errors.Is(err, davclient.ErrExists) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestASecondResumeForOnePathWaitsForTheFirst(t *testing.T) {
	srv := serverWithFile(t)
	crashed, _ := newTable(t, srv, "us")
	acquire(t, crashed, locks.Request{Path: "f"})
	next, _ := newTable(t, srv, "us")
	resumed := make(chan [2]*locks.Hold)
	go func() {
		resumed <- [2]*locks.Hold{next.Resume(davclient.Lock{Path: "f"}), next.Resume(crashed.Held()[0])}
	}()
	select {
	case holds := <-resumed:
		holds[0].Finish(t.Context())
		if holds[1].Finish(t.Context()); srv.Locked(t, "f") {
			t.Error("it is still locked")
		}
	case <-time.After(testenv.Patience):
		panic("the second Resume hangs") // t.Fatal would hang too, in the table's Close
	}
}

func TestOnlyARequiredLockFailsWhenTheServerWillNotGiveIt(t *testing.T) {
	srv := quirks.Named("TenLocksAtMost").Start(t)
	table, _ := newTable(t, srv, "us")
	for i := range 10 {
		acquire(t, table, locks.Request{Path: strconv.Itoa(i)})
	}
	if hold := acquire(t, table, locks.Request{Path: "more"}); hold != nil {
		t.Errorf("the eleventh gave %+v", hold)
	}
	if _, err := table.Acquire(t.Context(), locks.Request{Path: "more", Required: true}); !errors.Is(err, locks.ErrUnavailable) {
		t.Errorf("a required one gave %v", err)
	}
}
