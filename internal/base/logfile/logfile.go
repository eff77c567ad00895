// Package logfile is an append-only file of checksummed records, which can be rewritten while in use.
package logfile

import (
	"io"
	"os"
	"sync"
)

// Log is a file of records of one type. Until the first Rewrite, which opens it, Append stores nothing.
type Log[T any] struct {
	Path string

	// mu is never held during an fsync.
	mu sync.Mutex
	state
}

type state struct {
	file     *os.File
	size     int64
	appended int // since the last rewrite
	dirty    bool
	// behind means that an append failed, so only a rewrite makes the log true again.
	behind bool
}

// Append stores a record whole or not at all. It is in the kernel's hands when Append returns.
func (l *Log[T]) Append(record T) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return nil
	}
	line, err := Line(record)
	if err == nil {
		_, err = l.file.WriteAt(line, l.size)
	}
	if err != nil {
		l.behind = true
		_ = l.file.Truncate(l.size)
		return err
	}
	l.size += int64(len(line))
	l.appended++
	l.dirty = true
	return nil
}

// Size is the file's length.
func (l *Log[T]) Size() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.size
}

// NeedsRewrite reports whether an append has failed since the last rewrite, or there have been more than limit.
func (l *Log[T]) NeedsRewrite(limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.behind || l.appended > limit
}

// TakeDirty reports whether anything has been appended since the last call. The caller is to flush it.
func (l *Log[T]) TakeDirty() (dirty bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	dirty, l.dirty = l.dirty, false
	return dirty
}

// Mark is the point in a log that the records of a rewrite stand for.
type Mark struct{ at state }

// Mark begins a rewrite, and Rewrite must follow. There can be one at a time.
func (l *Log[T]) Mark() Mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	mark := Mark{l.state}
	l.behind = false
	return mark
}

// Rewrite replaces what is before the mark with a first line and records. Appends go on meanwhile,
// and are carried over. The caller is to flush the folder.
func (l *Log[T]) Rewrite(mark Mark, first string, records []T, fsync func(*os.File) error) error {
	old, temporary := mark.at, l.Path+".new"
	file, size, err := create(temporary, first, records)
	if err == nil {
		err = fsync(file)
	}
	l.mu.Lock()
	if err == nil {
		err = l.switchTo(file, size, old.size)
	}
	if err != nil {
		l.behind = l.behind || old.behind
	}
	l.mu.Unlock()
	if err != nil {
		_, _ = file.Close(), os.Remove(temporary)
		return err
	}
	_ = old.file.Close()
	return nil
}

func create[T any](name, first string, records []T) (*os.File, int64, error) {
	data := []byte(first + "\n")
	for _, record := range records {
		line, err := Line(record)
		if err != nil {
			return nil, 0, err
		}
		data = append(data, line...)
	}
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err == nil {
		_, err = file.Write(data)
	}
	return file, int64(len(data)), err
}

// switchTo adds what the log has from an offset on to a file of that size, and makes that the log.
func (l *Log[T]) switchTo(file *os.File, size, from int64) error {
	tail, err := io.Copy(file, io.NewSectionReader(l.file, from, l.size-from))
	if err == nil {
		err = os.Rename(file.Name(), l.Path)
	}
	if err == nil {
		l.state = state{file: file, size: size + tail, dirty: tail > 0, behind: l.behind}
	}
	return err
}

// Close closes the file without flushing it.
func (l *Log[T]) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.file.Close()
}
