package proxy_test

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// echo starts a server that returns each body, and counts the requests that reached it whole.
func echo(t *testing.T) (*httptest.Server, *atomic.Int64) {
	t.Helper()
	var whole atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			whole.Add(1)
			_, _ = w.Write(body)
		}
	}))
	t.Cleanup(server.Close)
	return server, &whole
}

func post(url string, body []byte) (status int, reply []byte, err error) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Post(url, "text/plain", bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	defer func() { _ = response.Body.Close() }()
	reply, err = io.ReadAll(response.Body)
	return response.StatusCode, reply, err
}

func startLink(t *testing.T, options proxy.LinkOptions) *proxy.Link {
	t.Helper()
	server, _ := echo(t)
	link, err := proxy.NewLink(server.Listener.Addr().String(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(link.Close)
	return link
}

func TestLinkIsNoFasterThanItsWindow(t *testing.T) {
	link := startLink(t, proxy.Far())
	body := make([]byte, 8<<20)
	_, _ = rand.Read(body)
	start := time.Now()
	_, reply, err := post("http://"+link.Addr(), body)
	if err != nil || !bytes.Equal(reply, body) {
		t.Fatalf("got %d bytes back, error %v", len(reply), err)
	}
	// A lower bound, which a busy machine cannot break: the handshake, then 7.5 round trips each way.
	if took, least := time.Since(start), 16*proxy.Far().RTT; took < least {
		t.Errorf("8 MiB each way took %v; the window allows no less than %v", took, least)
	}
}

func TestLinkRefusesExtraConnections(t *testing.T) {
	link := startLink(t, proxy.LinkOptions{MaxConns: 1})
	first, err := net.Dial("tcp", link.Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = first.Close() }()
	if _, _, err := post("http://"+link.Addr(), nil); err == nil {
		t.Error("a second connection was served")
	}
	if got, want := link.Conns(), (proxy.ConnCounts{Open: 1, Peak: 1, Accepted: 1, Refused: 1}); got != want {
		t.Errorf("counts are %+v, want %+v", got, want)
	}
}

func startFaulty(t *testing.T) (*proxy.Faulty, *atomic.Int64) {
	t.Helper()
	server, whole := echo(t)
	p, err := proxy.NewFaulty(server.URL + "/dav/")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p, whole
}

func TestFaults(t *testing.T) {
	body := []byte(strings.Repeat("x", 100))
	for name, c := range map[string]struct {
		fault   proxy.Fault
		status  int
		broken  bool
		reached int64
	}{
		"refuse":        {proxy.Refuse(429, 1), 429, false, 0},
		"cut request":   {proxy.CutRequest(1000), 0, true, 0},
		"lose reply":    {proxy.LoseReply(), 0, true, 1},
		"replace reply": {proxy.ReplaceReply(504), 504, false, 1},
		"cut reply":     {proxy.CutReply(1000), 200, true, 1},
	} {
		t.Run(name, func(t *testing.T) {
			p, reached := startFaulty(t)
			rule := p.Inject(proxy.Is("POST", "f"), 1, c.fault)
			status, _, err := post(p.URL()+"f", body)
			if status != c.status || (err != nil) != c.broken || reached.Load() != c.reached {
				t.Errorf("status %d, error %v, reached the server %d times; want %+v", status, err, reached.Load(), c)
			}
			if _, reply, err := post(p.URL()+"f", body); err != nil || !bytes.Equal(reply, body) || rule.Fired() != 1 {
				t.Errorf("after the fault: reply %q, error %v, fired %d times", reply, err, rule.Fired())
			}
		})
	}
}

func TestGateHoldsARequest(t *testing.T) {
	p, reached := startFaulty(t)
	gate := proxy.NewGate()
	p.Always(proxy.Any, proxy.HoldRequest(gate))
	done := make(chan error)
	go func() {
		_, _, err := post(p.URL(), []byte("x"))
		done <- err
	}()
	for !gate.Reached() {
		time.Sleep(time.Millisecond)
	}
	if reached.Load() != 0 || p.Active() != 1 {
		t.Errorf("at the gate: %d reached the server, %d active", reached.Load(), p.Active())
	}
	gate.Open()
	if err := <-done; err != nil || reached.Load() != 1 {
		t.Errorf("after the gate: error %v, %d reached the server", err, reached.Load())
	}
}

func TestOutage(t *testing.T) {
	p, _ := startFaulty(t)
	for _, down := range []bool{true, false} {
		p.SetDown(down)
		if _, _, err := post(p.URL(), nil); (err != nil) != down {
			t.Errorf("down is %v, error is %v", down, err)
		}
	}
}
