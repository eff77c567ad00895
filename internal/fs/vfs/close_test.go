package vfs_test

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestReadingGoesOnWhileCloseDelivers(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"film": "frames"}, writeback)
	film := r.openFile("film", syscall.O_RDONLY)
	gate := r.gate(proxy.Is("PUT"))
	r.put("notes", "text")
	closed := r.inBackground(func() error { return r.close(t.Context()) })
	r.awaitGate(gate)
	wantEqual(t, "content during Close", r.read(film), "frames")
	gate.Open()
	check(t, closed())
	r.wantServer(testserver.Tree{"film": "frames", "notes": "text"})
}

func TestCloseStandsInForDroppedReleases(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"closed": "old", "open": "old"})
	closed := r.openFile("closed", syscall.O_WRONLY|syscall.O_TRUNC)
	check(t, closed.Close(t.Context(), program, func() bool { return true }))
	open := r.openFile("open", syscall.O_WRONLY|syscall.O_TRUNC)
	r.write(open, 0, "half")
	check(t, r.close(t.Context()))
	open.Release(t.Context())
	r.wantServer(testserver.Tree{"closed": "", "open": "old"})
	wantEqual(t, "locks left", len(r.srv.Embedded.Locks()), 0)
	r.start(r.Client(), r.opts)
	wantEqual(t, "kept", r.kept(), "open=half")
}

// everyCall returns each call that needs the server or the local disk, on files that it opens now.
func everyCall(r *rig) map[string]func() error {
	ctx, root, big, small := r.t.Context(), r.Root(), r.node("big"), r.node("small")
	reader, writer, empty := r.openFile("big", syscall.O_RDONLY), r.createFile("written"), r.createFile("empty")
	r.write(writer, 0, "text")
	unlisted := r.node("d")
	lock := filelock.Lock{Owner: 1, End: 1, Exclusive: true}
	return map[string]func() error{
		"read":     func() error { return errorOf(reader.Read(ctx, make([]byte, 10), 2*headSize)) },
		"write":    func() error { return writer.Write(ctx, []byte("more"), vfs.Append, program) },
		"truncate": func() error { return writer.Truncate(ctx, 1, program) },
		"allocate": func() error { return writer.Allocate(ctx, 100, false, ranges.Range{End: 1}, program) },
		"copy":     func() error { return errorOf(empty.CopyFrom(ctx, reader, 1<<30, program)) },
		"fsync":    func() error { return writer.Sync(ctx) },
		"close":    func() error { return r.closeFile(writer) },
		"lock":     func() error { return errors.Join(reader.Lock(ctx, lock, nil), reader.Unlock(ctx, lock)) },
		"testlock": func() error { return errorOf(reader.TestLock(ctx, lock)) },
		"open":     func() error { return errorOf(r.Open(ctx, small, syscall.O_RDONLY, false)) },
		"open rw":  func() error { return errorOf(r.Open(ctx, small, syscall.O_RDWR, false)) },
		"lookup":   func() error { return errorOf(r.Lookup(ctx, unlisted, "f")) },
		"opendir":  func() error { return errorOf(r.OpenDir(ctx, unlisted)) },
		"mkdir":    func() error { return errorOf(r.Mkdir(ctx, root, "folder", 0o755)) },
		"symlink":  func() error { return errorOf(r.Symlink(ctx, root, "link", "target")) },
		"remove":   func() error { return r.Remove(ctx, root, "big", false) },
		"rename":   func() error { return r.Rename(ctx, root, "small", root, "renamed", false) },
		"chmod":    func() error { return r.Setattr(ctx, big, nil, vfs.Change{Mode: new(uint32(0o600))}, program) },
		"setxattr": func() error { return r.SetXattr(ctx, big, "user.a", nil, 0, false) },
		"getxattr": func() error { return errorOf(r.GetXattr(ctx, big, "user.davfs.content_type")) },
		"checkout": func() error { return r.Checkouts.Add(ctx, "", false) },
		"create": func() error {
			_, _, err := r.Create(ctx, root, "created", syscall.O_WRONLY, 0o644)
			return err
		},
	}
}

func errorOf[T any](_ T, err error) error { return err }

func filesForEveryCall() testserver.Tree {
	return testserver.Tree{"big": strings.Repeat("x", 4*headSize), "small": "x", "d/f": "x"}
}

func (r *rig) localFiles() testserver.Tree {
	files := testserver.ReadTree(r.t, r.opts.StateDir)
	for path, content := range testserver.ReadTree(r.t, r.opts.CacheDir) {
		files["cache/"+path] = content
	}
	return files
}

// By then the folders may belong to the next mount.
func TestCallsAfterCloseFailAndTouchNothing(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode func(*volume.Options)) {
		r := newRig(t, filesForEveryCall(), mode)
		calls := everyCall(r)
		check(t, r.close(t.Context()))
		before := r.localFiles()
		r.faulty.Reset()
		for name, call := range calls {
			wantErrno(t, name, call(), syscall.ENOTCONN)
		}
		if diff := r.localFiles().Diff(before); diff != "" {
			t.Error(diff)
		}
		wantEqual(t, "requests", len(r.faulty.Requests(proxy.Any)), 0)
	})
}

func TestCloseEndsTheCallsInFlight(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode func(*volume.Options)) {
		r := newRig(t, filesForEveryCall(), mode)
		calls := everyCall(r)
		gate := r.gate(func(request proxy.Request) bool { return request.Method != "UNLOCK" })
		var waits []func() error
		for _, call := range calls {
			waits = append(waits, r.inBackground(call))
		}
		r.awaitGate(gate)
		givenUp, cancel := context.WithCancel(t.Context())
		cancel()
		_ = r.inBackground(func() error { return r.close(givenUp) })() // it may tell of what is left
		before := r.localFiles()
		for _, wait := range waits {
			if err := wait(); vfs.Errno(err) == syscall.EINTR {
				t.Errorf("a call gave %v, on which programs try again", err)
			}
		}
		if diff := r.localFiles().Diff(before); diff != "" {
			t.Error(diff)
		}
	})
}
