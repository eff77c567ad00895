package vfs_test

import (
	"context"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/test/testserver"
)

// whileFull runs writes while the server is known to have no room, so that they fail.
func (r *rig) whileFull(writes func()) {
	r.t.Helper()
	other := r.createFile("other")
	r.write(other, 0, "x")
	r.srv.Embedded.SetQuota("", 1)
	wantErrno(r.t, "close", r.closeFile(other), syscall.EDQUOT)
	writes()
	r.srv.Embedded.SetQuota("", 1<<20)
	r.mkdir("room") // any change has the quota read again
}

func TestFileWithAGapIsNotPublished(t *testing.T) {
	t.Parallel()
	type write struct {
		off  int64
		text string
	}
	for name, c := range map[string]struct {
		first        string
		failed, then []write
		truncate     int64
		want         string // empty if the save must fail
	}{
		"one gap":                   {first: "new", failed: []write{{3, "aa"}}},
		"the first of two refilled": {first: "new", failed: []write{{3, "aa"}, {5, "bb"}}, then: []write{{3, "aa"}, {7, "cc"}}},
		"half refilled":             {first: "new", failed: []write{{3, "aaaa"}}, then: []write{{3, "aa"}, {7, "cc"}}},
		"before there was a draft":  {failed: []write{{3, "aa"}}, then: []write{{5, "bb"}}},
		"the later of two cut off":  {first: "new", failed: []write{{8, "bb"}, {3, "aa"}}, truncate: 6},
		"both refilled":             {first: "new", failed: []write{{3, "aa"}, {5, "bb"}}, then: []write{{5, "bb"}, {3, "a"}, {4, "a"}}, want: "newaabb"},
		"both cut off":              {first: "new", failed: []write{{3, "aa"}, {5, "bb"}}, truncate: 3, want: "new"},
		"an append made again":      {first: "new", failed: []write{{vfs.Append, "aa"}}, then: []write{{vfs.Append, "aa"}}, want: "newaa"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, testserver.Tree{"f": "old"})
			h := r.openFile("f", syscall.O_RDWR)
			if c.first != "" {
				r.write(h, 0, c.first)
			}
			r.whileFull(func() {
				for _, w := range c.failed {
					wantErrno(t, "write", h.Write(t.Context(), []byte(w.text), w.off, program), syscall.EDQUOT)
				}
			})
			for _, w := range c.then {
				r.write(h, w.off, w.text)
			}
			if c.truncate > 0 {
				check(t, h.Truncate(t.Context(), c.truncate, program))
			}
			if c.want == "" {
				wantErrno(t, "close", r.closeFile(h), syscall.EDQUOT)
				wantEqual(t, "content on the server", r.srv.Get(t, "f"), "old")
				return
			}
			check(t, r.closeFile(h))
			wantEqual(t, "content on the server", r.srv.Get(t, "f"), c.want)
		})
	}
}

func TestWriteThatIsGivenUpLeavesAGap(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	h := r.openFile("f", syscall.O_RDWR)
	killed, cancel := context.WithCancel(t.Context())
	cancel()
	check(t, h.Writer().Lock(t.Context()))
	wantErrno(t, "write", h.Write(killed, []byte("aa"), 3, program), syscall.EINTR)
	h.Writer().Unlock()
	r.write(h, 5, "bb")
	if r.closeFile(h) == nil {
		t.Error("close succeeded")
	}
	r.wantServer(testserver.Tree{"f": "old"})
}

func TestGapInAnUnchangedFileEndsWithItsWriters(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Tree{"f": "old"})
	r.openFile("f", syscall.O_RDONLY)
	h := r.openFile("f", syscall.O_RDWR)
	r.whileFull(func() { wantErrno(t, "write", h.Write(t.Context(), []byte("long line"), 3, program), syscall.EDQUOT) })
	check(t, r.closeFile(h))
	h = r.openFile("f", syscall.O_RDWR)
	r.write(h, vfs.Append, "er")
	check(t, r.closeFile(h))
	wantEqual(t, "content on the server", r.srv.Get(t, "f"), "older")
}
