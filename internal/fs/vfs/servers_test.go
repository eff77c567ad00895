package vfs_test

import (
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestOpenLearnsTheLengthOfAFileThatIsListedWrongly(t *testing.T) {
	t.Parallel()
	for _, quirk := range []string{"ListsLengthZero", "ListsLengthTooShort", "ListsLengthTooLong"} {
		for _, size := range []int64{10, 4 * headSize} {
			t.Run(quirk+"/"+strconv.FormatInt(size, 10), func(t *testing.T) {
				t.Parallel()
				srv, content := quirks.Named(quirk).Start(t), strings.Repeat("x", int(size))
				for _, name := range []string{"read", "appended"} {
					srv.Put(t, name, content)
					check(t, os.Chtimes(srv.Local(name), longAgo, longAgo))
				}
				r := rigOn(t, srv)
				if quirk == "ListsLengthTooLong" {
					_, err := r.Open(t.Context(), r.node("read"), syscall.O_RDONLY, true)
					wantErrno(t, "open, while the download may only be cut off", err, syscall.EIO)
					r.put("proof", "a save of our own")
				}
				r.openFile("read", syscall.O_RDONLY)
				wantEqual(t, "size once it is open", r.stat("read").Size, size)

				// The kernel would not try again.
				h, err := r.Open(t.Context(), r.node("appended"), syscall.O_WRONLY|syscall.O_APPEND, true)
				check(t, err)
				r.write(h, vfs.Append, "end")
				check(t, r.closeFile(h))
				wantEqual(t, "the server has both parts", srv.Get(t, "appended") == content+"end", true)
			})
		}
	}
}

func TestFolderThatIsListedOnlyInPartCanStillBeUsed(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	srv := quirks.Named("TruncatedListings").Start(t)
	srv.Put(t, "d/f", "text")
	for i := range 2001 {
		check(t, os.Link(srv.Local("d/f"), srv.Local("d/"+strconv.Itoa(i))))
	}
	r := rigOn(t, srv, writeback)
	_, err := r.OpenDir(t.Context(), r.node("d"))
	wantErrno(t, "opendir", err, syscall.EIO)

	r.wantMissing("d/first") // the first miss also tests how the server finds folders
	r.faulty.Reset()
	wantEqual(t, "content", r.cat("d/f"), "text")
	r.wantMissing("d/new")
	wantEqual(t, "listings for lookups", len(r.faulty.Requests(proxy.Is("PROPFIND", "d"))), 0)
	r.put("d/new", "new")
	check(t, r.Sync(t.Context()))
	wantEqual(t, "content on the server", srv.Get(t, "d/new"), "new")
	wantErrno(t, "rmdir", r.rm("d"), syscall.ENOTEMPTY)
}

func TestOnlyASaveGoesOnWithoutALockThatCannotBeHad(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old", "other": "old"})
	r.put("other", "new") // locks are seen to work
	r.faulty.Always(proxy.Is("LOCK", "f"), proxy.Refuse(500, 0))
	r.put("f", "new")
	wantEqual(t, "content on the server", r.srv.Get(t, "f"), "new")
	wantErrno(t, "flock", r.openFile("f", syscall.O_RDONLY).Lock(t.Context(), filelock.Lock{Owner: 1, Exclusive: true}, nil), syscall.ENOLCK)
	wantErrno(t, "check-out", r.Checkouts.Add(t.Context(), "f", false), syscall.ENOLCK)
}

func TestOpenFileOfAnUnsettledVersionIsSplitOnlyByOtherContent(t *testing.T) {
	t.Parallel()
	// The server's clock stands still, so no version settles.
	srv := quirks.Named("NoETags").Start(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(datedWriter{w}, r)
		})
	})
	store := func(name, content string) {
		srv.Put(t, name, content)
		check(t, os.Chtimes(srv.Local(name), longAgo, longAgo))
	}
	r := rigOn(t, srv, func(opts *volume.Options) { opts.FileRefresh = time.Nanosecond })
	handles := map[string]*vfs.Handle{}
	for _, name := range []string{"same", "opened", "locked"} {
		store(name, "one")
		handles[name] = r.openFile(name, syscall.O_RDONLY)
	}
	wantEqual(t, "the version is unsettled", handles["same"].Resource().Unsettled, true)
	wantEqual(t, "a second open shares the node", r.openFile("same", syscall.O_RDONLY).Node() == handles["same"].Node(), true)

	store("opened", "two")
	wantEqual(t, "content at a new open", r.cat("opened"), "two")
	wantEqual(t, "content at the old descriptor", r.read(handles["opened"]), "one")

	store("locked", "two")
	check(t, handles["locked"].Lock(t.Context(), filelock.Lock{Owner: 1, Exclusive: true}, nil))
	wantEqual(t, "content under a lock", r.read(handles["locked"]), "two")
}

type datedWriter struct{ http.ResponseWriter }

func (w datedWriter) WriteHeader(status int) {
	w.Header().Set("Date", longAgo.Add(-time.Second).UTC().Format(http.TimeFormat))
	w.ResponseWriter.WriteHeader(status)
}
