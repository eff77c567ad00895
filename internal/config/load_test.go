package config

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const testURL = "https://dav.example/files"

// machine is a Host whose files are in a temporary folder.
type machine struct {
	Host
	t   *testing.T
	env map[string]string
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t, env: map[string]string{}}
	m.Host = Host{
		UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Home: t.TempDir(), SystemDir: t.TempDir(),
		Getenv: func(name string) string { return m.env[name] },
	}
	return m
}

func (m *machine) write(path, content string) string {
	m.t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		m.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		m.t.Fatal(err)
	}
	return path
}

func (m *machine) conf(content string) string {
	return m.write(filepath.Join(m.SystemDir, "davfs2.conf"), content)
}

// secrets writes the file that the user running the test reads by default.
func (m *machine) secrets(content string) string {
	if m.UID == 0 {
		return m.write(filepath.Join(m.SystemDir, "secrets"), content)
	}
	return m.write(m.userFile("secrets"), content)
}

func (m *machine) try(options ...string) (*Config, error) {
	return Load(m.Host, Request{URL: testURL, Dir: "/mnt/my dav", Options: options})
}

func (m *machine) load(options ...string) *Config {
	m.t.Helper()
	c, err := m.try(options...)
	if err != nil {
		m.t.Fatal(err)
	}
	return c
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %#v, want %#v", what, got, want)
	}
}

func failsWith(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("error = %v, want one with %q and without the secret", err, want)
	}
}

func TestDefaults(t *testing.T) {
	c := newMachine(t).load()
	equal(t, "defaults",
		fmt.Sprint(c.LockTimeout, c.FileRefresh, c.DirRefresh, c.Timeout, c.MaxConns, c.CacheSize, c.UseLocks, c.Writeback, c.AllowOther),
		"5m0s 1s 10s 1m0s 16 1073741824 true false false")
}

func TestOptions(t *testing.T) {
	c := newMachine(t).load(`ro,nosymlinks,use_locks=0,writeback,dir_refresh=0.25,cache_size=50,max_backlog=2G`,
		`lock_owner="Ada, at work",file_mode=0640,uid=root,noexec,add_header=X-Team: a,rw,_netdev,x-systemd.automount,delay_upload=5`)
	equal(t, "switches", fmt.Sprint(c.ReadOnly, c.Symlinks, c.UseLocks, c.Writeback, c.Exec), "false false false true false")
	equal(t, "dir_refresh", c.DirRefresh, 250*time.Millisecond)
	equal(t, "cache_size", c.CacheSize, 50<<20)
	equal(t, "max_backlog", c.MaxBacklog, 2<<30)
	equal(t, "lock_owner", c.LockOwner, "Ada, at work")
	equal(t, "file_mode", c.FileMode, 0o640)
	equal(t, "uid", c.UID, 0)
	equal(t, "header", c.Headers.Get("X-Team"), "a")
}

func TestBadOptions(t *testing.T) {
	for option, want := range map[string]string{
		"cache_sise=5":                    "did you mean cache_size?",
		"frobnicate":                      "--help",
		"password=hunter2":                "DAVFS_PASSWORD",
		"cache_size":                      "cache_size=SIZE",
		"cache_size=-1":                   "MiB",
		"cache_size=9999999T":             "MiB",
		"timeout=0":                       "seconds",
		"timeout=NaN":                     "seconds",
		"max_conns=0":                     "from 1",
		"file_mode=999":                   "octal",
		"uid=no-such-user":                "no such user",
		"use_locks=2":                     "0 or 1",
		"add_header=hunter2":              "header name",
		"proxy=http://ada:hunter2@p.test": "secrets file",
		"jmap=dav.example":                "https://",
		"conf=/no/such/file":              "/no/such/file",
	} {
		_, err := newMachine(t).try(option)
		failsWith(t, err, want)
	}
}

func TestHelperKeepsDavfs2Habits(t *testing.T) {
	m := newMachine(t)
	m.UID = 0
	for sloppy, warnings := range map[bool]int{false: 1, true: 0} {
		c, err := Load(m.Host, Request{URL: testURL, Options: []string{"mode=755"}, Helper: true, Sloppy: sloppy})
		if err != nil {
			t.Fatal(err)
		}
		equal(t, "warnings", len(c.Warnings), warnings)
		equal(t, "allow_other", c.AllowOther, true)
	}
}

