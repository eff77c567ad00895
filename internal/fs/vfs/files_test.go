package vfs_test

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestDraftIsPrivateUntilItIsClosed(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old text"})
	h := r.openFile("f", syscall.O_RDWR)
	r.write(h, 0, "new")
	wantEqual(t, "content in the mount", r.cat("f"), "new text")
	r.wantServer(testserver.Tree{"f": "old text"})
	check(t, r.closeFile(h))
	r.wantServer(testserver.Tree{"f": "new text"})
	r.srv.WaitUnlocked(t)

	r.faulty.Reset()
	wantEqual(t, "content after the save", r.cat("f"), "new text")
	wantEqual(t, "downloads of our own save", len(r.faulty.Requests(proxy.Is("GET"))), 0)
}

func TestWriteDuringASaveStartsAnotherDraft(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	h := r.createFile("f")
	r.write(h, 0, "one")
	gate := r.gate(proxy.Is("PUT"))
	synced := r.inBackground(func() error { return h.Sync(t.Context()) })
	r.awaitGate(gate)
	r.write(h, vfs.Append, " two")
	gate.Open()
	check(t, synced())
	r.wantServer(testserver.Tree{"f": "one"})
	wantEqual(t, "content in the mount", r.read(h), "one two")
	check(t, r.closeFile(h))
	r.wantServer(testserver.Tree{"f": "one two"})
}

func TestRefusedSyncIsTriedAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	h := r.openFile("f", syscall.O_RDWR)
	r.write(h, 0, "new")
	refusing := r.faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	wantErrno(t, "fsync", h.Sync(t.Context()), syscall.EACCES)
	wantEqual(t, "content while it is open", r.cat("f"), "new")
	wantEqual(t, "kept", r.kept(), "f=new")
	refusing.Remove()
	check(t, r.closeFile(h))
	r.wantServer(testserver.Tree{"f": "new"})
	wantEqual(t, "kept", r.kept(), "")
}

func TestRefusedCloseGivesTheNameBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	r.faulty.Always(proxy.Is("PUT"), proxy.Refuse(403, 0))
	for _, h := range []*vfs.Handle{r.openFile("f", syscall.O_RDWR), r.createFile("g")} {
		r.write(h, 0, "new")
		wantErrno(t, "close", r.closeFile(h), syscall.EACCES)
	}
	wantEqual(t, "content", r.cat("f"), "old")
	r.wantMissing("g")
	wantEqual(t, "kept", r.kept(), "f=new g=new")
}

func TestTruncatedFileIsSentOnRelease(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	h := r.openFile("f", syscall.O_WRONLY|syscall.O_TRUNC)
	check(t, h.Close(t.Context(), program, func() bool { return true }))
	r.wantServer(testserver.Tree{"f": "old"})
	h.Release(t.Context())
	check(t, r.Sync(t.Context()))
	r.wantServer(testserver.Tree{"f": ""})
}

func TestConflictSendsLaterSavesToTheCopy(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, func(opts *volume.Options) { opts.UseLocks = false })
	h := r.openFile("f", syscall.O_RDWR)
	r.write(h, 0, "ours")
	r.srv.Put(t, "f", "theirs")
	wantErrno(t, "fsync", h.Sync(t.Context()), syscall.ESTALE)
	r.write(h, vfs.Append, " too")
	wantErrno(t, "close", r.closeFile(h), syscall.ESTALE)
	copied := r.Status().Conflicts[0].Copy
	r.wantServer(testserver.Tree{"f": "theirs", copied: "ours too"})
	wantEqual(t, "content of the name", r.cat("f"), "theirs")
	wantEqual(t, "content of the copy", r.cat(copied), "ours too")
}

func TestSaveQueuedBehindAConflictSaysSo(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, writeback, func(opts *volume.Options) { opts.UseLocks = false })
	h := r.openFile("f", syscall.O_RDWR)
	r.write(h, 0, "ours")
	r.srv.Put(t, "f", "theirs")
	gate := r.gate(proxy.Is("PUT"))
	check(t, h.Submit(t.Context()))
	r.awaitGate(gate)
	r.write(h, vfs.Append, " too")
	synced := r.inBackground(func() error { return h.Sync(t.Context()) })
	testenv.Eventually(t, "the second save is queued", func() bool { return h.Pending() == 2 })
	gate.Open()
	wantErrno(t, "fsync", synced(), syscall.ESTALE)
	r.wantServer(testserver.Tree{"f": "theirs", r.Status().Conflicts[0].Copy: "ours too"})
}

