package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/report"
)

const (
	// maxHistory bounds the conflicts and failures that are remembered for the status.
	maxHistory = 100
)

// stall tells those who wait for e that the server is away, and queues e again.
// It returns the entries that are given up instead.
func (j *Journal) stall(e *Entry, cause error, serverIsAway bool) (dropped []*Entry) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.stalledAt == 0 && j.ctx.Err() == nil && (!j.outage.on || e.urgent) {
		j.logger.Warn("cannot deliver a change", "op", e.op, "path", e.path, "queued", e.durable, "err", cause)
	}
	if serverIsAway {
		j.beginOutage()
	}
	j.stallCount++
	j.stallCause = cause
	j.announce()
	// Only urgent entries have anyone to tell, and are urgent no longer once that is done.
	for told := []*Entry{e}; len(told) > 0; told = told[1:] {
		next := told[0]
		next.stalledAt, next.urgent = j.stallCount, false
		if !next.durable {
			j.enter(next, cancelled)
			dropped = append(dropped, next)
		}
		j.steps += len(next.waiters)
		for _, waiter := range next.waiters {
			if waiter.urgent && waiter.phase == blocked {
				told = append(told, waiter)
			}
		}
	}
	if e.durable {
		e.notBefore = time.Now().Add(max(stallPause, minRound-time.Since(e.started)))
		j.enter(e, blocked)
		j.schedule(e)
	}
	j.dispatch()
	return dropped
}

// finish ends an entry. Its owner hears first, so that what the owner submits next is either
// based on the result or already queued, to be rebased here.
func (j *Journal) finish(e *Entry, result Result) {
	result.File, result.Blob = e.file, e.blob
	refusedSave := e.op == Put && result.Err != nil && result.ConflictName == ""
	if refusedSave && e.target.File != e.file {
		result.Unreplaced = e.target.Version
	}
	keep := refusedSave && !e.exclusive && e.blob.Size() > 0 && !e.blob.Dropped()
	if keep {
		// The caller may drop its own copy on hearing that ours is kept.
		both := []*Entry{e}
		j.locked(func() {
			if next := j.successor(e); next != nil {
				both = append(both, next)
			}
		})
		if err := errors.Join(j.flushContent(both...), j.flushLog()); err != nil {
			j.logger.Error("cannot flush kept content to the local disk", "path", e.path, "err", err)
		}
	}
	j.tellOutcome(e, result, keep)
	owners := []*Entry{e}
	for i := 0; i < len(owners); i++ { // it grows
		owners = append(owners, owners[i].absorbed...)
	}
	slices.SortFunc(owners, bySeq)
	for _, each := range owners {
		if each.done != nil {
			each.done(result)
		}
	}
	var withheld []*Entry
	var release bool
	j.locked(func() {
		if next := j.successor(e); keep && next != nil && e.givesWayTo(next.blob) {
			keep = false
		}
		// Without its content, a save that is replayed could not tell later ones what it has become.
		if release = e.blob != nil && !keep; release && e.lasts() && (result.Err != nil || j.after(e, e.fileKeys()...) != nil) {
			j.retired, release = append(j.retired, e.blob), false
		}
		withheld = j.conclude(e, result, keep)
		j.report(e, result, keep)
	})
	if release {
		e.blob.Release()
	}
	for _, other := range withheld {
		j.finish(other, Result{Err: fmt.Errorf("not done, since a change before it failed: %w", result.Err)})
	}
}

// conclude takes e out of the queue, stores what that means, and only then lets the next entries
// start. It returns those that it has cancelled. It is called with mu.
func (j *Journal) conclude(e *Entry, result Result, keep bool) []*Entry {
	after := j.consequences(e, result)
	t, waiters := after.transaction(), j.forget(e)
	e.err, e.absorbed = result.Err, nil
	if keep {
		j.keepRefused(e, after.cancelled)
		t.Set = append(t.Set, e.record())
	} else if e.durable {
		t.Drop = append(t.Drop, e.id)
	}
	// What was kept of the file's earlier saves goes once this one is safe, here or there.
	if e.op == Put && (result.Err == nil || keep && e.blob.Flushed() && e.unfit() == nil) {
		for _, old := range j.all(indexKey{kind: keptOfLineage, id: e.blob.Lineage()}) {
			if old == e || old.id > e.id {
				continue
			}
			t.Drop = append(t.Drop, old.id)
			j.retire(old)
			j.forget(old)
		}
	}
	if j.note(t); e.couldUndo() {
		j.barrier++
	}
	for _, waiter := range waiters {
		j.schedule(waiter)
	}
	j.announce()
	j.dispatch()
	return after.cancelled
}

// keepRefused keeps a save under the name that the file was last given.
func (j *Journal) keepRefused(e *Entry, withheld []*Entry) {
	for _, move := range withheld {
		// A partial update makes sense only on the file that it was made for.
		if move.op == Move && !e.blob.Partial() {
			e.path, e.target, e.replaces = move.path, move.target, true
		}
	}
	j.keep(e, e.err.Error())
	what := "a save was refused"
	if failedHere(e.err) {
		what = whyFailed(e.err)
	}
	j.logger.Warn(what+"; its content is kept for `davfs recover`",
		"path", e.path, "id", e.id, "kept_files", j.keptTotal.Changes, "kept_bytes", j.keptTotal.Bytes, "err", e.err)
}

// report records a conflict or failure for the status, for Sync and for the entry's groups.
func (j *Journal) report(e *Entry, result Result, kept bool) {
	if result.Err == nil {
		if e.op == Put {
			e.makeGood()
		}
		return
	}
	if e.unwatched() {
		j.leaveUnreported(e.asked.Group, fmt.Errorf("%s %q: %w", e.op, cmp.Or(e.conflictOf, e.path), result.Err))
	}
	if result.ConflictName != "" {
		j.noteConflict(e)
		return
	}
	// What a waiting program was told, and lost nothing by, is its own business.
	if !e.weighty() {
		return
	}
	if !kept {
		j.logger.Warn(whyFailed(result.Err), "op", e.op, "path", e.path, "err", result.Err)
	}
	m := mishap{failure: &report.Failure{Op: string(e.op), Path: e.path, Reason: result.Err.Error(), Time: time.Now()}}
	if e.op == Put {
		m.lineage = e.blob.Lineage()
	}
	j.failures = appendBounded(j.failures, *m.failure)
	e.tellGroups(m)
}

// whyFailed blames the server only for what it did.
func whyFailed(err error) string {
	switch {
	case !failedHere(err):
		return "the server refused a change"
	case onLocalDisk(err) && disk.IsFull(err):
		return "a change failed, since the local disk is full"
	}
	return "a change failed on this computer"
}

func failedHere(err error) bool { return onLocalDisk(err) || errors.Is(err, ErrIncomplete) }

func onLocalDisk(err error) bool {
	_, local := errors.AsType[*fs.PathError](err)
	return local
}

func (j *Journal) noteConflict(e *Entry) {
	j.logger.Warn("conflict: the file changed on the server, so ours is stored beside it", "path", e.conflictOf, "copy", e.path)
	conflict := report.Conflict{Path: e.conflictOf, Copy: e.path, Time: time.Now()}
	j.conflicts = appendBounded(j.conflicts, conflict)
	e.tellGroups(mishap{conflict: &conflict})
}

func appendBounded[T report.Conflict | report.Failure](history []T, event T) []T {
	return append(history[max(0, len(history)+1-maxHistory):], event)
}
