package journal

import (
	"errors"
	"fmt"
	"io"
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
	// slackLines is how far the log may outgrow what is live before it is compacted.
	slackLines = 8192
)

// logFile appends transactions. A line is in the kernel's hands when append returns.
type logFile struct {
	file  *os.File
	size  int64
	lines int
	dirty bool
	// behind means that an append failed, so only compaction makes the log true again.
	behind bool
}

// record stores a transaction, unless the log is still being loaded. It is called with mu.
func (j *Journal) record(t transaction) error {
	if j.log.file == nil || len(t.Set)+len(t.Drop)+len(t.Locked)+len(t.Unlocked) == 0 {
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

// save stores an entry that has changed. A failure is made good by the next compaction. It is called with mu.
func (j *Journal) save(e *Entry) { _ = j.record(setAll(e)) }

// compact replaces the log with one that holds just what is live. The slow part is done without mu,
// and what is appended meanwhile is carried over.
func (j *Journal) compact() error {
	var old logFile
	var all []transaction
	j.locked(func() {
		old, j.log.behind = j.log, false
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
	name := filepath.Join(j.dir, logName)
	file, size, err := j.writeLog(name+".new", all)
	j.locked(func() {
		var tail int64
		if err == nil {
			tail, err = io.Copy(file, io.NewSectionReader(old.file, old.size, j.log.size-old.size))
		}
		if err == nil {
			err = os.Rename(name+".new", name)
		}
		if err != nil {
			j.log.behind = j.log.behind || old.behind
			return
		}
		j.log = logFile{file: file, size: size + tail, dirty: tail > 0, behind: j.log.behind}
	})
	if err != nil {
		_, _ = file.Close(), os.Remove(name+".new")
		return err
	}
	_ = old.file.Close()
	return j.syncPath(j.dir)
}

func (j *Journal) writeLog(name string, all []transaction) (*os.File, int64, error) {
	data := fmt.Appendf(nil, "%s%d\n", formatMagic, formatVersion)
	for _, t := range all {
		line, err := t.line()
		if err != nil {
			return nil, 0, err
		}
		data = append(data, line...)
	}
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err == nil {
		_, err = file.Write(data)
	}
	if err == nil {
		err = j.fsync(file)
	}
	return file, int64(len(data)), err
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
func (j *Journal) flush(before time.Time) (err error) {
	var due []*Entry
	j.locked(func() {
		for _, e := range j.entries {
			// A caller who still waits has been promised nothing, and flushing would slow its upload.
			stillAwaited := e.phase.queued() && e.asked.Awaited && e.stalledAt == 0
			if e.blob != nil && !e.flushed && e.phase != drafting && !stillAwaited && e.created.Before(before) {
				due = append(due, e)
			}
		}
	})
	for _, e := range due {
		err = errors.Join(err, j.flushContent(e))
	}
	var dirty, outgrown bool
	j.locked(func() {
		dirty, outgrown = j.log.dirty, j.log.behind || j.log.lines > slackLines+4*len(j.entries)
		j.log.dirty = false
	})
	if outgrown {
		err = errors.Join(err, j.compact())
	}
	if dirty {
		err = errors.Join(err, j.syncPath(filepath.Join(j.dir, logName)))
	}
	return err
}

func (j *Journal) flushContent(e *Entry) error {
	err := j.syncPath(e.blob.Filename())
	if err == nil {
		err = j.syncPath(filepath.Join(j.dir, contentDir))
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
