package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

const (
	reasonNeverClosed = "it was still being written when davfs stopped"
	reasonTorn        = "it had not reached the local disk whole when the machine stopped"
)

// keep sets an entry's content aside for the user. It is called with mu.
func (j *Journal) keep(e *Entry, reason string) {
	j.add(e, kept)
	j.reindex(e, indexKey{kind: keptOfLineage, id: e.blob.Lineage()})
	e.reason, e.bytes = reason, e.blob.Size()
	j.keptTotal.Changes++
	j.keptTotal.Bytes += e.bytes
}

// unsendable reports whether kept content may hold bytes that no program wrote.
func (e *Entry) unsendable() bool {
	return e.unfit() != nil || e.blob.Partial() && e.reason == reasonNeverClosed
}

// Kept lists the content that is on local disk only: what was set aside, and what is still queued.
func (j *Journal) Kept() []report.Kept {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.list(func(e *Entry) bool { return e.phase != drafting })
}

func (j *Journal) list(wanted func(*Entry) bool) []report.Kept {
	found := []report.Kept{}
	for id, e := range j.entries {
		if e.blob != nil && e.durable && wanted(e) {
			kept := report.Kept{ID: id, Path: e.path, Size: e.blob.Size(), Reason: e.reason, Time: e.created, Partial: e.blob.Partial()}
			kept.Damaged = e.unsendable()
			kept.Unfinished = kept.Damaged || e.reason == reasonNeverClosed
			if e.phase.queued() {
				kept.Pending, kept.Reason = true, "not delivered yet"
			}
			found = append(found, kept)
		}
	}
	slices.SortFunc(found, func(a, b report.Kept) int { return cmp.Compare(a.ID, b.ID) })
	return found
}

// Describe fills in the journal's part of a status.
func (j *Journal) Describe(status *report.Status) {
	j.mu.Lock()
	defer j.mu.Unlock()
	status.Backlog, status.Limit = j.backlog, j.limitReached(j.away())
	queued := j.index[pathKey(belowPath, "")]
	for _, e := range queued[:min(len(queued), maxHistory)] {
		status.Waiting = append(status.Waiting, report.Change{Op: string(e.op), Path: e.path, Time: e.created})
	}
	status.Conflicts = append([]report.Conflict{}, j.conflicts...)
	status.Failures = append([]report.Failure{}, j.failures...)
	status.Kept = j.list(func(e *Entry) bool { return e.phase == kept })
	for e := range j.inFlight {
		if e.op == Put {
			status.Transfers = append(status.Transfers, e.transfer())
		}
	}
}

func (e *Entry) transfer() report.Transfer {
	return report.NewTransfer(e.path, true, e.sent.Load(), e.bytes, e.started)
}

// Backlog counts the queued entries.
func (j *Journal) Backlog() report.Backlog {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.backlog
}

func (j *Journal) content(id uint64) (*Entry, error) {
	if e := j.entries[id]; e != nil && e.blob != nil && e.phase != drafting {
		return e, nil
	}
	return nil, fmt.Errorf("no content is kept under the id %d: %w", id, os.ErrNotExist)
}

// Intent is the file that content was to become on the server.
type Intent struct {
	Path  string
	Meta  meta.Meta
	Owner owners.Record
	// New means that the path was to be free.
	New    bool
	Member uint32
}

// KeptAs returns what kept or queued content was to become.
func (j *Journal) KeptAs(id uint64) (Intent, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	e, err := j.content(id)
	if err != nil {
		return Intent{}, err
	}
	return Intent{e.path, meta.Meta{}.With(e.metaAsNewFile()), e.owner, e.target.Version == nil || e.target.Placeholder, e.asked.Member}, nil
}

// Export writes kept or queued content to w.
func (j *Journal) Export(id uint64, w io.Writer) (err error) {
	var file *os.File
	j.locked(func() {
		var e *Entry
		if e, err = j.content(id); err == nil {
			file, err = os.Open(e.blob.Filename())
		}
	})
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.Copy(w, file)
	return err
}

// Discard removes kept content for good. Queued content can be discarded only while nothing is mounted.
func (j *Journal) Discard(id uint64) (err error) {
	var e *Entry
	j.locked(func() {
		e, err = j.content(id)
		switch {
		case err != nil:
		case e.phase == kept:
			j.forget(e)
			j.note(transaction{Drop: []uint64{id}})
		case j.delivering():
			err = fmt.Errorf("%q is being delivered; to discard it, unmount first", e.path)
		default:
			j.abort(e)
		}
	})
	if err == nil {
		e.blob.Release()
	}
	return err
}

// abort ends a queued save, and what depends on it, while nothing is mounted. It is called with mu.
func (j *Journal) abort(e *Entry) {
	failed := Result{Err: os.ErrNotExist}
	for rest := []*Entry{e}; len(rest) > 0; {
		rest = append(rest[1:], j.conclude(rest[0], failed, false)...)
	}
}

// Retry delivers kept content, on the condition it was first sent on: if the file has changed
// since, the content becomes a conflict copy. changed is then told of each path that was touched.
func (j *Journal) Retry(ctx context.Context, id uint64, changed func(path string)) error {
	e, err := j.requeue(id, changed)
	if e == nil {
		return err
	}
	return j.Wait(ctx, e)
}

func (j *Journal) requeue(id uint64, changed func(path string)) (*Entry, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.entries[id] == nil && id <= j.lastID.Load() {
		return nil, nil //nolint:nilnil // it was delivered since it was listed
	}
	old, err := j.content(id)
	if err != nil || old.phase != kept {
		return old, err
	}
	if old.unsendable() {
		return nil, errors.New("it is incomplete, and must not replace the server's copy; export it instead")
	}
	file := j.NewFile()
	e := newEntry(id, Change{
		Op: Put, File: file, Path: old.path, Target: Ref{File: file, Version: old.target.Version}, Blob: old.blob, Meta: old.meta, Owner: old.owner, Member: old.asked.Member,
		Awaited: true,
	})
	e.replaces, e.conflictOf = old.replaces, old.conflictOf
	e.done = func(Result) {
		changed(old.path)
		changed(e.path)
	}
	j.forget(old)
	j.save(e)
	j.enqueue(e)
	return e, nil
}
