package journal

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/fs/boot"
)

const (
	logName    = "journal"
	contentDir = "content"
	// flushInterval bounds what a power cut can take: a crash of the process alone takes nothing.
	flushInterval = time.Second
	// slackLines is how far the log may outgrow what is live before it is rewritten.
	slackLines = 8192
)

// logFile appends transactions. A line is in the kernel's hands when append returns.
type logFile struct {
	file  *os.File
	size  int64
	lines int
	dirty bool
	// behind means that an append failed, so only a rewrite makes the log true again.
	behind bool
}

// record stores a transaction. It is called with mu.
func (j *Journal) record(t transaction) error {
	if len(t.Set)+len(t.Drop)+len(t.Locked)+len(t.Unlocked) == 0 {
		return nil
	}
	line, err := t.line()
	if err == nil {
		_, err = j.log.file.WriteAt(line, j.log.size)
	}
	if err != nil {
		j.log.behind = true
		_ = j.log.file.Truncate(j.log.size)
		return fmt.Errorf("write the journal: %w", err)
	}
	j.log.size += int64(len(line))
	j.log.lines++
	j.log.dirty = true
	return nil
}

// save stores entries that have changed. A failure is made good by the next rewrite. It is called with mu.
func (j *Journal) save(entries ...*Entry) {
	var t transaction
	for _, e := range entries {
		if e.durable && e.phase != ending {
			t.Set = append(t.Set, e.record())
		}
	}
	_ = j.record(t)
}

// rewrite replaces the log with one that holds just what is live. It is called with mu.
func (j *Journal) rewrite() error {
	all := []transaction{{
		Header: &header{Identity: j.header.Identity, Instance: j.header.Instance, Boot: boot.ID(), LastID: j.lastID.Load()},
		Locked: slices.Collect(maps.Values(j.heldLocks)),
	}}
	for _, id := range slices.Sorted(maps.Keys(j.entries)) {
		if e := j.entries[id]; e.durable && e.phase != ending {
			all = append(all, transaction{Set: []record{e.record()}})
		}
	}
	data := fmt.Appendf(nil, "%s%d\n", formatMagic, formatVersion)
	for _, t := range all {
		line, err := t.line()
		if err != nil {
			return err
		}
		data = append(data, line...)
	}
	name := filepath.Join(j.dir, logName)
	file, err := os.OpenFile(name+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(data); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = os.Rename(name+".new", name)
	}
	if err != nil {
		return errors.Join(err, file.Close(), os.Remove(name+".new"))
	}
	if j.log.file != nil {
		_ = j.log.file.Close()
	}
	j.log = logFile{file: file, size: int64(len(data))}
	return syncPath(j.dir)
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

// flush makes the log, and the content of entries made before the given time, outlast a power cut.
func (j *Journal) flush(before time.Time) error {
	j.mu.Lock()
	var due []*Entry
	for _, e := range j.entries {
		// A caller who still waits has been promised nothing, and flushing would slow its upload.
		promised := e.phase == kept || e.phase.queued() && (!e.asked.Awaited || e.stalls > 0)
		if e.blob != nil && !e.flushed && promised && e.created.Before(before) {
			due = append(due, e)
		}
	}
	j.mu.Unlock()
	var err error
	for _, e := range due {
		err = errors.Join(err, j.flushContent(e))
	}

	j.mu.Lock()
	if j.log.behind || j.log.lines > slackLines+4*len(j.entries) {
		defer j.mu.Unlock()
		return errors.Join(err, j.rewrite())
	}
	dirty := j.log.dirty
	j.log.dirty = false
	j.mu.Unlock()
	if dirty {
		err = errors.Join(err, syncPath(filepath.Join(j.dir, logName)))
	}
	return err
}

func (j *Journal) flushContent(e *Entry) error {
	j.mu.Lock()
	live := j.entries[e.id] == e
	j.mu.Unlock()
	if !live {
		return nil
	}
	err := e.blob.flush()
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.entries[e.id] != e {
		return nil
	}
	if err == nil {
		e.flushed = true
		j.save(e)
	}
	return err
}
