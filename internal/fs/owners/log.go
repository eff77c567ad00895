package owners

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/logfile"
)

const (
	formatName = "davfs-owners "
	header     = formatName + "1"
	flushDelay = 2 * time.Second
	// minWaste is how many needless lines a log has before it is worth rewriting.
	minWaste = 1000
)

type operation string

const (
	opSet    operation = "set"
	opRemove operation = "remove"
	opMove   operation = "move"
	opCopy   operation = "copy"
)

// edit is one line of the log. docs/formats.md specifies it.
type edit struct {
	Op   operation     `json:"op"`
	Path davpath.Bytes `json:"path"`
	From davpath.Bytes `json:"from,omitempty"`
	Record
}

// sharedLog is a file that several processes append to. Each applies all lines, its own too, in the
// file's order, so none waits for another. Each holds a shared flock, to keep it from being rewritten.
type sharedLog struct {
	name string
	file *os.File
	// read is how far the file has been applied, in lines and in bytes.
	lines, read int64
	// torn means that more follows, which is no whole line.
	torn      bool
	flushedBy time.Time
	closed    bool
}

// follow applies the lines that are new. If shortest is given and no other process has the file, it
// replaces a wasteful log by that.
func (l *sharedLog) follow(apply func(edit), shortest func() []edit) error {
	if err := l.open(0); err != nil {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	if err := l.readOn(apply); err != nil || shortest == nil || l.lines < minWaste {
		return err
	}
	if l.lines < 2*int64(len(shortest()))+minWaste {
		return nil
	}
	alone := syscall.Flock(int(l.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil
	if alone && l.readOn(apply) == nil {
		short := logfile.Log[edit]{Path: l.name}
		short.Mark()
		_ = short.Rewrite(header, shortest()) // the long one serves as well
		_ = short.Close()
	}
	// Even a failed try gives up the shared lock, so the file may have been replaced.
	_ = l.file.Close()
	*l = sharedLog{name: l.name}
	apply(edit{Op: opRemove})
	return l.follow(apply, nil)
}

func (l *sharedLog) open(flags int) error {
	for l.file == nil {
		if l.closed {
			return os.ErrClosed
		}
		file, err := os.OpenFile(l.name, os.O_RDWR|os.O_APPEND|flags, 0o600)
		if err != nil {
			return err
		}
		if err := syscall.Flock(int(file.Fd()), syscall.LOCK_SH); err != nil && !errors.Is(err, syscall.EINTR) {
			return errors.Join(fmt.Errorf("cannot lock %s: %w", l.name, err), file.Close())
		} else if err == nil && isAt(file, l.name) {
			l.file = file
		} else {
			_ = file.Close()
		}
	}
	return nil
}

func isAt(file *os.File, name string) bool {
	opened, _ := file.Stat()
	named, _ := os.Stat(name)
	return os.SameFile(opened, named)
}

func (l *sharedLog) readOn(apply func(edit)) error {
	rest := bufio.NewReader(io.NewSectionReader(l.file, l.read, math.MaxInt64-l.read))
	for {
		line, err := rest.ReadBytes('\n')
		if l.torn = err != nil && len(line) > 0; errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if l.read == 0 && bytes.HasPrefix(line, []byte(formatName)) && string(line) > header+"\n" {
			return fmt.Errorf("%s was written by a newer davfs; use that one", l.name)
		}
		l.lines, l.read = l.lines+1, l.read+int64(len(line))
		edits, _ := logfile.Parse(line, func(edit) bool { return true })
		for _, e := range edits {
			apply(e)
		}
	}
}

// append stores an edit, and applies it in its turn.
func (l *sharedLog) append(e edit, apply func(edit)) error {
	line, err := logfile.Line(e)
	if err == nil {
		err = l.open(os.O_CREATE)
	}
	if err == nil {
		err = l.readOn(apply)
	}
	if err != nil {
		return err
	}
	if l.read == 0 {
		line = append([]byte(header+"\n"), line...)
	}
	if l.torn {
		line = append([]byte("\n"), line...)
	}
	if _, err := l.file.Write(line); err != nil {
		return err
	}
	if file := l.file; time.Now().After(l.flushedBy) {
		l.flushedBy = time.Now().Add(flushDelay)
		time.AfterFunc(flushDelay, func() { _ = flush(file) }) // the kernel writes it back in any case
	}
	return l.readOn(apply)
}

func flush(file *os.File) error {
	return cmp.Or(file.Sync(), disk.Local{}.Flush(filepath.Dir(file.Name())))
}

func (l *sharedLog) close() {
	if l.file != nil {
		if !l.flushedBy.IsZero() {
			_ = flush(l.file) // as above
		}
		_ = l.file.Close()
	}
	l.file, l.closed = nil, true
}
