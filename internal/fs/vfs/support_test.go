package vfs_test

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/prefetch"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// program stands for the process that makes a call.
const program = 100

const headSize = prefetch.Head

// rig is a filesystem on a server of its own, behind a proxy that injects faults. Its helpers make
// the calls that the kernel would.
type rig struct {
	*volume.Volume
	parts  vfs.Parts
	opts   volume.Options
	t      *testing.T
	srv    *testserver.Server
	faulty *proxy.Faulty
	// close is FS.Close, which may be called only once.
	close func(context.Context) error
}

func writeback(opts *volume.Options) { opts.Writeback = true }

// newRig puts files on an embedded server, and opens a filesystem on it.
func newRig(t *testing.T, files testserver.Tree, settings ...func(*volume.Options)) *rig {
	t.Helper()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	for path, content := range files {
		srv.Put(t, path, content)
		old := time.Now().Add(-time.Hour)
		check(t, os.Chtimes(srv.Local(path), old, old))
	}
	return rigOn(t, srv, settings...)
}

func rigOn(t *testing.T, srv *testserver.Server, settings ...func(*volume.Options)) *rig {
	t.Helper()
	faulty, err := proxy.NewFaulty(srv.URL)
	check(t, err)
	t.Cleanup(faulty.Close)
	opts := volume.Options{
		StateDir: t.TempDir(), CacheDir: t.TempDir(), Identity: "test", FileMode: 0o644, DirMode: 0o755, UseLocks: true, Symlinks: true,
		FileRefresh: time.Minute, DirRefresh: time.Minute, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	for _, set := range settings {
		set(&opts)
	}
	base, err := url.Parse(faulty.URL())
	check(t, err)
	client, err := davclient.New(base, davclient.Options{Timeout: opts.Timeout, Logger: opts.Logger, FailFast: true})
	check(t, err)
	t.Cleanup(client.Close)
	check(t, client.Connect(t.Context()))
	r := &rig{t: t, srv: srv, faulty: faulty}
	r.start(client, opts)
	return r
}

func (r *rig) start(client *davclient.Client, opts volume.Options) {
	r.t.Helper()
	fs, err := volume.Open(client, opts)
	check(r.t, err)
	var once sync.Once
	r.parts, r.opts = fs.Parts(), opts
	r.Volume, r.close = fs, func(ctx context.Context) (err error) {
		once.Do(func() { err = fs.Close(ctx) })
		return err
	}
	closeThis := r.close
	r.t.Cleanup(func() { _ = closeThis(r.t.Context()) }) // the context has ended, so nothing is waited for
}

// crash ends the filesystem, and opens another on what a kill would have left.
func (r *rig) crash(meanwhile func()) {
	r.t.Helper()
	opts := r.opts
	opts.StateDir, opts.CacheDir = filepath.Join(r.t.TempDir(), "state"), r.t.TempDir()
	check(r.t, os.CopyFS(opts.StateDir, os.DirFS(r.opts.StateDir)))
	ended, cancel := context.WithCancel(r.t.Context())
	cancel()
	_ = r.close(ended) // it tells of what is left
	meanwhile()
	r.start(r.Client(), opts)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if vfs.Errno(err) != want {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func changesServer(r proxy.Request) bool {
	return slices.Contains([]string{"PUT", "MKCOL", "MOVE", "DELETE", "PROPPATCH"}, r.Method)
}

// gate keeps the matching requests from the server until it is opened.
func (r *rig) gate(match proxy.Match) *proxy.Gate {
	gate := proxy.NewGate()
	r.faulty.Always(match, proxy.HoldRequest(gate))
	r.t.Cleanup(gate.Open)
	return gate
}

func (r *rig) node(path string) *vfs.Node {
	r.t.Helper()
	n, err := r.Walk(r.t.Context(), path)
	if err != nil {
		r.t.Fatalf("%s: %v", path, err)
	}
	return n
}

func (r *rig) parent(path string) (*vfs.Node, string) {
	r.t.Helper()
	dir, name := davpath.Split(path)
	return r.node(dir), name
}

func (r *rig) stat(path string) vfs.Attr {
	r.t.Helper()
	attr, err := r.Stat(r.t.Context(), path)
	check(r.t, err)
	return attr
}

func (r *rig) wantMissing(path string) {
	r.t.Helper()
	_, err := r.Stat(r.t.Context(), path)
	wantErrno(r.t, "stat "+path, err, syscall.ENOENT)
}

func (r *rig) openFile(path string, flags uint32) *vfs.Handle {
	r.t.Helper()
	h, err := r.Open(r.t.Context(), r.node(path), flags, false)
	if errors.Is(err, syscall.ESTALE) {
		h, err = r.Open(r.t.Context(), r.node(path), flags, true)
	}
	check(r.t, err)
	return h
}

func (r *rig) createFile(path string) *vfs.Handle {
	r.t.Helper()
	dir, name := r.parent(path)
	_, h, err := r.Create(r.t.Context(), dir, name, syscall.O_RDWR|syscall.O_TRUNC, 0o644)
	check(r.t, err)
	return h
}

func (r *rig) write(h *vfs.Handle, off int64, content string) {
	r.t.Helper()
	check(r.t, h.Write(r.t.Context(), []byte(content), off, program))
}

// closeFile is a program's close of its last descriptor.
func (r *rig) closeFile(h *vfs.Handle) error {
	defer h.Release(r.t.Context())
	return h.Close(r.t.Context(), program, func() bool { return true })
}

// put is a shell's redirection.
func (r *rig) put(path, content string) {
	r.t.Helper()
	var h *vfs.Handle
	if _, err := r.Stat(r.t.Context(), path); err == nil {
		h = r.openFile(path, syscall.O_WRONLY|syscall.O_TRUNC)
	} else {
		h = r.createFile(path)
	}
	r.write(h, 0, content)
	check(r.t, r.closeFile(h))
}

func readAll(ctx context.Context, h *vfs.Handle) (string, error) {
	buffer := make([]byte, 32<<10)
	data, err := h.Read(ctx, buffer, 0)
	return string(buffer[:data.Length]), err
}

func (r *rig) read(h *vfs.Handle) string {
	r.t.Helper()
	content, err := readAll(r.t.Context(), h)
	check(r.t, err)
	return content
}

func (r *rig) cat(path string) string {
	r.t.Helper()
	h := r.openFile(path, syscall.O_RDONLY)
	defer h.Release(r.t.Context())
	return r.read(h)
}

func (r *rig) ls(path string) string {
	r.t.Helper()
	dir, err := r.OpenDir(r.t.Context(), r.node(path))
	check(r.t, err)
	var names []string
	for entry, ok := dir.At(0); ok; entry, ok = dir.At(len(names)) {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

func (r *rig) mkdir(path string) {
	r.t.Helper()
	dir, name := r.parent(path)
	_, err := r.Mkdir(r.t.Context(), dir, name, 0o755)
	check(r.t, err)
}

func (r *rig) mv(from, to string) error {
	r.t.Helper()
	dir, name := r.parent(from)
	newDir, newName := r.parent(to)
	return r.Rename(r.t.Context(), dir, name, newDir, newName, false)
}

func (r *rig) rm(path string) error {
	r.t.Helper()
	dir, name := r.parent(path)
	return r.Remove(r.t.Context(), dir, name, r.node(path).IsDir())
}

func (r *rig) chmod(path string, mode uint32) error {
	r.t.Helper()
	return r.Setattr(r.t.Context(), r.node(path), nil, vfs.Change{Mode: &mode}, program)
}

func (r *rig) wantServer(want testserver.Tree) {
	r.t.Helper()
	if diff := r.srv.Tree(r.t).Diff(want); diff != "" {
		r.t.Fatal(diff)
	}
}

// kept returns the content that is set aside, as "path=content" joined by spaces.
func (r *rig) kept() string {
	r.t.Helper()
	var all []string
	for _, each := range r.Status().Kept {
		var content strings.Builder
		check(r.t, r.Recovery().Export(each.ID, &content))
		all = append(all, each.Path+"="+content.String())
	}
	return strings.Join(all, " ")
}

// inBackground starts a call, and returns the wait for its error.
func (r *rig) inBackground(call func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		r.t.Helper()
		select {
		case err := <-done:
			return err
		case <-time.After(testenv.Patience):
			r.t.Fatal("the call has not returned")
			return nil
		}
	}
}

func (r *rig) awaitGate(gate *proxy.Gate) {
	r.t.Helper()
	testenv.Eventually(r.t, "a request reaches the gate", gate.Reached)
}
