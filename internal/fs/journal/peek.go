package journal

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/boot"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Remains counts what a state folder holds.
type Remains struct {
	// Changes are queued, Kept files wait for the user, and Locks are still held on the server.
	Changes, Kept, Locks int
}

// Peek counts what is in a state folder without taking or changing it.
func Peek(dir string) (Remains, error) {
	data, err := os.ReadFile(filepath.Join(dir, logName))
	if errors.Is(err, fs.ErrNotExist) {
		return Remains{}, nil
	}
	if err != nil {
		return Remains{}, err
	}
	stored, err := parseLog(logfile.BeforeGap(data))
	if err != nil {
		return Remains{}, err
	}
	sizes, err := (&spool.Dir{Path: filepath.Join(dir, contentDir)}).Sizes()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Remains{}, err
	}
	remains, explained := Remains{Locks: len(stored.locks)}, map[uint64]bool{}
	for _, r := range stored.records {
		if r.Content != nil {
			explained[r.Content.ID] = true
		}
		if r.Content == nil || r.State == stateQueued {
			remains.Changes++
		} else if r.State == stateKept || sizes[r.Content.ID] > 0 {
			remains.Kept++
		}
	}
	for id, size := range sizes {
		if !stored.explains(id, boot.ID()) && !explained[id] && size > 0 {
			remains.Kept++
		}
	}
	return remains, nil
}

// InUse reports whether Open would now fail with ErrInUse.
func InUse(dir string) bool {
	guard, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer guard.Close()
	err = unix.Flock(int(guard.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	if err == nil {
		_ = unix.Flock(int(guard.Fd()), unix.LOCK_UN) // a child that is being started may share the descriptor
	}
	return errors.Is(err, unix.EWOULDBLOCK)
}
