package audit

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/simdisk"
	"github.com/davfs/davfs/internal/test/testenv"
)

// machine is a computer with a mount, on a disk whose power can be cut and a link that can go down.
type machine struct {
	calls
	t       *testing.T
	disk    *simdisk.Disk
	files   webdav.FileSystem
	server  http.Handler
	client  *davclient.Client
	options volume.Options
	log     []string

	linkDown, powerOff atomic.Bool
	// refusal is what the server answers to one method, however often it is asked.
	refusal atomic.Pointer[refusal]
	// untilMishap counts down the disk's steps and the server's replies, and struck says that it has got to 0.
	untilMishap atomic.Int64
	struck      atomic.Bool
	// mishap is the error of that step, or nil for a power cut.
	mishap error
}

type refusal struct {
	method string
	status int
}

func newMachine(t *testing.T, writeback bool) *machine {
	m := &machine{t: t, disk: &simdisk.Disk{}, files: webdav.NewMemFS(), options: volume.Options{
		StateDir: dirInMemory(t), CacheDir: dirInMemory(t), Identity: "power", FileMode: 0o644, DirMode: 0o755,
		Writeback: writeback, DirRefresh: time.Second, FileRefresh: time.Second, Timeout: timeout, Logger: slog.New(slog.DiscardHandler),
	}}
	m.server, m.ctx, m.options.Disk = &webdav.Handler{FileSystem: m.files, LockSystem: webdav.NewMemLS()}, t.Context(), m.disk
	return m
}

// dirInMemory spares the real flushes of the cache, which is not on the simulated disk.
func dirInMemory(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "davfs-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { testenv.Check(t, os.RemoveAll(dir)) })
	return dir
}

func (m *machine) say(format string, args ...any) {
	m.log = append(m.log, fmt.Sprintf(format, args...))
}

func (m *machine) cut() {
	m.powerOff.Store(true)
	m.disk.Cut()
}

// strikeAt arranges the mishap for that step from now.
func (m *machine) strikeAt(step int, mishap error) {
	m.mishap = mishap
	m.struck.Store(false)
	m.untilMishap.Store(int64(step))
	m.disk.SetFault(func(simdisk.Op, string) error { return m.step() })
}

func (m *machine) step() error {
	if m.untilMishap.Add(-1) != 0 {
		return nil
	}
	if m.struck.Store(true); m.mishap == nil {
		m.cut()
	}
	return m.mishap
}

func (m *machine) RoundTrip(r *http.Request) (*http.Response, error) {
	down := &net.OpError{Op: "dial", Err: syscall.ENETUNREACH}
	var body []byte
	if r.Body != nil {
		body, _ = io.ReadAll(r.Body)
		_ = r.Body.Close()
	}
	if time.Sleep(latency); m.linkDown.Load() || m.powerOff.Load() {
		return nil, down
	}
	served, out := httptest.NewRecorder(), httptest.NewRequest(r.Method, r.URL.String(), bytes.NewReader(body))
	out.Header = r.Header
	if refused := m.refusal.Load(); refused != nil && r.Method == refused.method {
		served.WriteHeader(refused.status)
	} else {
		m.server.ServeHTTP(served, out)
	}
	if m.mishap == nil && m.step() == nil && m.powerOff.Load() {
		return nil, down
	}
	return served.Result(), nil
}

// mount may fail if the power goes meanwhile.
func (m *machine) mount() {
	base, err := url.Parse(origin)
	testenv.Check(m.t, err)
	m.client, err = davclient.New(base, davclient.Options{Transport: m, Timeout: timeout, FailFast: true})
	testenv.Check(m.t, err)
	_ = m.client.Connect(m.ctx) // the link may be down
	if m.fs, err = volume.Open(m.client, m.options); err != nil && !m.powerOff.Load() {
		m.t.Fatalf("mount: %v\n%s", err, strings.Join(m.log, "\n"))
	}
}

func (m *machine) setLink(up bool) {
	m.say("link up: %v", up)
	m.linkDown.Store(!up)
	_ = m.client.Connect(m.ctx) // which is how the client finds out
	time.Sleep(timeout / 100)
}

// reboot cuts the power, and leaves what chance does of all that was not flushed.
func (m *machine) reboot(chance *rand.Rand) {
	m.say("reboot")
	if m.cut(); m.fs != nil {
		_ = m.fs.Abandon() // the disk is off
	}
	m.client.Close()
	synctest.Wait()
	testenv.Check(m.t, m.disk.Restart(chance))
	m.untilMishap.Store(0)
	m.powerOff.Store(false)
}

func (m *machine) unmount() {
	m.say("unmount")
	_ = m.fs.Close(m.ctx) // what is not delivered stays queued
	m.client.Close()
}

// stored returns the server's files, and its folders with a final slash. It leaves out the files on
// which davfs tries a request, since a cut can leave those behind.
func (m *machine) stored() tree {
	found := tree{}
	var walk func(path string)
	walk = func(path string) {
		file, err := m.files.OpenFile(m.ctx, "/"+path, os.O_RDONLY, 0)
		testenv.Check(m.t, err)
		members, err := file.Readdir(0)
		if err != nil {
			content, _ := io.ReadAll(file)
			found[path] = string(content)
		} else if path != "" {
			found[path+"/"] = ""
		}
		for _, member := range members {
			if !strings.HasPrefix(member.Name(), "davfs-trial-") {
				walk(davpath.Join(path, member.Name()))
			}
		}
	}
	walk("")
	return found
}