func TestLaterSourcesOverrideEarlierOnes(t *testing.T) {
	m := newMachine(t)
	m.UID = 1234
	m.conf("cache_size 1\nlock_timeout 1\ndir_refresh 1\nfile_refresh 1\ncache_dir /var/cache/davfs2\nadd_header A 1\n")
	m.write(m.userFile("davfs2.conf"), `lock_timeout 2
dir_refresh 2
add_header B "two words"
[/mnt/other]
cache_size 99
"[/mnt/my dav/]"
dir_refresh 3
file_refresh 3`)
	c := m.load("file_refresh=4")
	equal(t, "values", fmt.Sprint(c.CacheSize>>20, c.LockTimeout, c.DirRefresh, c.FileRefresh), "1 2s 3s 4s")
	equal(t, "headers", fmt.Sprint(c.Headers), "map[A:[1] B:[two words]]")
	equal(t, "root's cache_dir", c.CacheDir, "")

	m.write(filepath.Join(m.Home, "other.conf"), "cache_dir ~/dav-cache")
	c = m.load("conf=~/other.conf")
	equal(t, "lock_timeout without the user's file", c.LockTimeout, time.Second)
	equal(t, "cache_dir", c.CacheDir, m.Home+"/dav-cache")
}

func TestEveryDavfs2KeyIsAccepted(t *testing.T) {
	m := newMachine(t)
	m.conf(strings.ReplaceAll(`dav_user davfs2;dav_group davfs2;buf_size 16;use_proxy 1;proxy p.example;trust_ca_cert ca.pem;servercert ca.pem
trust_server_cert s.pem;clientcert c.p12;secrets ~/s;ask_auth 1;use_locks 1;lock_owner ada;lock_timeout 1800;lock_refresh 60
use_expect100 0;if_match_bug 1;drop_weak_etags 0;n_cookies 0;precheck 1;ignore_dav_header 0;use_compression 0;min_propset 0
follow_redirect 0;sharepoint_href_bug 0;server_charset ISO-8859-1;connect_timeout 10;read_timeout 30;retry 30;max_retry 300
max_upload_attempts 15;add_header A b;backup_dir lost+found;cache_dir /c;cache_size 50;table_size 1024;dir_refresh 60sec
file_refresh 1;delay_upload 10;gui_optimize 1;minimize_mem 0;sync_on_lookup 0;debug most;kernel_fs fuse;ignore_home a,b
allow_cookie 0;use_displayname 0`, ";", "\n"))
	ca := m.write(filepath.Join(m.SystemDir, "certs", "ca.pem"), "")
	c := m.load()
	equal(t, "writeback despite delay_upload", c.Writeback, false)
	equal(t, "read_timeout", c.Timeout, 30*time.Second)
	equal(t, "a number with junk after it", c.DirRefresh, time.Minute)
	equal(t, "proxy", c.Proxy, "http://p.example:8080")
	equal(t, "certificate by bare name", c.CACert, ca)
	equal(t, "debug", c.Debug, true)
}

func TestBrokenConfLineIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"use_lock 0":                      "did you mean use_locks?",
		"use_locks=0":                     "without =",
		"use_locks = 0":                   "without =",
		"cache_size -5":                   "bad value",
		"lock_owner two words":            "double quotes",
		"[/mnt/a b]":                      "section",
		`add_header A "hunter2`:           "not closed",
		"https://dav.example ada hunter2": "secrets file",
	} {
		m := newMachine(t)
		path := m.conf("# comment\r\n\r\n" + text)
		_, err := m.try()
		failsWith(t, err, path+":3: ")
		failsWith(t, err, want)
	}
}

func TestCommandsNeedAFileThatOthersCannotChange(t *testing.T) {
	m := newMachine(t)
	path := m.conf(`password_command "pass show dav"`)
	equal(t, "command", m.load().PasswordCommand, "pass show dav")
	if err := os.Chmod(path, 0o666); err != nil {
		t.Fatal(err)
	}
	_, err := m.try()
	failsWith(t, err, "chmod go-w")
}

func TestProxyChoice(t *testing.T) {
	m := newMachine(t)
	m.secrets("env.example:3128 pat secret")
	m.env["ALL_PROXY"], m.env["no_proxy"] = "env.example:3128", "direct.example"
	pick := func(host string, options ...string) string {
		proxy, err := m.load(options...).ProxyFor(m.Getenv)(&url.URL{Scheme: "https", Host: host})
		return fmt.Sprint(proxy, err)
	}
	equal(t, "from the environment", pick("dav.example"), "http://pat:secret@env.example:3128 <nil>")
	equal(t, "no_proxy", pick("direct.example"), "<nil> <nil>")
	equal(t, "named", pick("dav.example", "proxy=other.example"), "http://other.example:8080 <nil>")
	equal(t, "use_proxy=0", pick("dav.example", "use_proxy=0"), "<nil> <nil>")
}

func TestRealPath(t *testing.T) {
	dir := RealPath(t.TempDir())
	for link, target := range map[string]string{"link": "real/deep", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	equal(t, "through a link", RealPath(dir+"/link/../x/"), dir+"/real/x")
	equal(t, "a loop", RealPath(dir+"/loop"), dir+"/loop")
}
