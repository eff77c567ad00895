package testserver

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"text/template"

	"github.com/davfs/davfs/internal/test/testenv"
)

//go:embed configs
var configs embed.FS

// site is the folders, address and account of one server. The exported fields
// and methods are for the templates in configs.
type site struct {
	Kind             Kind
	Data, State, Log string
	Port             int
	Quota            int64
	Modules          []string   // Apache's
	Backend          string     // the address that a proxy passes requests to
	Front            NginxFront // a proxy's set-up
	Directives       string     // see Options
	Account          string     // the Unix user that runs the server

	root       string
	credential *syscall.Credential // nil unless root has to be dropped
}

func newSite(kind Kind, opts Options) (*site, error) {
	root, err := testenv.MakeDir()
	if err != nil {
		return nil, err
	}
	state := filepath.Join(root, "state")
	s := &site{
		Kind:  kind,
		Data:  cmp.Or(opts.DataDir, filepath.Join(root, "data")),
		State: state,
		Log:   filepath.Join(state, "log"),
		Quota: cmp.Or(opts.Quota, 1<<30),
		root:  root,

		Directives: opts.Directives,
	}
	return s, errors.Join(os.MkdirAll(s.Data, 0o755), os.Mkdir(state, 0o755))
}

func (s *site) Address() string { return "127.0.0.1:" + strconv.Itoa(s.Port) }
func (s *site) QuotaKiB() int64 { return s.Quota / 1024 }
func (s *site) Realm() string   { return "davfs-test" }

// ReadyPath is what to ask to see that the program runs. A proxy answers it by itself, so that its
// backend sees only the test's requests.
func (s *site) ReadyPath() string {
	if s.Backend != "" {
		return "front-is-ready"
	}
	return ""
}

// pickPort finds a free port below those that the kernel hands out, so that no
// other socket gets it before the server has bound it.
func (s *site) pickPort() (err error) {
	for range 100 {
		s.Port = 10_000 + rand.IntN(20_000)
		var listener net.Listener
		if listener, err = net.Listen("tcp4", s.Address()); err == nil {
			return listener.Close()
		}
	}
	return err
}

// pickAccount chooses the caller, or nobody in place of root, which most of
// these servers refuse to be.
func (s *site) pickAccount() error {
	account, err := user.Current()
	if os.Geteuid() == 0 {
		if account, err = user.Lookup("nobody"); err == nil {
			s.credential = &syscall.Credential{}
			_, err = fmt.Sscan(account.Uid+" "+account.Gid, &s.credential.Uid, &s.credential.Gid)
		}
	}
	if err != nil {
		return err
	}
	s.Account = account.Username
	return errors.Join(s.handOver(s.Data), s.handOver(s.State))
}

// handOver gives a tree to the server's account.
func (s *site) handOver(dir string) error {
	if s.credential == nil {
		return nil
	}
	return filepath.WalkDir(dir, func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(name, int(s.credential.Uid), int(s.credential.Gid))
	})
}

func (s *site) file(name string) string { return filepath.Join(s.State, name) }

// render fills in the named templates, writing each to s.file(name).
func (s *site) render(names ...string) error {
	for _, name := range names {
		config, err := template.ParseFS(configs, "configs/"+name)
		if err != nil {
			return err
		}
		file, err := os.Create(s.file(name))
		if err != nil {
			return err
		}
		if err := errors.Join(config.Execute(file, s), file.Close()); err != nil {
			return err
		}
	}
	return s.handOver(s.State)
}

// command prepares a program to run under the server's account.
func (s *site) command(program string, args ...string) *exec.Cmd {
	if path, err := testenv.Find(program); err == nil {
		program = path
	}
	cmd := exec.Command(program, args...)
	cmd.Dir = s.State
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.State, "TMPDIR=" + s.State}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.credential}
	return cmd
}

// log returns the end of what the server has logged.
func (s *site) log() string {
	text, _ := os.ReadFile(s.Log) // a server in this process has no log
	return string(text[max(0, len(text)-2000):])
}
