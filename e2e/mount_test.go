package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// withBasicLogin puts srv behind the login ada, hunter2, and counts the wrong ones.
func withBasicLogin(t *testing.T, srv *testserver.Server, wrong *atomic.Int64) *testserver.Server {
	return srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			user, password, given := r.BasicAuth()
			if user == "ada" && password == "hunter2" {
				next.ServeHTTP(w, r)
				return
			}
			if given {
				wrong.Add(1)
			}
			w.Header().Set("WWW-Authenticate", `Basic realm="dav"`)
			w.WriteHeader(http.StatusUnauthorized)
		})
	})
}

func TestMountBadInput(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "file", "x")
	var wrong atomic.Int64
	private := withBasicLogin(t, srv, &wrong).URL
	website := testserver.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "<html>Welcome\x1b[2J</html>")
	}), "/").URL
	// A bound socket that does not listen refuses connections, and keeps the port from other tests.
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	check(t, err)
	defer syscall.Close(socket)
	check(t, syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(socket)
	check(t, err)
	closed := fmt.Sprint("127.0.0.1:", bound.(*syscall.SockaddrInet4).Port)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer silent.Close()

	m := testmount.Prepare(t, srv)
	plain := filepath.Join(m.Home, "plain")
	writeFile(t, plain, "")
	for name, c := range map[string]struct{ url, dir, options, cause, fix string }{
		"scheme":          {"ftp://127.0.0.1/", m.Dir, "", "not a WebDAV address", "https://"},
		"password in URL": {"http://ada:hunter2@" + closed, m.Dir, "", "holds a password", "secrets"},
		"refused":         {"http://" + closed, m.Dir, "", "connection refused", "check the host and port"},
		"silent":          {"http://" + silent.Addr().String(), m.Dir, "timeout=0.3", "does not answer", "check the host"},
		"proxy":           {srv.URL, m.Dir, "proxy=" + closed, "cannot reach the proxy", "use_proxy=0"},
		"no TLS":          {strings.Replace(srv.URL, "http", "https", 1), m.Dir, "", "does not speak TLS", "http://"},
		"path":            {srv.URL + "missing", m.Dir, "", "no such folder", "path"},
		"file URL":        {srv.URL + "file", m.Dir, "", "folder", "URL"},
		"website":         {website, m.Dir, "", "WebDAV", "davfs doctor"},
		"no login":        {private, m.Dir, "", "wants a user name", "username="},
		"wrong password":  {private, m.Dir, "username=ada,password_command=echo no", "rejected the password", "check"},
		"failing command": {private, m.Dir, "username=ada,password_command=false", "password_command failed", "shell"},
		"option":          {srv.URL, m.Dir, "writebak", "unknown option", "writeback"},
		"value":           {srv.URL, m.Dir, "file_mode=rw", "file_mode", "octal"},
		"charset":         {srv.URL, m.Dir, "server_charset=klingon", "klingon", ""},
		"authority file":  {srv.URL, m.Dir, "trust_ca_cert=" + plain, "no readable certificate", "PEM"},
		"no mount point":  {srv.URL, m.Dir + "-not", "", "does not exist", "mkdir"},
		"file as point":   {srv.URL, plain, "", "not a folder", "choose"},
		"cache inside":    {srv.URL, m.Dir, "cache_dir=" + m.Dir + "/cache", "inside the mount", "cache_dir"},
		"cache on a file": {srv.URL, m.Dir, "cache_dir=" + plain, "cannot create the cache", "cache_dir"},
	} {
		t.Run(name, func(t *testing.T) {
			options := m.OptionList() + ",log_file=" + m.Home + "/log," + c.options
			result := testmount.Run(t, m.Command(testmount.Binary(t), "mount", c.url, c.dir, "-o", options))
			wantOneLine(t, result, 1, c.cause, c.fix)
			wantEqual(t, "a secret or an escape shows", strings.Contains(result.Stderr, "hunter2") || strings.Contains(result.Stderr, "\x1b"), false)
			wantEqual(t, "mounted", testmount.Mounted(m.Dir), false)
		})
	}
	wantEqual(t, "attempts with the wrong password", wrong.Load(), 1)
	wantOneLine(t, m.Davfs("mount", "--foreground", private, m.Dir, "-o", m.OptionList()+",username=ada"), 1, "rejected the password")
	wantOneLine(t, m.Davfs("mount", srv.URL), 1, "usage: davfs mount URL DIR")
	wantOneLine(t, m.Davfs("mount", "--fast"), 1, "--fast", "--help")
	wantOneLine(t, m.Davfs("mont"), 1, "did you mean mount")
	wantOneLine(t, m.Davfs("umount", m.Dir), 1, "not a davfs mount")
}

