// Package testmount mounts a server for a test with the real davfs binary,
// running as a process of its own.
//
//	func TestMain(m *testing.M) { os.Exit(testmount.Main(m)) }
//
//	m := testmount.New(t, srv, "writeback", "timeout=2")
//	m.Sh("echo hello > f && davfs sync .")
//	m.Kill()
//	m.Remount()
//
// When the test ends, the mount is removed whatever state it is in. The test
// fails if a daemon raced, crashed, exited unasked or would not stop, or logged a
// warning or error that [Mount.Allow] does not cover. A daemon that a test starts
// by itself is judged too, if it logs to a file called log in Home or CacheDir.
//
// With a server inside the test process, do not touch memory mapped from the
// mount: a goroutine in a page fault stalls the garbage collector, and that
// stalls the server. [testenv.Run] describes a similar trap.
package testmount

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// Mount is a mount point with its own state, and the daemon that serves it.
type Mount struct {
	Dir      string
	CacheDir string // the cache_dir option
	Home     string // HOME of the daemon and of commands
	// Server and Options may be changed before a Remount.
	Server  *testserver.Server
	Options []string
	// StartLimit is how long a daemon may take to become ready, if not [testenv.Patience].
	StartLimit time.Duration

	t testing.TB
	// A file rather than a pipe: if the tests die, the daemon must live to unmount.
	log      *os.File
	watchers sync.WaitGroup

	mu      sync.Mutex // guards the fields below
	runs    []run
	allowed []*regexp.Regexp
}

// New mounts srv with an empty cache. Each option is one -o item, and overrides
// the defaults, which are cache_dir and what is needed to log in to srv.
func New(t testing.TB, srv *testserver.Server, options ...string) *Mount {
	t.Helper()
	m := Prepare(t, srv, options...)
	m.Remount()
	return m
}

// Prepare is [New] without mounting; [Mount.Remount] does that.
func Prepare(t testing.TB, srv *testserver.Server, options ...string) *Mount {
	t.Helper()
	NeedFUSE(t)
	root := testenv.Dir(t)
	m := &Mount{
		Dir:      filepath.Join(root, "mnt"),
		CacheDir: filepath.Join(root, "cache"),
		Home:     filepath.Join(root, "home"),
		Server:   srv,
		Options:  options,
		t:        t,
	}
	testenv.Check(t, os.Mkdir(m.Dir, 0o755))
	testenv.Check(t, os.Mkdir(m.Home, 0o700))
	var err error
	m.log, err = os.OpenFile(filepath.Join(root, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	testenv.Check(t, err)
	if !srv.Traits.Locks {
		m.Allow("no working locks")
	}
	m.watchDeadline()
	t.Cleanup(m.cleanUp)
	return m
}

// NeedFUSE ends the test, as [testenv.Check] does, unless it can mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		testenv.Check(t, fmt.Errorf("%w: %w", err, testenv.ErrUnavailable))
	}
	device.Close()
	if os.Geteuid() != 0 {
		testenv.Need(t, "fusermount3")
	}
}

// Remount starts a daemon on the same folder and state, and returns once it is
// ready. The one before must have ended.
func (m *Mount) Remount() {
	m.t.Helper()
	// The daemon says that it is ready as it would to systemd.
	socket := filepath.Join(m.Home, "notify")
	notices, err := net.ListenPacket("unixgram", socket)
	testenv.Check(m.t, err)
	defer os.Remove(socket)
	defer notices.Close()

	cmd := m.Command(Binary(m.t), "mount", m.Server.URL, m.Dir, "--foreground", "-o", m.OptionList())
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+socket)
	cmd.Stdout, cmd.Stderr = m.log, m.log
	logStart := len(m.Log())
	daemon, err := testenv.Spawn(cmd)
	testenv.Check(m.t, err)
	m.mu.Lock()
	m.runs = append(m.runs, run{daemon, logStart})
	m.mu.Unlock()
	m.watchers.Go(func() { m.watchExit(daemon) })

	ready := make(chan struct{})
	go func() {
		if awaitReady(notices) == nil {
			close(ready)
		}
	}()
	select {
	case <-ready:
	case <-daemon.Done():
		m.t.Fatalf("davfs mount exited with status %d", daemon.ExitCode())
	case <-time.After(cmp.Or(m.StartLimit, testenv.Patience)):
		m.t.Fatal("davfs mount did not become ready")
	}
}

func awaitReady(notices net.PacketConn) error {
	notice := make([]byte, 4096)
	for {
		n, _, err := notices.ReadFrom(notice)
		if err != nil || strings.Contains(string(notice[:n]), "READY=1") {
			return err
		}
	}
}

// OptionList returns the whole argument of -o.
func (m *Mount) OptionList() string {
	options := []string{"cache_dir=" + m.CacheDir}
	if m.Server.User != "" {
		options = append(options, "username="+m.Server.User)
	}
	if m.Server.CAFile != "" {
		options = append(options, "trust_ca_cert="+m.Server.CAFile)
	}
	return strings.Join(append(options, m.Options...), ",")
}

// Path returns where a path of the server appears in the mount.
func (m *Mount) Path(path string) string { return filepath.Join(m.Dir, path) }

// Daemon returns the latest daemon, to signal it or read its exit code.
func (m *Mount) Daemon() *testenv.Process {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.runs) == 0 {
		return nil
	}
	return m.runs[len(m.runs)-1].daemon
}

// Kill is kill -9. The dead mount stays for the next daemon to clear.
func (m *Mount) Kill() { m.Daemon().Kill() }

// Unmount runs "davfs umount", which must succeed, and waits for the daemon.
func (m *Mount) Unmount() {
	m.t.Helper()
	if result := m.Davfs("umount", m.Dir); result.Code != 0 {
		m.t.Fatalf("davfs umount: %s", result)
	}
	m.Wait()
}

// Wait waits for the daemon to exit and returns its status.
func (m *Mount) Wait() int {
	m.t.Helper()
	if !m.Daemon().Exited(testenv.Patience) {
		m.t.Fatal("the daemon is still running")
	}
	return m.Daemon().ExitCode()
}
