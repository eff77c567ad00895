package jmap_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/jmap/jmaptest"
)

func clientOf(t *testing.T, handler http.Handler) (*jmap.Client, *bytes.Buffer) {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	var log bytes.Buffer
	return jmap.New(server.URL+jmaptest.WellKnown, server.Client().Transport, slog.New(slog.NewTextHandler(&log, nil))), &log
}

func files(id, unit string, used, limit int64) jmaptest.Quota {
	return jmaptest.Quota{ID: id, ResourceType: unit, Used: used, HardLimit: limit, Scope: "account", Types: []string{"Email", "FileNode"}}
}

func TestLimitsAreTheTightestThatCoverFiles(t *testing.T) {
	mail := files("mail", jmap.Octets, 9, 10)
	mail.Types = []string{"Email"}
	server := jmaptest.New(mail, files("small", jmap.Octets, 100, 1000), files("tight", jmap.Octets, 4900, 5000), files("over", jmap.Count, 12, 10))
	client, _ := clientOf(t, server)
	for range 3 {
		space, count, ok := client.Limits(t.Context())
		if !ok || space != (davclient.Quota{Used: 4900, Available: 100}) || count != (davclient.Quota{Used: 12, Available: 0}) {
			t.Fatalf("got %+v, %+v, %v", space, count, ok)
		}
	}
	if calls := server.Calls(); !slices.Equal(calls, []string{"session", "get all"}) {
		t.Errorf("three readings in a row made the calls %q", calls)
	}
}

func TestStaysCurrent(t *testing.T) {
	for name, tc := range map[string]struct {
		maxChanges int
		forget     bool
		wantAll    bool
	}{
		"by changes":               {},
		"changes cannot be told":   {forget: true, wantAll: true},
		"changes come in portions": {maxChanges: 1, wantAll: true},
	} {
		t.Run(name, func(t *testing.T) {
			server := jmaptest.New(files("a", jmap.Octets, 1, 10), files("b", jmap.Octets, 2, 10))
			server.MaxChanges = tc.maxChanges
			client, _ := clientOf(t, server)
			if _, err := client.Quotas(t.Context(), 0); err != nil {
				t.Fatal(err)
			}
			server.Calls()
			server.Set(files("a", jmap.Octets, 4, 10))
			server.Set(files("a", jmap.Octets, 5, 20), files("c", jmap.Count, 3, 10))
			if tc.forget {
				server.ForgetHistory()
			}
			quotas, err := client.Quotas(t.Context(), 0)
			var got []string
			for _, q := range quotas {
				got = append(got, fmt.Sprintf("%s %d/%d", q.ID, q.Used, q.HardLimit))
			}
			if err != nil || !slices.Equal(got, []string{"a 5/20", "c 3/10"}) {
				t.Errorf("got %q, %v", got, err)
			}
			if calls := server.Calls(); calls[0] != "changes" || slices.Contains(calls, "get all") != tc.wantAll {
				t.Errorf("calls were %q", calls)
			}
		})
	}
}

func TestAsksOnlyForCapabilitiesOnOffer(t *testing.T) {
	server := jmaptest.New(files("a", jmap.Octets, 1, 10))
	server.Capabilities = []string{jmaptest.Core, jmaptest.Quotas}
	client, _ := clientOf(t, server)
	if quotas, err := client.Quotas(t.Context(), 0); err != nil || len(quotas) != 0 {
		t.Errorf("got %v, %v; want no quota and no error", quotas, err)
	}
}

func TestFailureIsLoggedOnce(t *testing.T) {
	lacking := jmaptest.New()
	lacking.Capabilities = []string{jmaptest.Core}
	for want, handler := range map[string]http.Handler{
		"RFC 9425":           lacking,
		"404":                http.NotFoundHandler(),
		"not a JMAP session": http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }),
	} {
		client, log := clientOf(t, handler)
		for range 3 {
			if _, err := client.Quotas(t.Context(), 0); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		if _, _, ok := client.Limits(t.Context()); ok || strings.Count(log.String(), "\n") != 1 {
			t.Errorf("%s: ok is %v and the log:\n%s", want, ok, log)
		}
	}
}

func TestNeverLeavesTheNamedOrigin(t *testing.T) {
	var visits atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { visits.Add(1) }))
	defer other.Close()
	pointing := jmaptest.New()
	pointing.APIURL = other.URL + jmaptest.APIPath
	for _, handler := range []http.Handler{pointing, http.RedirectHandler(other.URL, http.StatusTemporaryRedirect)} {
		client, _ := clientOf(t, handler)
		if _, err := client.Quotas(t.Context(), 0); err == nil || !strings.Contains(err.Error(), "credentials go only to") {
			t.Errorf("got %v", err)
		}
	}
	if visits.Load() != 0 {
		t.Error("the other origin got a request")
	}
}
