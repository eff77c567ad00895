package journal

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/fs/report"
)

const (
	// stallPause is the rest between rounds of tries at a server that is away.
	stallPause = 500 * time.Millisecond
	// minRound spaces out rounds that fail at once, as on a wrong certificate.
	minRound = 3 * time.Second
	// maxHistory bounds the conflicts and failures that are remembered for the status.
	maxHistory = 100
)

// stall tells those who wait for e that the server is away, and queues e again.
// It returns the entries that are given up instead.
func (j *Journal) stall(e *Entry, cause error) (dropped []*Entry) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.stalls == 0 && j.ctx.Err() == nil {
		j.logger.Warn("cannot deliver a change", "op", e.op, "path", e.path, "queued", e.durable, "err", cause)
	}
	seen := entrySet{}
	for pending := []*Entry{e}; len(pending) > 0; pending = pending[1:] {
		next := pending[0]
		if _, done := seen[next]; done {
			continue
		}
		seen[next] = struct{}{}
		next.stalls++
		if !next.durable && next.phase != ending {
			j.enter(next, ending)
			dropped = append(dropped, next)
		}
		pending = slices.AppendSeq(pending, maps.Keys(next.blocks))
	}
	j.stallCount++
	j.stallCause = cause
	j.announce()
	if e.durable {
		j.enter(e, blocked)
		e.urgent, e.notBefore = false, nextRound(e.started)
		j.consider(e)
		j.dispatch()
	}
	return dropped
}

// nextRound is when to try again after a round that began at that time.
func nextRound(began time.Time) time.Time {
	return time.Now().Add(max(stallPause, minRound-time.Since(began)))
}

// finish ends an entry. Its owner hears first, so that what the owner submits next is either
// based on the result or already queued, to be rebased here.
func (j *Journal) finish(e *Entry, result Result) {
	result.File, result.Blob = e.file, e.blob
	keep := e.op == Put && !e.exclusive && result.Err != nil && result.ConflictName == "" && e.blob.Size() > 0
	if e.op == Put && result.Err != nil && result.ConflictName == "" && e.target.File != e.file {
		result.Unreplaced = e.target.Version
	}
	if keep {
		// The caller may drop its own copy on hearing that ours is kept.
		if err := j.flushContent(e); err != nil {
			j.logger.Error("cannot flush kept content to the local disk", "path", e.path, "err", err)
		}
	}
	all := append(slices.Clone(e.absorbed), e)
	for _, each := range all {
		if each.done != nil {
			each.done(result)
		}
	}
	if e.unattended {
		for _, path := range e.paths() {
			j.link.Unattended(path)
		}
	}

	j.mu.Lock()
	later := j.laterEntries(e)
	j.rebase(e, later, result)
	var cancelled []*Entry
	if result.Err != nil && result.ConflictName == "" {
		j.bypass(e, later)
		var replaced bool
		cancelled, replaced = j.withhold(e, later)
		keep = keep && !replaced
	}
	j.dequeue(e)
	// One transaction, or a crash could leave a rename to be replayed without the save before it.
	var t transaction
	for _, other := range cancelled {
		t.Drop = append(t.Drop, other.id)
	}
	if keep {
		j.keepRefused(e, cancelled, result.Err)
		t.Set = []record{e.record()}
	} else if e.durable {
		t.Drop = append(t.Drop, e.id)
	}
	_ = j.record(t)
	j.note(e, result, keep)
	for _, each := range all {
		each.err = result.Err
		close(each.over)
	}
	e.absorbed = nil
	j.announce()
	j.dispatch()
	j.mu.Unlock()

	if e.blob != nil && !keep {
		e.blob.Release()
	}
	for _, other := range cancelled {
		j.finish(other, Result{Err: fmt.Errorf("not done, since a change before it failed: %w", result.Err)})
	}
}

// keepRefused keeps a save under the name that the file was last given.
func (j *Journal) keepRefused(e *Entry, cancelled []*Entry, cause error) {
	for _, move := range cancelled {
		// A partial update makes sense only on the file that it was made for.
		if move.op == Move && !e.blob.Partial() {
			e.path, e.target, e.replaces = move.path, move.target, true
		}
	}
	j.keep(e, cause.Error())
	j.logger.Warn("a save was refused; its content is kept for `davfs recover`",
		"path", e.path, "id", e.id, "kept_files", len(j.kept), "kept_bytes", j.keptBytes(), "err", cause)
}

// note records a conflict or failure for the status and for Sync.
func (j *Journal) note(e *Entry, result Result, kept bool) {
	if result.Err == nil {
		return
	}
	if (!e.asked.Awaited || e.abandoned && e.durable) && j.unreported == nil {
		j.unreported = fmt.Errorf("%s %q: %w", e.op, cmp.Or(e.conflictOf, e.path), result.Err)
	}
	if result.ConflictName != "" {
		j.noteConflict(e)
		return
	}
	// What a waiting program was told, and lost nothing by, is its own business.
	if !e.durable {
		return
	}
	if !kept {
		j.logger.Warn("the server refused a change", "op", e.op, "path", e.path, "err", result.Err)
	}
	j.failures = appendBounded(j.failures, report.Failure{Op: string(e.op), Path: e.path, Reason: result.Err.Error(), Time: time.Now()})
}

func (j *Journal) noteConflict(e *Entry) {
	j.logger.Warn("conflict: the file changed on the server, so ours is stored beside it", "path", e.conflictOf, "copy", e.path)
	j.conflicts = appendBounded(j.conflicts, report.Conflict{Path: e.conflictOf, Copy: e.path, Time: time.Now()})
}

func appendBounded[T report.Conflict | report.Failure](history []T, event T) []T {
	return append(history[max(0, len(history)+1-maxHistory):], event)
}
