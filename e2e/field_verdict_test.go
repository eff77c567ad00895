package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// savesGetThrough saves in place, to a new name and by rename. The server must have a file f.
func savesGetThrough(t *testing.T, m *testmount.Mount) {
	t.Helper()
	m.Sh(`printf one | dd of=f; printf two | dd of=g; printf three | dd of=tmp; mv tmp g`)
	wantCleanFinish(t, m, testserver.Tree{"f": "one", "g": "three"})
}

func TestVerdictEveryThirdRequestIsThrottled(t *testing.T) {
	t.Parallel()
	m, faulty := faultyMount(t, apacheWith(t, "", testserver.Tree{"f": "old"}), "timeout=15")
	count := 0
	faulty.Choose(func(proxy.Request) proxy.Fault {
		if count++; count%3 == 0 {
			return proxy.Refuse(http.StatusTooManyRequests, 0)
		}
		return proxy.Fault{}
	})
	savesGetThrough(t, m)
}

func TestVerdictThrottledLocksStayInUse(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	storeOldFiles(t, srv, testserver.Tree{"a": "", "b": "", "c": "", "later": ""})
	m, faulty := faultyMount(t, srv, "timeout=3")
	m.Allow(".")
	throttle := faulty.Always(proxy.Is("LOCK", "a", "b", "c"), proxy.Refuse(http.StatusTooManyRequests, 2))
	for _, name := range []string{"a", "b", "c"} {
		if os.WriteFile(m.Path(name), []byte("new"), 0o644) == nil {
			wantStored(t, srv, name, "new")
		}
	}
	throttle.Remove()
	testenv.Eventually(t, "a file can be opened", func() bool { return tryOpen(m.Path("later"), os.O_RDONLY) == nil })
	check(t, flock(openFile(t, m.Path("later"), os.O_RDONLY), syscall.LOCK_EX))
	wantEqual(t, "flock holds a lock on the server", srv.Locked(t, "later"), true)
}

// moveOutlastsTheGateway answers the first MOVE with 504 and makes it just before the first request
// that is due. Changes get 423 meanwhile.
func moveOutlastsTheGateway(due func(since time.Duration, requests int) bool) quirks.Wrapper {
	return func(next http.Handler) http.Handler {
		var mu sync.Mutex // guards the rest
		var late *http.Request
		var began time.Time
		var requests int
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if late != nil {
				if requests++; due(time.Since(began), requests) {
					next.ServeHTTP(httptest.NewRecorder(), late)
					late = nil
				}
			}
			switch {
			case r.Method == "MOVE" && began.IsZero():
				late, began = httptest.NewRequest(r.Method, "http://"+r.Host+r.RequestURI, nil), time.Now()
				late.Header = r.Header.Clone()
				w.WriteHeader(http.StatusGatewayTimeout)
			case late != nil && changesServer(proxy.Request{Method: r.Method}):
				w.WriteHeader(http.StatusLocked)
			default:
				next.ServeHTTP(w, r)
			}
		})
	}
}

func TestVerdictRenameOutlastsTheGateway(t *testing.T) {
	t.Parallel()
	run := func(name string, due func(time.Duration, int) bool) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t).Behind(t, moveOutlastsTheGateway(due))
			storeOldFiles(t, srv, testserver.Tree{"d/f": "content"})
			works(`mv d e`, testserver.Tree{"e/": "", "e/f": "content"})(t, mountOdd(t, srv, "timeout=15"))
		})
	}
	run("ByThreeSeconds", func(since time.Duration, _ int) bool { return since > 3*time.Second })
	for n := 1; n <= 10; n++ {
		run(fmt.Sprint("UntilRequest", n), func(_ time.Duration, requests int) bool { return requests == n })
	}
}

// The timeout is longer than a test waits.
func TestVerdictProppatchAlwaysGets500(t *testing.T) {
	t.Parallel()
	t.Run("FolderOnRclone", func(t *testing.T) {
		t.Parallel()
		testenv.Need(t, "rsync")
		srv := testserver.Start(t, testserver.Rclone, testserver.Options{})
		srv.Mkdir(t, "d")
		m := mountOdd(t, srv, "timeout=600")
		defer m.Kill()
		awaitSuccess(t, startScript(t, m, `chmod 700 d; mkdir -p ~/tree/sub; printf x > ~/tree/sub/f; rsync -a ~/tree .`))
		wantCleanFinish(t, m, testserver.Tree{"d/": "", "tree/": "", "tree/sub/": "", "tree/sub/f": "x"})
	})
	t.Run("LongNameOnApache", func(t *testing.T) {
		t.Parallel()
		long := strings.Repeat("n", 255)
		m := mountOdd(t, apacheWith(t, "", testserver.Tree{long: "content", "short": "content"}), "timeout=600")
		defer m.Kill()
		// It may be refused. Either way, other files keep their modes.
		awaitSuccess(t, startScript(t, m, `if chmod 600 n*; then test "$(stat -c %a n*)" = 600; fi; chmod 600 short`))
		wantMode(t, mountOdd(t, m.Server).Path("short"), 0o600)
	})
}

