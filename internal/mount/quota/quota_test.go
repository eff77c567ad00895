package quota

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/jmap"
)

func loggedWatch() (w *Watch, warnings func() int) {
	var log bytes.Buffer
	return NewWatch(slog.New(slog.NewTextHandler(&log, nil))), func() int { return strings.Count(log.String(), "quota nearly full") }
}

func percent(used int64) davclient.Quota { return davclient.Quota{Used: used, Available: 100 - used} }

func TestWarnsOnceForEachFilling(t *testing.T) {
	w, logged := loggedWatch()
	for i, step := range []struct {
		folder        string
		quota         davclient.Quota
		logged, shown int
	}{
		{"", percent(50), 0, 0},
		{"own", davclient.Quota{Used: 5000, Available: -1}, 0, 0},
		{"a/b", percent(91), 1, 1},
		{"", percent(91), 1, 1},
		{"a", percent(95), 1, 1},
		{"", percent(88), 1, 0},
		{"", percent(100), 1, 1},
		{"", percent(40), 1, 0},
		{"", percent(90), 2, 1},
	} {
		w.Observe(step.folder, step.quota)
		if logged() != step.logged || len(w.Warnings()) != step.shown {
			t.Fatalf("step %d: %d logged, shown %q", i, logged(), w.Warnings())
		}
	}
}

func TestJMAPWarnsAtTheServersLimit(t *testing.T) {
	w, logged := loggedWatch()
	q := jmap.Quota{ID: "q", Unit: jmap.Count, Used: 49, WarnLimit: jmap.FigureOf(50), HardLimit: 100}
	for want := range 2 {
		w.observeJMAP([]jmap.Quota{q})
		w.observeJMAP([]jmap.Quota{q})
		if logged() != want || len(w.Warnings()) != want {
			t.Fatalf("at %d: %d logged, shown %q", q.Used, logged(), w.Warnings())
		}
		q.Used++
	}
	if w.observeJMAP(nil); len(w.Warnings()) != 0 {
		t.Error("the warning outlived its quota")
	}
}

func TestPollsSeldom(t *testing.T) {
	for want, reading := range map[int32]davclient.Quota{12: percent(10), 1: {Used: -1, Available: -1}} {
		synctest.Test(t, func(t *testing.T) {
			var requests atomic.Int32
			w, _ := loggedWatch()
			go Meter{Watch: w, WebDAV: func(context.Context, string) (davclient.Quota, error) {
				requests.Add(1)
				return reading, nil
			}}.Poll(t.Context())
			if time.Sleep(4 * time.Minute); requests.Load() != 0 {
				t.Error("polled in the first minutes")
			}
			if time.Sleep(57 * time.Minute); requests.Load() != want {
				t.Errorf("%d requests in an hour for %+v, want %d", requests.Load(), reading, want)
			}
		})
	}
}

func TestBelowFindsOwnQuotasWhileSomeoneWrites(t *testing.T) {
	var written atomic.Int64
	w, _ := loggedWatch()
	m := Meter{
		Watch: w,
		Folders: func(_ context.Context, path string) ([]string, error) {
			return map[string][]string{"": {"a", "b", "closed"}, "a": {"team"}, "a/team": {"sub"}}[path], nil
		},
		WebDAV: func(_ context.Context, path string) (davclient.Quota, error) {
			if path == "closed" {
				return davclient.Quota{}, davclient.ErrDenied
			}
			if strings.HasPrefix(path, "a/team") {
				return percent(30), nil
			}
			return davclient.Quota{Used: 1, Available: 1e6 - written.Add(1)}, nil
		},
	}
	top, err := m.Read(t.Context(), "")
	if err != nil {
		t.Fatal(err)
	}
	found, err := m.Below(t.Context(), top)
	if len(found) != 1 || found[0].Path != "a/team" || !errors.Is(err, davclient.ErrDenied) {
		t.Errorf("found %+v, %v", found, err)
	}
}
