package davclient_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func faulty(t *testing.T, opts davclient.Options) (peer, *proxy.Faulty) {
	t.Helper()
	srv := embedded(t)
	faults, err := proxy.NewFaulty(srv.URL)
	check(t, err)
	t.Cleanup(faults.Close)
	return connect(t, srv.At(faults.URL()), opts), faults
}

func isAway(p peer) bool {
	select {
	case <-p.Away():
		return true
	default:
		return false
	}
}

// crowd makes many changes at once, retrying as the journal does.
func crowd(t *testing.T, p peer) {
	t.Helper()
	var group errgroup.Group
	for i := range 120 {
		group.Go(func() error {
			return p.Retry(t.Context(), func() error { return p.Put(t.Context(), fmt.Sprint(i), upload("x"), davclient.Condition{}) })
		})
	}
	check(t, group.Wait())
}

func TestServerThatResetsExtraConnections(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	link, err := proxy.NewLink(strings.Trim(strings.TrimPrefix(srv.URL, "http://"), "/"), proxy.LinkOptions{RTT: 20 * time.Millisecond, MaxConns: 10})
	check(t, err)
	t.Cleanup(link.Close)
	crowd(t, connect(t, srv.At("http://"+link.Addr()+"/"), davclient.Options{}))
	if refused := link.Conns().Refused; refused == 0 || refused > 40 {
		t.Fatalf("%d connections were refused", refused)
	}
}

func TestServerThatLeavesExtraConnectionsWaiting(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(davserver.New(davserver.Options{Dir: t.TempDir()}))
	server.Listener = netutil.LimitListener(server.Listener, 10)
	server.Start()
	t.Cleanup(server.Close)
	p := connect(t, &testserver.Server{URL: server.URL}, davclient.Options{})
	var group errgroup.Group
	for i := range 120 {
		// With no retry, a request that was left to stall would fail the test.
		group.Go(func() error { return p.Put(t.Context(), fmt.Sprint(i), upload("x"), absent()) })
	}
	check(t, group.Wait())
}

func TestThrottlingLowersTheNumberOfRequests(t *testing.T) {
	t.Parallel()
	var running, refused atomic.Int32
	crowd(t, behind(t, davclient.Options{}, intercept(http.MethodPut, func(w http.ResponseWriter, _ *http.Request) bool {
		defer running.Add(-1)
		if running.Add(1) > 4 {
			refused.Add(1)
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
		time.Sleep(10 * time.Millisecond) // the server's work
		return false
	})))
	if refused.Load() > 60 {
		t.Fatalf("%d requests were refused", refused.Load())
	}
}

func TestTransfersAndSpeculationLeaveRoom(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{MaxConns: 4})
	version := p.create("large", noise(1<<20))
	gate := proxy.NewGate()
	faults.Always(proxy.Is(http.MethodGet), proxy.HoldRequest(gate))
	var group errgroup.Group
	for range 8 {
		group.Go(func() error { return p.Get(t.Context(), "large", version, 0, version.Size, io.Discard) })
	}
	testenv.Eventually(t, "the transfers are under way", func() bool { return len(faults.Requests(proxy.Is(http.MethodGet))) == 3 })

	guess, promote := davclient.Speculative(t.Context())
	guessed := make(chan error)
	go func() {
		_, _, err := p.List(guess, "")
		guessed <- err
	}()
	faults.Reset()
	for range 5 {
		p.stat("large")
	}
	equal(t, "requests while the transfers hang", len(faults.Requests(proxy.Any)), 5)
	promote()
	check(t, <-guessed)
	gate.Open()
	check(t, group.Wait())
}

func TestSpeculationIsNotRetried(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{})
	faults.Inject(proxy.Is("PROPFIND"), 2, proxy.Refuse(http.StatusBadGateway, 0))
	guess, promote := davclient.Speculative(t.Context())
	_, err := p.Stat(guess, "")
	equal(t, "IsTransient", davclient.IsTransient(err), true)
	promote()
	_, err = p.Stat(guess, "")
	check(t, err)
}

func TestDownloadResumesWhereItBroke(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{})
	content := noise(200_000)
	version := p.create("f", content)
	faults.Inject(proxy.Is(http.MethodGet), 3, proxy.CutReply(50_000))
	got, err := p.get("f", version, 0, version.Size)
	check(t, err)
	equal(t, "content", got, content)
	gets := faults.Requests(proxy.Is(http.MethodGet))
	if last := gets[len(gets)-1]; last.Range == "" {
		t.Fatalf("the download began again: %v", gets)
	}
}

func TestDownloadOfFileRewrittenInPlaceFails(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	p := connect(t, srv.Behind(t, func(next http.Handler) http.Handler {
		return intercept(http.MethodGet, func(w http.ResponseWriter, r *http.Request) bool {
			old := httptest.NewRecorder()
			next.ServeHTTP(old, r)
			srv.Put(t, "f", noise(1<<20 + 1)[1:])
			w.Header().Set("ETag", old.Header().Get("ETag"))
			fmt.Fprint(w, old.Body.String()[:1000]+srv.Get(t, "f")[1000:])
			return true
		})(next)
	}), davclient.Options{})
	_, err := p.get("f", p.create("f", noise(1<<20)), 0, 1<<20)
	wantErr(t, err, davclient.ErrChanged)
}

func TestOutageEndsInUnreachableAndHealsByItself(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{Timeout: shortTimeout})
	faults.SetDown(true)
	_, err := p.Stat(t.Context(), "")
	wantErr(t, err, davclient.ErrUnreachable)
	equal(t, "IsTransient", davclient.IsTransient(err), false)
	testenv.Eventually(t, "the server is away", func() bool { return isAway(p) && p.AwayCause() != nil })
	faults.SetDown(false)
	testenv.Eventually(t, "the server is back", func() bool { return !isAway(p) && p.AwayCause() == nil })
}

