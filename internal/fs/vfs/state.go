package vfs

import (
	"context"
	"errors"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/spool"
)

// fileState is how far a file's local content has got. docs/architecture.md has the diagram.
type fileState int

const (
	clean     fileState = iota // there is none: the server's version is the content
	dirty                      // it is a draft, which can be written to
	submitted                  // it is sealed, and the journal has been given it
	refused                    // the server would not take it
	confirmed                  // the server holds exactly that
)

// edits is what this mount has written to a file. Only its methods change state and local.
type edits struct {
	state fileState
	// local is content that is newer than the server's. It is nil just when the state is clean.
	local *spool.Blob
	// change is the mode and time that go with local.
	change   meta.Change
	lastSave *journal.Entry
	// gaps are what failed writes were to fill. While there are any, local must not replace the server's copy.
	gaps   ranges.Set
	gapErr error
}

// unsent reports whether the next save has something to submit.
func (e *edits) unsent() bool { return e.state == dirty || e.state == refused }

// markDirty retains a draft, and returns the content that it replaces, if any.
func (e *edits) markDirty(draft *spool.Blob) (old *spool.Blob) {
	draft.Retain()
	old, e.local, e.state = e.local, draft, dirty
	return old
}

func (e *edits) markSubmitted(save *journal.Entry) { e.state, e.lastSave = submitted, save }

// markEnded moves to refused or confirmed, unless there is newer content than what was sent.
func (e *edits) markEnded(sent *spool.Blob, outcome fileState) {
	if e.state == submitted && e.local == sent {
		e.state = outcome
	}
}

// markClean returns the content that is no longer needed, if any.
func (e *edits) markClean() (old *spool.Blob) {
	old, e.local, e.state, e.change, e.lastSave = e.local, nil, clean, meta.Change{}, nil
	return old
}

func (e *edits) addGap(r ranges.Range, cause error) {
	if errors.Is(cause, context.Canceled) {
		cause = errors.New("its program was killed") // another's close must not give EINTR
	}
	e.gaps.Add(r)
	e.gapErr = cause
}
