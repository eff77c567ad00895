package journal

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/davpath"
	"github.com/davfs/davfs/internal/report"
)

const (
	// stallPause is the rest between rounds of tries at a server that is away.
	stallPause = 500 * time.Millisecond
	// maxHistory bounds the conflicts and failures that are remembered for the status.
	maxHistory = 100
)

func (j *Journal) run(e *Entry) {
	d := &delivery{Journal: j, client: j.link.Client, e: e}
	result := d.deliver(j.ctx)
	away := errors.Is(result.Err, davclient.ErrUnreachable)
	if away || result.Err != nil && j.ctx.Err() != nil {
		for _, dropped := range j.stall(e, result.Err) {
			j.finish(dropped, Result{Err: result.Err})
		}
		return
	}
	j.finish(e, result)
}

// stall tells those who wait for e that the server is away, and queues e again.
// It returns the entries that are given up instead.
func (j *Journal) stall(e *Entry, cause error) (dropped []*Entry) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.stalls == 0 && j.ctx.Err() == nil {
		j.logger.Warn("cannot deliver a change", "op", e.Op, "path", e.Path, "queued", e.durable(), "err", cause)
	}
	seen := entrySet{}
	for pending := []*Entry{e}; len(pending) > 0; pending = pending[1:] {
		next := pending[0]
		if _, done := seen[next]; done {
			continue
		}
		seen[next] = struct{}{}
		next.stalls++
		if !next.durable() && !next.finishing {
			next.finishing = true
			dropped = append(dropped, next)
		}
		pending = slices.AppendSeq(pending, maps.Keys(next.blocks))
	}
	j.stallCount++
	j.stallCause = cause
	j.announce()
	if e.durable() {
		delete(j.running, e)
		e.urgent, e.notBefore = false, time.Now().Add(stallPause)
		j.consider(e)
		j.dispatch()
	}
	return dropped
}

// finish ends an entry. Its owner hears first, so that what the owner submits next is either
// based on the result or already queued, to be rebased here.
func (j *Journal) finish(e *Entry, result Result) {
	result.File, result.Blob = e.File, e.Blob
	keep := e.Op == Put && !e.Exclusive && result.Err != nil && result.ConflictName == "" && e.Blob.Size() > 0
	if keep {
		// The caller may drop its own copy on hearing that ours is kept.
		if err := j.flushContent(e); err != nil {
			j.logger.Error("cannot flush kept content to the local disk", "path", e.Path, "err", err)
		}
	}
	ended := append(slices.Clone(e.absorbed), e)
	for _, each := range ended {
		if each.Done != nil {
			each.Done(result)
		}
	}
	if e.unattended {
		for _, path := range e.paths() {
			j.link.Unattended(path)
		}
	}

	j.mu.Lock()
	later := j.laterEntries(e)
	var cancelled []*Entry
	j.rebase(e, later, result)
	if result.Err != nil && result.ConflictName == "" && e.Target.File != e.File {
		j.bypass(e, later)
	}
	if result.Err != nil && result.ConflictName == "" && e.Op == Put {
		var replaced bool
		cancelled, replaced = j.withhold(e, later)
		keep = keep && !replaced
	}
	path := e.Path
	j.dequeue(e)
	if keep {
		for _, move := range cancelled {
			e.Path, e.Target, e.replaces = move.Path, move.Target, true
		}
		j.keep(e, result.Err.Error())
		j.save(e)
		j.logger.Warn("a save was refused; its content is kept for `davfs recover`",
			"path", path, "id", e.id, "kept_files", len(j.kept), "kept_bytes", j.keptBytes(), "err", result.Err)
	} else if e.durable() {
		_ = j.record(transaction{Drop: []uint64{e.id}})
	}
	j.note(e, result, keep)
	for _, each := range ended {
		each.err = result.Err
		close(each.done)
	}
	e.absorbed = nil
	j.announce()
	j.dispatch()
	j.mu.Unlock()

	if e.Blob != nil && !keep {
		e.Blob.Release()
	}
	for _, move := range cancelled {
		j.finish(move, Result{Err: fmt.Errorf("not renamed, since it could not be saved: %w", result.Err)})
	}
}