func TestMountRidesOutADroppedConnection(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	front, faulty := frontWithFaults(t, srv)
	lost := faulty.Inject(proxy.Is("OPTIONS"), 1, proxy.LoseReply())
	cut := faulty.Inject(proxy.Is("PROPFIND"), 1, proxy.CutReply(20))
	wantContent(t, testmount.New(t, front).Path("f"), "content")
	wantEqual(t, "faults", lost.Fired()+cut.Fired(), 2)
}

func TestMountTwice(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, second := testmount.New(t, srv), testmount.Prepare(t, srv)
	wantOneLine(t, m.Davfs("mount", "--foreground", srv.URL, m.Dir, "-o", second.OptionList()), 1, "already mounted", "davfs umount")
	second.CacheDir = m.CacheDir
	second.Remount()
	m.Unmount()
	second.Sh("echo still > f")
	wantStored(t, srv, "f", "still\n")
}

func TestMountLogins(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "script")
	srv := withBasicLogin(t, startEmbedded(t), new(atomic.Int64))
	srv.Put(t, "f", "content")
	m := testmount.Prepare(t, srv)
	const mount = `davfs mount "$URL" "$DIR" -o "cache_dir=$HOME/cache,log_file=$HOME/log"`
	for name, script := range map[string]string{
		"standard input": `printf 'ada\r\nhunter2' | ` + mount,
		"password only":  `echo hunter2 | ` + mount + ` -o username=ada`,
		"command":        mount + ` -o 'username=ada,password_command=echo hunter2; echo notes'`,
		"netrc":          `umask 77; echo machine 127.0.0.1 login ada password hunter2 > netrc; NETRC=netrc ` + mount,
		"terminal": `: > screen; { until grep -q "User name" screen; do sleep 0.05; done; echo ada
			until grep -q Password screen; do sleep 0.05; done; echo hunter2; } | script -qefc '` + mount + `' screen`,
	} {
		cmd := m.Command("sh", "-ec", `cd; `+script+`; cat "$DIR/f"; davfs umount "$DIR"`)
		cmd.Env = append(cmd.Env, "URL="+srv.URL, "DIR="+m.Dir)
		result := testmount.Run(t, cmd)
		if result.Code != 0 || !strings.HasSuffix(result.Stdout, "content") || strings.Contains(result.Stdout, "hunter2") {
			t.Fatalf("%s: %s", name, result)
		}
	}
}

func TestMountDrainsHoweverItEnds(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testing.T, *testmount.Mount){
		"SIGTERM": func(_ *testing.T, m *testmount.Mount) { m.Daemon().Signal(syscall.SIGTERM) },
		"SIGTERM while in use": func(t *testing.T, m *testmount.Mount) {
			openFile(t, m.Allow("still use the mount").Dir, os.O_RDONLY)
			m.Daemon().Signal(syscall.SIGTERM)
		},
		"fusermount3": func(t *testing.T, m *testmount.Mount) {
			testenv.Need(t, "fusermount3")
			check(t, testenv.Poll(func() error { return exec.Command("fusermount3", "-u", m.Dir).Run() }))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t).Behind(t, slowUploads)
			m := testmount.New(t, srv, "writeback")
			m.Sh("mkdir d; echo late > d/f")
			end(t, m)
			wantEqual(t, "exit status", m.Wait(), 0)
			wantEqual(t, "mounted", testmount.Mounted(m.Dir), false)
			wantStored(t, srv, "d/f", "late\n")
		})
	}
}

