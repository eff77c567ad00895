package journal

import (
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/boot"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/test/simdisk"
)

var errRefused = errors.New("refused")

// byHand is a journal that delivers and flushes nothing by itself: the test says how each run ends.
type byHand struct {
	*Journal
	t        *testing.T
	versions int
	disk     *watchedDisk
}

// watchedDisk flushes nothing for real, and is always in this boot.
type watchedDisk struct{ simdisk.Disk }

func (*watchedDisk) Boot() string { return boot.ID() }

func openByHand(t *testing.T, dir string) *byHand {
	t.Helper()
	d := &watchedDisk{}
	j, err := OpenOn(d, dir, testIdentity, slog.New(slog.DiscardHandler))
	check(t, err)
	h := &byHand{Journal: j, t: t, disk: d}
	t.Cleanup(func() { crash(t, h.Journal) })
	return h
}

// restart crashes the journal and opens it again.
func (h *byHand) restart() {
	crash(h.t, h.Journal)
	j, err := OpenOn(h.disk, h.dir, testIdentity, h.logger)
	check(h.t, err)
	h.Journal = j
}

// next begins the run of the first entry that may start, whatever its pause. It is nil if there is none.
func (h *byHand) next() *Entry {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.endPauses()
	if h.ready.Len() == 0 {
		return nil
	}
	e, _ := h.ready.Front().Value.(*Entry)
	h.enter(e, running)
	return e
}

// succeed ends a run with a version that is new.
func (h *byHand) succeed(e *Entry) *davclient.Resource {
	h.versions++
	res := &davclient.Resource{ETag: "v" + strconv.Itoa(h.versions), Dir: e.dir}
	h.finish(e, Result{Resource: res})
	return res
}

// goAway ends a run with an outage, and begins it again if the entry is still queued.
func (h *byHand) goAway(e *Entry) {
	for _, dropped := range h.stall(e, davclient.ErrUnreachable, false) {
		h.finish(dropped, Result{Err: davclient.ErrUnreachable})
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if e.phase.waiting() {
		h.enter(e, running)
	}
}

// rest delivers all that is queued, and returns what each run was to do, sorted.
func (h *byHand) rest() (runs []string) {
	for e := h.next(); e != nil; e = h.next() {
		run := string(e.op) + " " + e.path
		if e.from != "" {
			run += " from " + e.from
		}
		runs = append(runs, run)
		h.succeed(e)
	}
	slices.Sort(runs)
	return runs
}

func (h *byHand) phaseOf(e *Entry) phase {
	h.mu.Lock()
	defer h.mu.Unlock()
	return e.phase
}

// item is a file or folder as a caller knows it: by its path, and by the version that it last heard of.
type item struct {
	h    *byHand
	path string
	dir  bool
	ref  Ref
	blob *spool.Blob
	// awaited applies to the changes made from now on.
	awaited bool
	results []Result
}

func (h *byHand) newFile(path string) *item {
	return &item{h: h, path: path, ref: Ref{File: h.NewFile()}}
}

func (h *byHand) oldFile(path string) *item {
	it := h.newFile(path)
	it.ref.Version = &davclient.Resource{ETag: "old " + path}
	return it
}

func (h *byHand) folder(path string) *item {
	it := h.oldFile(path)
	it.dir, it.ref.Version.Dir = true, true
	return it
}

func (it *item) submit(c Change) *Entry {
	c.File, c.Path, c.Dir, c.Awaited = it.ref.File, it.path, it.dir, it.awaited
	c.Done = func(r Result) {
		it.results = append(it.results, r)
		if r.Resource != nil && r.File == it.ref.File {
			it.ref.Version = r.Resource
		}
	}
	return submit(it.h.t, it.h.Journal, c)
}

func (it *item) save(content string) *Entry {
	b, err := it.h.NewBlob(0, it.blob)
	check(it.h.t, err)
	defer b.Release()
	_, err = b.WriteAt([]byte(content), 0)
	check(it.h.t, err)
	it.blob = b
	return it.submit(Change{Op: Put, Target: it.ref, Blob: b})
}

// props is a change of properties that no save absorbs.
func (it *item) props() *Entry {
	c := Change{Op: Props, Target: it.ref}
	c.Meta.Link = "essential"
	return it.submit(c)
}

func (it *item) mkdir() *Entry  { return it.submit(Change{Op: Mkdir}) }
func (it *item) remove() *Entry { return it.submit(Change{Op: Remove, Target: it.ref}) }

func (it *item) move(to string) *Entry { return it.replace(&item{path: to}) }

func (it *item) replace(other *item) *Entry {
	from := it.path
	it.path = other.path
	return it.submit(Change{Op: Move, From: from, Source: it.ref, Target: other.ref})
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: %v, want %v", what, got, want)
	}
}

func wantRuns(t *testing.T, got []string, want ...string) {
	t.Helper()
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("ran %q, want %q", got, want)
	}
}