// laterEntries returns the other entries that concern e's file, in order.
func (j *Journal) laterEntries(e *Entry) []*Entry {
	later := slices.DeleteFunc(slices.Collect(maps.Keys(j.byFile[e.File])), func(other *Entry) bool {
		_, behind := e.blocks[other]
		return !behind
	})
	slices.SortFunc(later, func(a, b *Entry) int { return cmp.Compare(a.id, b.id) })
	return later
}

// rebase makes later entries build on what e has left on the server.
func (j *Journal) rebase(e *Entry, later []*Entry, result Result) {
	if result.Resource == nil && !result.Withdrawn && result.ConflictName == "" {
		return
	}
	follow := result.ConflictName != ""
	rename := func(path *string) {
		dir, _ := davpath.Split(*path)
		*path = davpath.Join(dir, result.ConflictName)
	}
	for _, other := range later {
		j.amend(other, func() {
			ref, path := &other.Target, &other.Path
			if other.Op == Move && other.File == e.File {
				ref, path = &other.Source, &other.From
			}
			// What replaces the file after a conflict meets the other side's version too.
			if ref.File != e.File || result.ConflictName != "" && other.File != e.File {
				return
			}
			ref.Version, ref.Placeholder = result.Resource, false
			if follow {
				rename(path)
				follow = other.Op != Move
			}
		})
	}
}

// bypass lets what was to replace e's file replace what e has failed to.
func (j *Journal) bypass(e *Entry, later []*Entry) {
	for _, other := range later {
		if other.Path == e.Path && other.Target.File == e.File && (other.Op == Put || other.Op == Move) {
			j.amend(other, func() { other.Target, other.replaces = e.Target, other.Op == Put })
		}
	}
}

// withhold stops renames from publishing a file without the content that was refused. It also
// reports whether a later save makes that content obsolete.
func (j *Journal) withhold(e *Entry, later []*Entry) (cancelled []*Entry, replaced bool) {
	for _, other := range later {
		if other.File != e.File || other.finishing {
			continue
		}
		if other.Op == Put && other.Refusal == nil && other.Blob.lineage == e.Blob.lineage {
			return cancelled, true
		}
		if other.Op == Move {
			other.finishing = true
			cancelled = append(cancelled, other)
		}
	}
	return cancelled, false
}

// note records a conflict or failure for the status and for Sync.
func (j *Journal) note(e *Entry, result Result, kept bool) {
	if result.Err == nil {
		return
	}
	if !e.Awaited && j.unreported == nil {
		j.unreported = fmt.Errorf("%s %q: %w", e.Op, cmp.Or(e.conflictOf, e.Path), result.Err)
	}
	if result.ConflictName != "" {
		j.noteConflict(e)
		return
	}
	// What a waiting program was told, and lost nothing by, is its own business.
	if !e.durable() {
		return
	}
	if !kept {
		j.logger.Warn("the server refused a change", "op", e.Op, "path", e.Path, "err", result.Err)
	}
	j.failures = appendBounded(j.failures, report.Failure{Op: string(e.Op), Path: e.Path, Reason: result.Err.Error(), Time: time.Now()})
}

func (j *Journal) noteConflict(e *Entry) {
	j.logger.Warn("conflict: the file changed on the server, so ours is stored beside it", "path", e.conflictOf, "copy", e.Path)
	j.conflicts = appendBounded(j.conflicts, report.Conflict{Path: e.conflictOf, Copy: e.Path, Time: time.Now()})
}

func appendBounded[T report.Conflict | report.Failure](history []T, event T) []T {
	return append(history[max(0, len(history)+1-maxHistory):], event)
}
