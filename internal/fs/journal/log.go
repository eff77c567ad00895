package journal

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/davfs/davfs/internal/base/boot"
	"github.com/davfs/davfs/internal/base/logfile"
)

const (
	logName    = "journal"
	contentDir = "content"
	// flushInterval bounds what a power cut can take: a crash of the process alone takes nothing.
	flushInterval = time.Second
	// slackLines is how far the log may outgrow what is live before it is compacted.
	slackLines = 8192
)

// record stores a transaction, unless the log is still being loaded. It is called with mu.
func (j *Journal) record(t transaction) error {
	if len(t.Set)+len(t.Drop)+len(t.Locked)+len(t.Unlocked) == 0 {
		return nil
	}
	if err := j.log.Append(t); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	return nil
}

// save stores an entry that has changed. A failure is made good by the next compaction. It is called with mu.
func (j *Journal) save(e *Entry) { _ = j.record(setAll(e)) }

// compact replaces the log with one that holds just what is live. The slow part is done without mu,
// and what is appended meanwhile is carried over.
func (j *Journal) compact() error {
	var mark logfile.Mark
	var all []transaction
	j.locked(func() {
		mark = j.log.Mark()
		all = append(all, transaction{
			Header: &header{Identity: j.header.Identity, Instance: j.header.Instance, Boot: boot.ID(), LastID: j.lastID.Load()},
			Locked: slices.Collect(maps.Values(j.heldLocks)),
		})
		for _, e := range j.entries {
			if t := setAll(e); t.Set != nil {
				all = append(all, t)
			}
		}
	})
	if err := j.log.Rewrite(mark, formatMagic+strconv.Itoa(formatVersion), all, j.fsync); err != nil {
		return err
	}
	return j.syncPath(j.dir)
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
			err := j.flush(now.Add(-flushInterval))
			if err != nil && !failing {
				j.logger.Error("cannot write the journal to the local disk", "dir", j.dir, "err", err)
			}
			failing = err != nil
		}
	}
}

// Flush makes all that is queued outlast a power cut.
func (j *Journal) Flush() error { return j.flush(time.Now().Add(time.Hour)) }

// flush makes the log, and the content of entries made before the given time, outlast a power cut.
func (j *Journal) flush(before time.Time) (err error) {
	j.flushing.Lock()
	defer j.flushing.Unlock()
	var due []*Entry
	var live int
	j.locked(func() {
		live = len(j.entries)
		for _, e := range j.entries {
			// A caller who still waits has been promised nothing, and flushing would slow its upload.
			stillAwaited := e.phase.queued() && e.asked.Awaited && e.stalledAt == 0 && !e.abandoned
			if e.blob != nil && !e.flushed && e.phase != drafting && !stillAwaited && e.created.Before(before) {
				due = append(due, e)
			}
		}
	})
	for _, e := range due {
		err = errors.Join(err, j.flushContent(e))
	}
	dirty := j.log.TakeDirty()
	if j.log.NeedsRewrite(slackLines + 4*live) {
		err = errors.Join(err, j.compact())
	}
	if dirty {
		err = errors.Join(err, j.syncPath(j.log.Path))
	}
	return err
}

func (j *Journal) flushContent(e *Entry) error {
	err := j.syncPath(e.blob.Filename())
	if err == nil {
		err = j.syncPath(j.blobs.Path)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.phase == ended {
		return nil
	}
	if err == nil {
		e.flushed = true
		j.save(e)
	}
	return err
}

func (j *Journal) syncPath(name string) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return j.fsync(file)
}