func TestSilentServerIsAway(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{Timeout: shortTimeout})
	faults.Always(proxy.Any, proxy.Stall())
	err := p.Retry(t.Context(), func() error { return p.Put(t.Context(), "f", upload("x"), absent()) })
	wantErr(t, err, davclient.ErrUnreachable)
	testenv.Eventually(t, "the server is away", func() bool { return isAway(p) })
}

func TestOneBrokenFileIsNoOutage(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{Timeout: shortTimeout})
	away := p.Away()
	faults.Always(proxy.Is("PROPFIND", "broken"), proxy.Refuse(http.StatusInternalServerError, 0))
	_, err := p.Stat(t.Context(), "broken")
	if status, ok := errors.AsType[*davclient.StatusError](err); !ok || status.Code != http.StatusInternalServerError ||
		errors.Is(err, davclient.ErrUnreachable) || davclient.IsTransient(err) {
		t.Fatalf("a lasting 500 gave %v", err)
	}
	equal(t, "the channel is the same and open", away == p.Away() && !isAway(p), true)
}

func TestRetryAfterIsHonoured(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{Timeout: shortTimeout})
	rule := faults.Always(proxy.Is("PROPFIND", "f"), proxy.Refuse(http.StatusTooManyRequests, 30))
	_, err := p.Stat(t.Context(), "f")
	wantErr(t, err, davclient.ErrUnreachable)
	equal(t, "attempts", rule.Fired(), 1)
}

func TestSilenceAfterTheLastByteIsWaitedOut(t *testing.T) {
	t.Parallel()
	const timeout = shortTimeout
	p := behind(t, davclient.Options{Timeout: timeout}, func(next http.Handler) http.Handler {
		return intercept(http.MethodPut, func(w http.ResponseWriter, r *http.Request) bool {
			next.ServeHTTP(httptest.NewRecorder(), r)
			time.Sleep(timeout * 3 / 2) // the server's work
			w.WriteHeader(http.StatusCreated)
			return true
		})(next)
	})
	check(t, p.Put(t.Context(), "f", upload("x"), absent()))
}

func TestProcessingKeepsARequestAlive(t *testing.T) {
	t.Parallel()
	const timeout, reports = shortTimeout, 12
	p := behind(t, davclient.Options{Timeout: timeout}, intercept(http.MethodDelete, func(w http.ResponseWriter, _ *http.Request) bool {
		for i := range reports {
			w.Header().Set("Status-URI", fmt.Sprintf("200 </f/%d>", i))
			w.WriteHeader(http.StatusProcessing)
			time.Sleep(timeout / 8) // the server's work
		}
		return false
	}))
	p.create("f", "x")
	var heard sync.Map
	ctx := davclient.WithInterim(t.Context(), func(uri string) { heard.Store(uri, true) })
	check(t, p.Delete(ctx, "f", false, davclient.Condition{}))
	_, last := heard.Load(fmt.Sprintf("200 </f/%d>", reports-1))
	equal(t, "the last report arrived", last, true)
}

type failingTransport struct{ calls atomic.Int32 }

func (f *failingTransport) RoundTrip(*http.Request) (*http.Response, error) {
	f.calls.Add(1)
	return nil, errors.New("the token command failed")
}

func TestLocalFailuresAreNotRetried(t *testing.T) {
	t.Parallel()
	var transport failingTransport
	_, err := dial(t, embedded(t), davclient.Options{Transport: &transport}).Stat(t.Context(), "")
	equal(t, fmt.Sprint("attempts before ", err), transport.calls.Load(), 1)

	p := connect(t, embedded(t), davclient.Options{})
	err = p.Put(t.Context(), "f", davclient.Upload{Body: strings.NewReader("short"), Size: 100}, absent())
	if err == nil || davclient.IsTransient(err) || p.srv.Exists(t, "f") {
		t.Fatalf("a body that ends early gave %v", err)
	}
}

func TestWaitingCallsEndWithTheirContextOrTheClient(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{})
	faults.Always(proxy.Any, proxy.Stall())
	ctx, cancel := context.WithCancel(t.Context())
	results := make(chan error)
	for _, ctx := range []context.Context{ctx, t.Context()} {
		go func() {
			_, err := p.Stat(ctx, "f")
			results <- err
		}()
	}
	testenv.Eventually(t, "both calls wait", func() bool { return len(faults.Requests(proxy.Is("PROPFIND", "f"))) == 2 })
	cancel()
	wantErr(t, <-results, context.Canceled)
	p.Close()
	if err := <-results; err == nil || davclient.IsTransient(err) {
		t.Fatalf("after Close: %v", err)
	}
}

func TestGuessesGiveWayAndAreMadeAgain(t *testing.T) {
	t.Parallel()
	p, faults := faulty(t, davclient.Options{MaxConns: 2})
	guessed, held := p.create("guessed", "content"), p.create("held", "content")
	gate := proxy.NewGate()
	faults.Always(proxy.Is(http.MethodGet), proxy.HoldRequest(gate))
	guess, _ := davclient.Speculative(t.Context())
	var group errgroup.Group
	var got strings.Builder
	group.Go(func() error { return p.Get(guess, "guessed", guessed, 0, guessed.Size, &got) })
	testenv.Eventually(t, "the guess hangs", gate.Reached)
	group.Go(func() error { return p.Get(t.Context(), "held", held, 0, held.Size, io.Discard) })
	testenv.Eventually(t, "both connections hang", func() bool { return len(faults.Requests(proxy.Is(http.MethodGet))) == 2 })

	p.stat("held")
	gate.Open()
	check(t, group.Wait())
	equal(t, "content", got.String(), "content")
}