func TestVerdictConnectionDiesInSilence(t *testing.T) {
	t.Parallel()
	// A third of the default timeout. What is tested is a wait, so only time can show it.
	const soon = 20 * time.Second
	for protocol, setup := range map[string]testserver.Front{"HTTP1": {}, "HTTP2": {TLS: true}} {
		start := func(t *testing.T) (*testmount.Mount, *proxy.Link) {
			t.Parallel()
			srv := apacheWith(t, "", nil).BehindNginx(t, testserver.NginxFront{Front: setup})
			storeOldFiles(t, srv, testserver.Tree{"f": "old", "unread": "content", "a/1": "", "b/1": "", "c/1": "", "d/1": ""})
			address, err := url.Parse(srv.URL)
			check(t, err)
			link, err := proxy.NewLink(address.Host, proxy.LinkOptions{RTT: 10 * time.Millisecond})
			check(t, err)
			t.Cleanup(link.Close)
			address.Host = link.Addr()
			m := mountOdd(t, srv.At(address.String()), "prefetch=0")
			t.Cleanup(m.Kill)
			m.Sh(`for folder in a b c d; do ls $folder & done; wait`) // so that several connections are idle
			return m, link
		}
		wantSoon := func(t *testing.T, m *testmount.Mount, call func() error) {
			done := make(chan error, 1)
			go func() { done <- call() }()
			select {
			case err := <-done:
				check(t, err)
			case <-time.After(soon):
				m.Kill()
				t.Fatalf("the call is still waiting after %s", soon)
			}
		}
		t.Run(protocol+"/Read", func(t *testing.T) {
			m, link := start(t)
			link.Silence()
			wantSoon(t, m, func() error {
				_, err := os.ReadFile(m.Path("unread"))
				return err
			})
			wantContent(t, m.Path("unread"), "content")
		})
		t.Run(protocol+"/Save", func(t *testing.T) {
			m, link := start(t)
			wantSoon(t, m, func() error {
				f, err := os.OpenFile(m.Path("f"), os.O_WRONLY|os.O_TRUNC, 0)
				if err != nil {
					return err
				}
				link.Silence()
				_, err = f.WriteString("new")
				return errors.Join(err, f.Close())
			})
			wantStored(t, m.Server, "f", "new")
		})
	}
}

// nginx's locks have no owner, so nothing shows whose one is.
func TestVerdictReplyToALockIsLost(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) *testmount.Mount {
		t.Parallel()
		srv := testserver.Start(t, testserver.Nginx, testserver.Options{})
		storeOldFiles(t, srv, testserver.Tree{"f": "old"})
		m, faulty := faultyMount(t, srv, "timeout=5")
		faulty.Inject(proxy.Is("LOCK", "f"), 1, proxy.LoseReply())
		return m.Allow(".")
	}
	t.Run("OursIsNoObstacle", func(t *testing.T) {
		works(`printf new | dd of=f`, testserver.Tree{"f": "new"})(t, start(t))
	})
	t.Run("TheirsIsRespected", func(t *testing.T) {
		m := start(t)
		m.Server.Lock(t, "f")
		if os.WriteFile(m.Path("f"), []byte("new"), 0o644) == nil {
			t.Error("a file that someone else has locked was saved")
		}
		wantStored(t, m.Server, "f", "old")
		wantEqual(t, "their lock stands", m.Server.Locked(t, "f"), true)
	})
}

func TestVerdictPutWithATokenIsRefused(t *testing.T) {
	runFieldCases(t, []fieldCase{
		{"SavesWork", "PutWithTokenIsBad", testserver.Tree{"f": "old"}, "timeout=5", savesGetThrough},
		{"DoctorBlamesLocks", "PutWithTokenIsBad", nil, "", func(t *testing.T, m *testmount.Mount) {
			wantFindings(t, examine(t, m.Server, "--write"), 0, "locks=limited")
		}},
	})
}

