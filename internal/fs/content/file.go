// Package content holds one file's bytes: the cached copy of the server's version, and the draft that
// this mount has written over it. It knows nothing of names or folders.
//
// A read of cached bytes, or a write to a draft, needs nothing of the tree. The Host is asked only to
// begin using a version, to download, and to begin a draft.
package content

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/fs/upload"
)

// Host is what a File needs of whoever has its name. It is never called under the File's mutex.
type Host interface {
	// WithPath runs use with the file's path, which no rename changes meanwhile. It is empty if the
	// name has gone to another version.
	WithPath(use func(path string))
	// Fetcher downloads from a version, wherever the file is by then.
	Fetcher(davclient.Resource) cache.Fetcher
	// Outdated is told that the server no longer has the version. It waits for the changes in flight,
	// which may be the reason, and returns what movedOn then does.
	Outdated(ctx context.Context, movedOn func() bool) bool
	// Patchable reports whether changed ranges can be sent without the rest.
	Patchable(ctx context.Context) bool
	// UseDraft records a new draft in the journal, and passes it to File.UseDraft.
	UseDraft(ctx context.Context, draft *spool.Blob, base davclient.Resource) error
}

// State is how far what this mount has written has got. docs/architecture.md has the diagram.
type State uint8

// The states of a File.
const (
	Clean     State = iota // there is none: the server's version is the content
	Dirty                  // it is a draft, which can be written to
	Submitted              // it is sealed, and the journal has it
	Refused                // the server would not take it
	Confirmed              // the server holds exactly that
)

// Unsent reports whether the next save has something to submit.
func (s State) Unsent() bool { return s == Dirty || s == Refused }

// Base is a version on the server, and the one under which the cache has it.
type Base struct {
	davclient.Resource
	Cached version.Version
}

// File is the content of one file. It is safe for concurrent use.
type File struct {
	// Writer is held to write, to submit a save, and to take the server's lock, also during I/O.
	Writer call.Mutex

	store *Store
	host  Host

	// mu guards the rest. It is never held during I/O.
	mu   sync.Mutex
	base Base
	// cached is the cache's copy of cachedBase, opened on first use. That is base, unless the file is kept.
	cached     *cache.Content
	cachedBase Base
	// unkeep is set while the content is kept whole for the descriptors of a removed file.
	unkeep func()

	state State
	// local is newer than the server's version. It is nil just when the state is Clean.
	local *spool.Blob
	// change is the mode and time that go with local.
	change  meta.Change
	written time.Time
	// upload is sending the draft already, if it is large.
	upload   *upload.Upload
	lastSave *journal.Entry
	// gaps are what failed writes were to fill. While there are any, local must not replace the server's copy.
	gaps   ranges.Set
	gapErr error
}

// Open returns a clean file, which must be closed.
func (s *Store) Open(host Host, base Base) *File {
	return &File{Writer: make(call.Mutex, 1), store: s, host: host, base: base}
}

func (f *File) lock() (unlock func()) {
	f.mu.Lock()
	return f.mu.Unlock
}

// Close lets go of the content. A draft stays in the journal, to be recovered, unless it is unwanted.
func (f *File) Close(unwanted bool) {
	defer f.lock()()
	if f.state != Dirty || unwanted {
		f.clean()
	}
	if f.unkeep != nil {
		f.unkeep()
	}
	if f.cached != nil {
		f.cached.Close()
	}
}

// State returns the file's state.
func (f *File) State() State {
	defer f.lock()()
	return f.state
}

// Size returns the file's length, and that of the server's version.
func (f *File) Size() (size, stored int64) {
	defer f.lock()()
	if f.local != nil {
		return f.local.Size(), f.base.Size
	}
	return f.base.Size, f.base.Size
}

// Rebase tells of the server's version. Unless the file is removed or kept, reads move on to it.
func (f *File) Rebase(base Base, removed bool) {
	defer f.lock()()
	if removed && f.upload != nil && f.state == Dirty {
		f.upload.Abandon()
	}
	if f.base = base; f.unkeep != nil || removed {
		return
	}
	if f.cached != nil && (f.cachedBase.Cached.Key() != base.Cached.Key() || f.cachedBase.Size != base.Size) {
		f.cached.Close()
		f.cached = nil
	}
	if f.state == Confirmed {
		f.clean()
	}
}

// Written is the time of the last write since ClearWritten, or zero.
func (f *File) Written() time.Time {
	defer f.lock()()
	return f.written
}

// ClearWritten is for when the file is given another time.
func (f *File) ClearWritten() {
	defer f.lock()()
	f.written = time.Time{}
}

// EditMeta changes the mode and time that go with the next save.
func (f *File) EditMeta(edit func(*meta.Change)) {
	defer f.lock()()
	if edit(&f.change); f.change.ModTime != nil {
		f.written = time.Time{} // or a write just before this would show a time that is not stored
	}
}

// UseDraft retains a draft, and makes it the content.
func (f *File) UseDraft(draft *spool.Blob) {
	defer f.lock()()
	draft.Retain()
	f.store.discard(f.local)
	f.local, f.state, f.upload = draft, Dirty, nil
}

// Local is the content that this mount has written, as a save would send it.
type Local struct {
	State State
	Blob  *spool.Blob
	Meta  meta.Change
	// LastSave is the entry that has it, once it is submitted.
	LastSave *journal.Entry
	// Gap is why a write has failed, if one has left a gap.
	Gap error
}

// Local describes what this mount has written. The Blob is good until the state changes.
func (f *File) Local() Local {
	defer f.lock()()
	local := Local{State: f.state, Blob: f.local, Meta: f.change, LastSave: f.lastSave}
	if len(f.gaps) > 0 {
		local.Gap = f.gapErr
	}
	return local
}

// MarkSubmitted is told of the entry that saves the local content.
func (f *File) MarkSubmitted(save *journal.Entry) {
	defer f.lock()()
	f.state, f.lastSave = Submitted, save
}

// MarkEnded moves to Refused or Confirmed, and reports whether it has: there may be newer content than what was sent.
func (f *File) MarkEnded(sent *spool.Blob, outcome State) bool {
	defer f.lock()()
	if f.state != Submitted || f.local != sent {
		return false
	}
	f.state = outcome
	return true
}

// MarkClean drops the local content, since the server has made the same by a COPY.
func (f *File) MarkClean() {
	defer f.lock()()
	f.clean()
}

func (f *File) clean() {
	f.store.discard(f.local)
	f.local, f.state, f.change, f.lastSave, f.upload = nil, Clean, meta.Change{}, nil, nil
}

// AddGap notes a range that a failed write was to fill.
func (f *File) AddGap(r ranges.Range, cause error) {
	defer f.lock()()
	if errors.Is(cause, context.Canceled) {
		cause = errors.New("its program was killed") // another's close must not give EINTR
	}
	f.gaps.Add(r)
	f.gapErr = cause
}

// DropGaps ends the gaps from an offset on.
func (f *File) DropGaps(from int64) {
	defer f.lock()()
	f.gaps.Remove(ToEnd(from))
}