func TestLockIsTakenAfterALostRequestAndSomeoneElsesBriefLock(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	r.faulty.Inject(proxy.Is("LOCK"), 1, proxy.CutRequest(0))
	r.faulty.Inject(proxy.Is("LOCK"), 1, proxy.Refuse(423, 0))
	h := r.openFile("f", syscall.O_RDWR)
	wantEqual(t, "locks on the server", len(r.srv.Embedded.Locks()), 1)
	check(t, r.closeFile(h))
}

func TestReaderKeepsItsVersion(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"}, func(opts *volume.Options) { opts.FileRefresh = time.Nanosecond })
	h := r.openFile("f", syscall.O_RDONLY)
	r.srv.Put(t, "f", "newer")
	wantEqual(t, "content at a new open", r.cat("f"), "newer")
	wantEqual(t, "content at the old descriptor", r.read(h), "old")
}

func TestRemovedFileStaysUsableAndIsNeverSent(t *testing.T) {
	t.Parallel()
	content := strings.Repeat("x", 2*headSize) + "end"
	r := newRig(t, testserver.Tree{"f": content})
	h := r.openFile("f", syscall.O_RDWR)
	check(t, r.rm("f"))
	r.write(h, vfs.Append, "!")
	tail := make([]byte, 4)
	_, err := h.Read(t.Context(), tail, 2*headSize)
	check(t, err)
	wantEqual(t, "the end of the file", string(tail), "end!")
	check(t, r.closeFile(h))
	check(t, r.Sync(t.Context()))
	r.wantServer(testserver.Tree{})
	wantEqual(t, "kept", r.kept(), "")
}

func TestCopyTakesThePlaceOfTheDraft(t *testing.T) {
	t.Parallel()
	content := strings.Repeat("x", vfs.ServerCopyAbove)
	r := newRig(t, testserver.Tree{"f": content})
	h := r.createFile("g")
	copied, err := h.CopyFrom(t.Context(), r.openFile("f", syscall.O_RDONLY), vfs.ServerCopyAbove, program)
	check(t, err)
	wantEqual(t, "bytes copied", copied, vfs.ServerCopyAbove)
	check(t, r.closeFile(h))
	r.wantServer(testserver.Tree{"f": content, "g": content})
	wantEqual(t, "uploads", len(r.faulty.Requests(proxy.Is("PUT"))), 0)
}

func TestFileLockIsHeldOnTheServerAndDeliversOnRelease(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "1"}, writeback)
	first, second := r.openFile("f", syscall.O_RDONLY), r.openFile("f", syscall.O_RDONLY)
	lock := filelock.Lock{Owner: 1, End: 10, Exclusive: true}
	check(t, first.Lock(t.Context(), lock, nil))
	wantEqual(t, "locks on the server", len(r.srv.Embedded.Locks()), 1)
	wantErrno(t, "a second lock", second.Lock(t.Context(), filelock.Lock{Owner: 2, Start: 10, End: 20}, nil), syscall.EAGAIN)
	r.put("beside", "data")
	check(t, first.Unlock(t.Context(), lock))
	r.wantServer(testserver.Tree{"f": "1", "beside": "data"})
	wantEqual(t, "locks on the server", len(r.srv.Embedded.Locks()), 0)
}

func TestWriterKeepsTheObservationThatItReadThrough(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	h := r.openFile("f", syscall.O_RDWR)
	observe := func(change func(*davclient.Resource)) davclient.Resource {
		res := h.Resource()
		change(&res)
		h.Observe(res)
		return h.Resource()
	}
	// The name stands in for what the client keeps in each observation.
	observe(func(res *davclient.Resource) { res.Name, res.Unsettled = "first", true })
	got := observe(func(res *davclient.Resource) { res.Name, res.Executable = "second", true })
	wantEqual(t, "the observation", got.Name, "first")
	wantEqual(t, "its property", got.Executable, true)
	got = observe(func(res *davclient.Resource) { res.Name, res.Size = "third", 4 })
	wantEqual(t, "the observation of another size", got.Name, "third")
}

func TestReadsAndWritesGoOnWhileTheTreeIsLocked(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"read": "cached", "written": "old"}, writeback)
	reader, writer := r.openFile("read", syscall.O_RDONLY), r.openFile("written", syscall.O_RDWR)
	r.write(writer, 0, "new")
	r.WithPath(r.Root(), func(string) {
		check(t, r.inBackground(func() error {
			written := writer.Write(t.Context(), []byte("er"), vfs.Append, program)
			cached, err := readAll(t.Context(), reader)
			draft, draftErr := readAll(t.Context(), writer)
			if cached != "cached" || draft != "newer" {
				t.Errorf("read %q and %q", cached, draft)
			}
			return errors.Join(written, err, draftErr)
		})())
	})
}
