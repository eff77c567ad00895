// Package logfile is an append-only file of checksummed records, which can be rewritten while in use.
// The file always holds the records up to some point, with none left out.
package logfile

import (
	"errors"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/davfs/davfs/internal/base/disk"
)

// errUnsound stands after a failed flush, since a second try that succeeds would prove nothing.
var errUnsound = errors.New("a flush has failed, so the log must be rewritten")

// Log is a file of records of one type. Rewrite or Resume opens it. Its owner runs one flush or
// rewrite at a time; appends need not wait for either.
type Log[T any] struct {
	Path string
	// Disk is the local one if it is nil.
	Disk disk.Disk

	// mu is never held during a flush.
	mu sync.Mutex
	// next is the file that a rewrite is making. It gets each record too.
	current  sink
	next     *sink
	appended int // since the last rewrite
	dirty    bool
	unsound  bool
}

// sink is a file, and the lines that it has had no room for.
type sink struct {
	file disk.File
	size int64
	owed []byte
}

// write stores what is owed and then a line, or else nothing.
func (s *sink) write(line []byte) error {
	if s.file == nil {
		return fs.ErrClosed
	}
	if len(s.owed) > 0 {
		line = append(s.owed, line...)
	}
	if len(line) == 0 {
		return nil
	}
	if _, err := s.file.WriteAt(line, s.size); err != nil {
		_ = s.file.Truncate(s.size) // failing that, the next line goes over it
		return err
	}
	s.size, s.owed = s.size+int64(len(line)), nil
	return nil
}

func (s *sink) owe(line []byte) {
	if s != nil && s.write(line) != nil {
		s.owed = append(s.owed, line...)
	}
}

// Append stores a record whole or not at all. It is in the kernel's hands when Append returns.
func (l *Log[T]) Append(record T) error {
	line, err := Line(record)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.current.write(line); err != nil {
		return err
	}
	l.next.owe(line)
	l.appended, l.dirty = l.appended+1, true
	return nil
}

// Note is Append for what has happened already. If the disk refuses the record, it goes ahead of the next.
func (l *Log[T]) Note(record T) {
	line, err := Line(record)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current.owe(line)
	l.next.owe(line)
	l.appended, l.dirty, l.unsound = l.appended+1, true, l.unsound || err != nil
}

// Size is the file's length.
func (l *Log[T]) Size() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current.size
}

// NeedsRewrite reports whether the log cannot be flushed without one, or has had more than limit records since the last.
func (l *Log[T]) NeedsRewrite(limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current.file == nil || l.unsound || l.appended > limit
}

// Dirty reports whether there are records that have not been flushed.
func (l *Log[T]) Dirty() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.dirty
}

// Flush makes the records so far outlast a power cut.
func (l *Log[T]) Flush() error {
	l.mu.Lock()
	file, dirty, err := l.current.file, l.dirty, l.current.write(nil)
	if l.unsound {
		err = errUnsound
	}
	l.dirty = dirty && err != nil
	l.mu.Unlock()
	if err != nil || !dirty {
		return err
	}
	return l.orUnsound(file.Sync())
}

func (l *Log[T]) orUnsound(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unsound = err != nil
	return err
}

// Resume goes on with the file as it is, up to size. That needs no room on the disk.
func (l *Log[T]) Resume(size int64) error {
	d := disk.OrLocal(l.Disk)
	file, err := d.Open(l.Path, 0)
	if err != nil {
		return err
	}
	// The last process may have ended in mid-rewrite.
	if err := errors.Join(file.Truncate(size), d.Flush(filepath.Dir(l.Path))); err != nil {
		return errors.Join(err, file.Close())
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current.file, l.current.size, l.dirty = file, size, true
	_ = l.current.write(nil) // it stays owed
	return nil
}

// Mark begins a rewrite, at the point that its records stand for. Rewrite must follow.
func (l *Log[T]) Mark() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.next = &sink{}
}

// Rewrite replaces what is before the mark with a first line and records, and flushes them.
// What is appended meanwhile is carried over.
func (l *Log[T]) Rewrite(first string, records []T) error {
	d := disk.OrLocal(l.Disk)
	file, err := d.Replacement(l.Path)
	if err == nil {
		if err = l.fill(file, first, records); err == nil {
			err = file.Commit()
		}
	}
	l.mu.Lock()
	var unused disk.File = file
	if err == nil {
		unused, l.current, l.appended = l.current.file, *l.next, 0
	}
	l.next = nil
	l.mu.Unlock()
	if unused != nil {
		_ = unused.Close()
	}
	if err != nil {
		return err
	}
	return l.orUnsound(d.Flush(filepath.Dir(l.Path)))
}

func (l *Log[T]) fill(file disk.File, first string, records []T) error {
	data := []byte(first + "\n")
	for _, record := range records {
		line, err := Line(record)
		if err != nil {
			return err
		}
		data = append(data, line...)
	}
	if _, err := file.Write(data); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.next.file, l.next.size = file, int64(len(data))
	return l.next.write(nil)
}

// Close closes the file without flushing it.
func (l *Log[T]) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.current.file == nil {
		return nil
	}
	return l.current.file.Close()
}
