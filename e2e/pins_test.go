package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

var idleFor = flag.Duration("idle", 0, "count the requests of an idle mount with 10,000 pinned files for this long")

// listedPins returns one mount's pins, of those of all mounts.
func listedPins(t *testing.T, m *testmount.Mount) (pins []report.Pin) {
	t.Helper()
	for line := range strings.Lines(m.Davfs("pin", "--json").Stdout) {
		var pin struct {
			Dir string
			report.Pin
		}
		if testenv.Check(t, json.Unmarshal([]byte(line), &pin)); pin.Dir == m.Dir {
			pins = append(pins, pin.Pin)
		}
	}
	return pins
}

// keptRunning starts a program that runs until the test ends, and returns what it prints.
func keptRunning(t *testing.T, cmd *exec.Cmd) *testenv.Output {
	t.Helper()
	var output testenv.Output
	cmd.Stdout, cmd.Stderr = &output, &output
	process, err := testenv.Spawn(cmd)
	testenv.Check(t, err)
	t.Cleanup(process.Kill)
	return &output
}

func awaitOutput(t *testing.T, output *testenv.Output, want string) {
	t.Helper()
	testenv.Check(t, testenv.Poll(func() error {
		if got := output.String(); !strings.Contains(got, want) {
			return fmt.Errorf("the output lacks %q: %q", want, got)
		}
		return nil
	}))
}

func startWatch(t *testing.T, m *testmount.Mount, args ...string) *testenv.Output {
	t.Helper()
	output := keptRunning(t, m.Command(testmount.Binary(t), append([]string{"watch", "-v"}, args...)...))
	awaitOutput(t, output, "watching")
	return output
}

func TestPinShowsProgressOutlastsAKillAndIsListedAndEnded(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	large := strings.Repeat("0123456789abcdef", 9<<16)
	srv.Put(t, "p/large", large)
	srv.Put(t, "p/sub/small", "small")
	link, err := proxy.NewFaulty(srv.URL)
	testenv.Check(t, err)
	t.Cleanup(link.Close)
	m := testmount.New(t, srv.At(link.URL()), "cache_size=1")

	gate := proxy.NewGate()
	link.Always(proxy.Is(http.MethodGet, "p/large"), proxy.HoldRequest(gate))
	var screen testenv.Output
	cmd := m.Command(testmount.Binary(t), "pin", m.Path("p"))
	_, cmd.Stderr = testenv.Terminal(t, &screen)
	cmd.Env = append(cmd.Env, "TERM=xterm")
	pinning, err := testenv.Spawn(cmd)
	testenv.Check(t, err)
	t.Cleanup(pinning.Kill)
	awaitOutput(t, &screen, "1 of 2 files")
	pinning.Signal(syscall.SIGINT)
	awaitOutput(t, &screen, "it stays pinned")
	gate.Open()
	if result := m.Davfs("pin", m.Path("p")); result.Code != 0 {
		t.Fatal(result)
	}

	m.Kill()
	m.Allow("mounting anyway")
	link.SetDown(true)
	m.Remount()
	if m.Sh("cat p/large p/sub/small") != large+"small" {
		t.Fatal("the pinned files read differently without the server")
	}
	if pins := listedPins(t, m); len(pins) != 1 || pins[0].Path != "p" || pins[0].Size != int64(len(large)+5) || pins[0].LastCurrent.IsZero() {
		t.Fatalf("the pins are %+v", pins)
	}
	if table := m.Davfs("pin").Stdout; !strings.Contains(table, m.Path("p")) || !strings.Contains(table, "9.0 MiB") {
		t.Fatalf("the list is %q", table)
	}
	if result := m.Davfs("unpin", m.Path("p")); result.Code != 0 || len(listedPins(t, m)) > 0 {
		t.Fatalf("unpin: %v", result)
	}
}

func TestPinThatDoesNotFitFailsAtOnceWithTheSizes(t *testing.T) {
	t.Parallel()
	srv, recorder := testserver.Start(t, testserver.Embedded, testserver.Options{}).Record(t)
	srv.Put(t, "p/huge", "")
	testenv.Check(t, os.Truncate(srv.Local("p/huge"), 100<<20))
	m := testmount.New(t, srv, "cache_dir="+filepath.Join(testenv.SmallDisk(t, 8<<20), "cache"))
	result := m.Davfs("pin", m.Path("p"))
	if result.Code != 1 || !strings.Contains(result.Stderr, "100 MiB") || !strings.Contains(result.Stderr, "has room for 7.") {
		t.Fatal(result)
	}
	if gets := recorder.Requests().Method(http.MethodGet); len(gets) > 0 || len(listedPins(t, m)) > 0 {
		t.Fatalf("it has left a pin, or fetched %v", gets)
	}
}

func TestWatchPrintsEveryonesChangesAndEscapesNames(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Mkdir(t, "w")
	m := testmount.New(t, srv, "dir_refresh=1")
	plain, asJSON := startWatch(t, m, m.Path("w")), startWatch(t, m, "--json", m.Path("w"))
	srv.Put(t, "w/d/a\x1b[2J\nremoved b", "1")
	awaitOutput(t, plain, "created "+m.Path("w/d")+"/\n")
	awaitOutput(t, plain, "created "+m.Path(`w/d/a\x1b[2J\nremoved b`)+"\n")
	awaitOutput(t, asJSON, `{"event":"created","path":"w/d/a\u001b[2J\nremoved b","folder":false,"time":"`)
	m.Sh("rm -r w/d")
	awaitOutput(t, plain, "removed "+m.Path("w/d")+"/\n")
	if result := m.Davfs("watch", m.Path("missing")); result.Code != 1 {
		t.Fatal(result)
	}
}