func TestUmountWithWorkThatCannotBeDelivered(t *testing.T) {
	t.Parallel()
	var status atomic.Int64
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if code := status.Load(); code != 0 && r.Method == http.MethodPut {
				w.WriteHeader(int(code))
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	m := testmount.New(t, srv, "writeback", "timeout=3").AllowServerTrouble()
	status.Store(http.StatusServiceUnavailable)
	m.Sh("echo queued > f")
	wantOneLine(t, m.Davfs("umount", m.Dir), 1, "stays mounted", "--force")
	wantEqual(t, "mounted", testmount.Mounted(m.Dir), true)
	wantOneLine(t, m.Davfs("umount", "--force", m.Dir), 0, "warning", "mount it again")
	wantEqual(t, "the daemon's status", m.Wait(), 1)

	status.Store(0)
	m.Remount()
	wantEqual(t, "sync", m.Davfs("sync", m.Dir).Code, 0)
	wantStored(t, srv, "f", "queued\n")

	status.Store(http.StatusForbidden)
	m.Sh("echo refused > g")
	wantOneLine(t, m.Davfs("umount", m.Dir), 1, "unmounted, but", "davfs recover")
	wantEqual(t, "mounted", testmount.Mounted(m.Dir), false)
}

func TestUmountBusyOrDead(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t))
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_CREATE)
	wantOneLine(t, m.Davfs("umount", m.Dir), 1, "in use", "--lazy")
	wantEqual(t, "lazy", m.Davfs("umount", "--lazy", m.Dir), testenv.Result{})
	writeAt(t, f, 0, "after")
	check(t, f.Close())
	wantEqual(t, "the daemon's status", m.Wait(), 0)
	wantStored(t, m.Server, "f", "after")

	m.Remount()
	m.Kill()
	wantOneLine(t, m.Davfs("umount", m.Dir), 0, "warning", "mount it again")
	wantEqual(t, "mounted", testmount.Mounted(m.Dir), false)
}

// demoCommand runs davfs demo with a temporary folder of its own.
func demoCommand(t *testing.T, args ...string) (cmd *exec.Cmd, scratch string) {
	testmount.NeedFUSE(t)
	scratch = testenv.Dir(t)
	home := testenv.Dir(t)
	log := filepath.Join(home, "log")
	cmd = exec.Command(testmount.Binary(t), append([]string{"demo", "-o", "log_file=" + log}, args...)...)
	// The demo deletes its daemon's standard error, so a race must show as an early end.
	cmd.Env = append(testmount.Environment(t, home), "TMPDIR="+scratch, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	t.Cleanup(func() { testmount.JudgeDetached(t, 0, func() string { return readFile(t, log) }) })
	return cmd, scratch
}

func TestDemoRunsACommand(t *testing.T) {
	t.Parallel()
	cmd, scratch := demoCommand(t, "--", "sh", "-c", "df -h .; echo hi > f; cat f; dd if=/dev/zero of=big bs=1M count=101; exit 7")
	result := testmount.Run(t, cmd)
	wantEqual(t, "exit status", result.Code, 7)
	wantMentions(t, result.Stdout, "100M", "hi\n")
	wantMentions(t, result.Stderr, "Disk quota exceeded")
	wantEqual(t, "left behind", listNames(t, scratch), "")
}

func TestDemoHintsWorkAndCtrlCCleansUp(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "curl")
	cmd, scratch := demoCommand(t)
	var output testenv.Output
	cmd.Stdout, cmd.Stderr = &output, &output
	demo, err := testenv.Spawn(cmd)
	check(t, err)
	defer demo.Kill()
	testenv.Eventually(t, "the demo is up", func() bool { return strings.Contains(output.String(), "Ctrl-C") })

	hints := exec.Command("sh", "-c", strings.Join(regexp.MustCompile(`(?m)^  .*$`).FindAllString(output.String(), -1), "\n"))
	hints.Env = cmd.Env
	result := testmount.Run(t, hints)
	wantMentions(t, result.Stdout+result.Stderr, "hello\n", "100M", "423 Locked", "Disk quota exceeded")
	wantEqual(t, "status of davfs status", result.Code, 0)

	demo.Signal(syscall.SIGINT)
	wantEqual(t, "exited", demo.Exited(testenv.Patience), true)
	wantEqual(t, "exit status", demo.ExitCode(), 0)
	wantEqual(t, "left behind", listNames(t, scratch), "")
}