func TestVerdictFolderWithAnIndexPage(t *testing.T) {
	t.Parallel()
	srv := apacheWith(t, "LoadModule dir_module modules/mod_dir.so", nil)
	storeOldFiles(t, srv, testserver.Tree{"site/index.html": "page", "site/other": "old"})
	m := mountOdd(t, srv, "timeout=3", quickRefresh)
	// The server will not list it, which must not look like an empty folder.
	if entries, err := os.ReadDir(m.Path("site")); err == nil && len(entries) != 2 {
		t.Errorf("the listing is %v", entries)
	}
	wantContent(t, m.Path("site/index.html"), "page")
	m.Sh(`printf +new | dd of=site/other oflag=append conv=notrunc; rm site/index.html`)
	outlastQuickRefresh()
	wantCleanFinish(t, m, testserver.Tree{"site/": "", "site/other": "old+new"})
}

func TestVerdictFolderNeedsItsSlash(t *testing.T) {
	runFieldCases(t, []fieldCase{
		{"ListedAgain", "FolderNeedsSlash", testserver.Tree{"sub/f": "x"}, "file_refresh=0.2", func(t *testing.T, m *testmount.Mount) {
			for range 3 {
				wantEqual(t, "listing", m.Sh(`ls sub`), "f\n")
				outlastQuickRefresh()
			}
		}},
		{"Changed", "FolderNeedsSlash", testserver.Tree{"sub/f": "x"}, "file_refresh=0,dir_refresh=0",
			works(`ls sub; ls sub; mkdir new gone; mv sub new/; rmdir gone`, testserver.Tree{"new/": "", "new/sub/": "", "new/sub/f": "x"})},
	})
}

func TestVerdictAllFilesShowOneDate(t *testing.T) {
	saveBeside := func(t *testing.T, m *testmount.Mount) *os.File {
		storeOldFiles(t, m.Server, testserver.Tree{"f": "old", "g": "old"})
		outlastQuickRefresh()
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_APPEND)
		_, err := f.WriteString("+ours")
		check(t, err)
		writeFile(t, m.Path("g"), "new")
		return f
	}
	const switches = "OneDateForAllFiles+NoETags+NoLockSupport"
	runFieldCases(t, []fieldCase{
		{"NoFalseConflict", switches, nil, quickRefresh, func(t *testing.T, m *testmount.Mount) {
			check(t, saveBeside(t, m).Close())
			wantCleanFinish(t, m, testserver.Tree{"f": "old+ours", "g": "new"})
		}},
		{"TrueConflictIsSeen", switches, nil, quickRefresh, func(t *testing.T, m *testmount.Mount) {
			f := saveBeside(t, m)
			m.Server.Put(t, "f", "NEW")
			wantErrno(t, f.Close(), syscall.ESTALE)
			wantSurvivors(t, m.Server, "NEW", "old+ours")
		}},
	})
}

func TestVerdictYaws(t *testing.T) {
	old := testserver.Tree{"f": "old"}
	runFieldCases(t, []fieldCase{
		{"ChmodWithoutProperties", "UnknownPropertyIs404", old, "timeout=3", works(`chmod 600 f; test "$(stat -c %a f)" = 600`, old)},
		{"ConflictCopyIsStored", "ParenthesesStayEscaped+NoLockSupport", old, "timeout=3", otherSaveIsKept},
	})
}

func TestVerdictModeOutlastsANewFileID(t *testing.T) {
	runFieldCases(t, []fieldCase{
		{"KaraDAV", "PutChangesID+ClaimsOwnCloud", testserver.Tree{"f": "old"}, "", func(t *testing.T, m *testmount.Mount) {
			m.Sh(`chmod 600 f`)
			for _, content := range []string{"first", "second"} {
				writeFile(t, m.Path("f"), content)
				wantMode(t, mountOdd(t, m.Server).Path("f"), 0o600)
			}
		}},
	})
}

func TestVerdictAttributeOutlastsAnAppendOnChezdav(t *testing.T) {
	t.Parallel()
	m := mountOdd(t, testserver.Start(t, testserver.Chezdav, testserver.Options{}))
	writeFile(t, m.Path("f"), "old")
	check(t, syscall.Setxattr(m.Path("f"), "user.note", []byte("kept"), 0))
	m.Sh(`printf +more | dd of=f oflag=append conv=notrunc`)
	wantTree(t, storedXattrs(t, mountOdd(t, m.Server).Path("f")), testserver.Tree{"user.note": "kept"})
}