// awaitShortcut makes changes until the mount has proved a claim.
func awaitShortcut(t *testing.T, m *testmount.Mount, srv *testserver.Server, file, claim string) {
	t.Helper()
	output, content := startWatch(t, m, m.Path("w")), "1"
	testenv.Eventually(t, "the mount has proved that the server "+claim, func() bool {
		told := strings.Count(output.String(), "changed "+m.Path(file))
		content += "1"
		srv.Put(t, file, content)
		testenv.Eventually(t, "the change is told", func() bool { return strings.Count(output.String(), "changed "+m.Path(file)) > told })
		return strings.Contains(m.Sh(`find "$1" -name server.json -exec cat {} +`, m.CacheDir), claim+`": 1`)
	})
}

func TestWatchOnCyrusComesToUseSyncCollection(t *testing.T) {
	t.Parallel()
	srv, recorder := testserver.Start(t, testserver.Cyrus, testserver.Options{}).Record(t)
	for i := range 50 {
		srv.Put(t, fmt.Sprint("w/f", i), "1")
	}
	m := testmount.New(t, srv, "dir_refresh=1")
	awaitShortcut(t, m, srv, "w/f0", "reports every change by sync-collection")
	recorder.Reset()
	testenv.Eventually(t, "reports take the listings' turns", func() bool { return len(recorder.Requests().Method("REPORT")) >= 2 })
}

func TestWatchOnNextcloudComesToListOnlyTheTop(t *testing.T) {
	t.Parallel()
	srv, recorder := quirks.StartNextcloud(t, quirks.NextcloudOptions{FolderTags: true}).Record(t)
	srv.Put(t, "w/a/b/f", "1")
	m := testmount.New(t, srv, "dir_refresh=1")
	awaitShortcut(t, m, srv, "w/a/b/f", "changes a folder's ETag with anything below it")
	testenv.Eventually(t, "three listings in a row are of the top", func() bool {
		all := recorder.Requests().Method("PROPFIND")
		return len(all[max(0, len(all)-3):].Path("w")) == 3
	})
}

func TestTailFollowsAnotherClientsLogWithFollowAppends(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	log := strings.Repeat("an old line\n", 100_000)
	srv.Put(t, "log", log)
	old := time.Now().Add(-time.Hour)
	testenv.Check(t, os.Chtimes(srv.Local("log"), old, old))
	m := testmount.New(t, srv, "follow_appends", "file_refresh=0.1")
	output, want := keptRunning(t, m.Command("tail", "-n1", "-s0.1", "-f", m.Path("log"))), "an old line\n"
	for _, added := range []string{"", "one\n", strings.Repeat("two\n", 300_000), "three\n"} {
		if log, want = log+added, want+added; added != "" {
			srv.Put(t, "log", log)
		}
		testenv.Eventually(t, "tail prints what was added", func() bool { return len(output.String()) >= len(want) })
		if output.String() != want {
			t.Fatalf("tail has printed %.200q", output.String())
		}
	}
}

func TestIdleRequestsWithALargePin(t *testing.T) {
	if *idleFor == 0 {
		t.Skip("it is a measurement; run it with -idle 5m")
	}
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *testserver.Server{
		"apache": func(t *testing.T) *testserver.Server {
			return testserver.Start(t, testserver.Apache, testserver.Options{})
		},
		"nextcloud": func(t *testing.T) *testserver.Server {
			return quirks.StartNextcloud(t, quirks.NextcloudOptions{FolderTags: true}).Server
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			direct := start(t)
			for i := range 10_000 {
				folder := fmt.Sprintf("w/%d/%d", i%10, i%500)
				if i < 500 {
					direct.Mkdir(t, folder)
				}
				direct.Must(t, http.MethodPut, fmt.Sprintf("%s/f%d", folder, i), strings.Repeat("line\n", 400))
			}
			srv, recorder := direct.Record(t)
			m := testmount.New(t, srv)
			began := time.Now()
			output, err := m.Command(testmount.Binary(t), "pin", m.Path("w")).CombinedOutput()
			if err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			t.Logf("the pin took %v and %d requests", time.Since(began), len(recorder.Requests()))
			// One save gives the server its chance to prove its folder tags.
			direct.Put(t, "w/7/7/f7", "changed")
			time.Sleep(35 * time.Second)
			recorder.Reset()
			time.Sleep(*idleFor)
			all := recorder.Requests()
			_, bytes := all.Bytes()
			perHour := float64(time.Hour) / float64(*idleFor)
			t.Logf("%d requests in %v: %.0f and %.1f MiB in an hour", len(all), *idleFor, float64(len(all))*perHour, float64(bytes)*perHour/(1<<20))
			if limit := changes.Budget*(int(*idleFor/(10*time.Second))+1) + int(*idleFor/(5*time.Minute)) + 1; len(all) > limit {
				t.Errorf("that is more than the budget and the quota readings, %d", limit)
			}
		})
	}
}
