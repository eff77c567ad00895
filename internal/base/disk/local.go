package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/boot"
)

// Local is this machine's disk.
type Local struct{}

// OrLocal returns d, or Local if that is nil.
func OrLocal(d Disk) Disk {
	if d == nil {
		return Local{}
	}
	return d
}

// Open implements Disk.
func (Local) Open(name string, flags int) (File, error) {
	file, err := os.OpenFile(name, os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, err
	}
	return localFile{file}, nil
}

// Replacement implements Disk.
func (l Local) Replacement(name string) (Replacement, error) {
	pending, err := renameio.TempFile(filepath.Dir(name), name)
	if err != nil {
		return nil, err
	}
	// The library closes its own descriptor as it commits.
	file, err := l.Open(pending.Name(), 0)
	if err != nil {
		return nil, errors.Join(err, pending.Cleanup())
	}
	return localReplacement{file, pending}, nil
}

// Mkdir implements Disk.
func (Local) Mkdir(name string) error { return os.Mkdir(name, 0o700) }

// Remove implements Disk.
func (Local) Remove(name string) error { return os.Remove(name) }

// Flush implements Disk.
func (Local) Flush(name string) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// Boot implements Disk.
func (Local) Boot() string { return boot.ID() }

type localFile struct{ *os.File }

func (f localFile) Zero(off, length int64) error {
	if err := unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length); err != nil {
		return &fs.PathError{Op: "fallocate", Path: f.Name(), Err: err}
	}
	return nil
}

type localReplacement struct {
	File
	pending *renameio.PendingFile
}

func (r localReplacement) Commit() error { return r.pending.CloseAtomicallyReplace() }
func (r localReplacement) Close() error  { return errors.Join(r.File.Close(), r.pending.Cleanup()) }
