package journal

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/fs/spool"
)

// This file keeps the order of writes and flushes that docs/formats.md states.

// flushInterval bounds what a power cut can take: a crash of the process alone takes nothing.
const flushInterval = time.Second

// durability is what has yet to be flushed. It is guarded by mu.
type durability struct {
	// unflushed are the queued and kept entries whose records do not yet vouch for their content.
	unflushed map[*Entry]struct{}
	// retired is flushed content that the log on the disk may still need.
	retired []*spool.Blob
	// barrier counts the ended entries that must not be replayed, and passed those whose end is flushed.
	barrier, passed uint64
}

// flushLoop puts what is slow to be delivered safely on disk, off the callers' path.
func (j *Journal) flushLoop() {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	var failing bool
	for {
		select {
		case <-j.ctx.Done():
			return
		case now := <-ticker.C:
			err := j.flush(func(e *Entry) bool {
				// A caller who still waits has been promised nothing, and flushing would slow its upload.
				stillAwaited := e.phase.queued() && e.asked.Awaited && e.stalledAt == 0 && !e.abandoned
				return !stillAwaited && e.created.Before(now.Add(-flushInterval))
			})
			if err != nil && !failing {
				j.logger.Error("cannot write the journal to the local disk", "dir", j.dir, "err", err)
			}
			failing = err != nil
		}
	}
}

// Flush makes all that is queued or kept outlast a power cut.
func (j *Journal) Flush() error { return j.flush(func(*Entry) bool { return true }) }

// flush makes the content of the entries that are due, and then the log, outlast a power cut.
func (j *Journal) flush(due func(*Entry) bool) error {
	var entries []*Entry
	j.locked(func() {
		for e := range j.unflushed {
			if due(e) {
				entries, e.promised = append(entries, e), true
			}
		}
	})
	return errors.Join(j.flushContent(entries...), j.flushLog())
}

func (j *Journal) flushContent(entries ...*Entry) error {
	var blobs []*spool.Blob
	for _, e := range entries {
		if !e.blob.Flushed() {
			blobs = append(blobs, e.blob)
		}
	}
	var err error
	if len(blobs) > 0 {
		err = j.blobs.Flush(blobs...)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range entries {
		// One that has been absorbed meanwhile has passed its content on.
		e = e.current()
		if _, due := j.unflushed[e]; due && (e.blob.Flushed() || e.blob.Torn()) {
			delete(j.unflushed, e)
			j.save(e)
		}
	}
	return err
}

func (j *Journal) flushLog() error {
	j.flushing.Lock()
	defer j.flushing.Unlock()
	j.mu.Lock()
	live, retired, barrier := len(j.entries), j.retired, j.barrier
	j.retired = nil
	j.mu.Unlock()
	var compactErr error
	if j.log.NeedsRewrite(slackLines + 4*live) {
		compactErr = j.compact()
	}
	err := j.log.Flush()
	j.locked(func() {
		if err == nil {
			j.passed = barrier
		} else {
			j.retired, retired = append(j.retired, retired...), nil
		}
	})
	for _, b := range retired {
		b.Release()
	}
	if err != nil {
		return fmt.Errorf("write the journal: %w", cmp.Or(compactErr, err))
	}
	return nil
}

// lasts reports whether the entry's content is, or is about to be said to be, safe from a power cut.
func (e *Entry) lasts() bool { return e.blob != nil && (e.promised || e.blob.Flushed()) }

// givesWayTo reports whether the entry may be dropped in favour of one with that content, which may be nil.
func (e *Entry) givesWayTo(b *spool.Blob) bool { return !e.lasts() || b == nil || b.Flushed() }

// Secure flushes content that is about to replace flushed content at that path, so that Submit can
// merge the two. It must not be called under the lock that Done takes.
func (j *Journal) Secure(b *spool.Blob, path string) {
	var replacesFlushed bool
	j.locked(func() {
		atPath := j.index[pathKey(atPath, path)]
		replacesFlushed = len(atPath) > 0 && atPath[len(atPath)-1].lasts() || len(j.index[indexKey{kind: keptOfLineage, id: b.Lineage()}]) > 0
	})
	if replacesFlushed && !b.Flushed() {
		_ = j.blobs.Flush(b) // failing that, both stay
	}
}

// retire lets go of the content of an entry that has been dropped. It is called with mu.
func (j *Journal) retire(e *Entry) {
	if e.lasts() {
		j.retired = append(j.retired, e.blob)
	} else {
		j.tasks.Go(e.blob.Release) // freeing a large file can be slow
	}
}

// couldUndo reports whether a replay of the entry could undo, or conflict with, what is sent after it.
// Content that has not been flushed is never replayed.
func (e *Entry) couldUndo() bool { return e.takesAName() || e.durable && e.op == Props || e.lasts() }

// takesAName reports whether the task is a stored rename or removal.
func (t *task) takesAName() bool { return t.durable && (t.op == Move || t.op == Remove) }

// flushBeforeSending fails only for a rename, which a replay could not tell from one that is still to be made.
func (j *Journal) flushBeforeSending(e *Entry) error {
	j.mu.Lock()
	needed := j.passed < j.barrier || e.takesAName() || e.lasts()
	j.mu.Unlock()
	if !needed {
		return nil
	}
	err := j.flushLog()
	if err != nil {
		err = j.flushLog() // which writes the log anew
	}
	if err != nil && e.durable && e.op == Move {
		return fmt.Errorf("%w: a rename waits for the local disk: %s", errMustWait, err.Error())
	}
	return nil
}
