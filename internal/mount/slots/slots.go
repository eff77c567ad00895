// Package slots shares out the local folders of one URL and user among its mounts. Each mount has a
// numbered slot to itself, and a mount point gets back the one that it last had.
package slots

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// Slot is the number of a state folder and its cache.
type Slot int

// First is the slot of an address that is mounted once.
const First Slot = 1

const (
	lockName = "slots.lock"
	// choosing is the byte of the lock file that is held while a slot is chosen. A mount holds the byte with its slot's number.
	choosing Slot = 0
	// choosingWait is far longer than any other mount takes to choose.
	choosingWait = 30 * time.Second
	// handoverWait is how long a mount that is starting or ending is given to do so.
	handoverWait = 3 * time.Second
	pollInterval = 20 * time.Millisecond
)

// ErrNotEnded means that the mount point's last daemon is still delivering. Another slot would hide that daemon's saves.
var ErrNotEnded = errors.New("the last mount of this folder has not ended")

// Set is one process's view of the slots in a folder.
type Set struct {
	dir  string
	lock *os.File
}

// Open opens the slots of an existing folder, which must be this user's.
func Open(dir string) (*Set, error) {
	var info unix.Stat_t
	if err := unix.Stat(dir, &info); err != nil {
		return nil, fmt.Errorf("state folder %s: %w", dir, err)
	}
	if int(info.Uid) != os.Geteuid() {
		return nil, fmt.Errorf("state folder %s: it belongs to user %d; use a cache_dir of your own", dir, info.Uid)
	}
	lock, err := os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return &Set{dir, lock}, nil
}

// Close gives up the slot that was taken.
func (s *Set) Close() error { return s.lock.Close() }

// Release gives up a slot before Close.
func (s *Set) Release(slot Slot) { _ = s.setLock(slot, unix.F_UNLCK) }

// Choice is the outcome of Take.
type Choice struct {
	Slot Slot
	// Lost is the slot that the mount point last had, if another mount has that now.
	Lost Slot
}

// Mounts tells what is mounted.
type Mounts interface {
	// At reports whether a folder has a davfs mount.
	At(mountPoint string) bool
	// Using reports whether a slot is mounted by a davfs that knows nothing of slots.
	Using(Slot) bool
	// Serving reports whether a slot's daemon still serves programs, and so may never end.
	Serving(Slot) bool
}

// Take gives a mount point its slot, until Close.
func (s *Set) Take(ctx context.Context, mountPoint string, mounts Mounts) (Choice, error) {
	for start := time.Now(); ; {
		choice, err := s.try(mountPoint, mounts, time.Since(start) < handoverWait)
		if !errors.Is(err, errWait) {
			return choice, err
		}
		if time.Since(start) > choosingWait {
			return Choice{}, fmt.Errorf("another davfs process keeps %s locked; it may be suspended", s.lock.Name())
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return Choice{}, ctx.Err()
		}
	}
}

var errWait = errors.New("try again")

func (s *Set) try(mountPoint string, mounts Mounts, patient bool) (Choice, error) {
	if err := s.setLock(choosing, unix.F_WRLCK); err != nil {
		return Choice{}, err
	}
	defer s.Release(choosing)
	past, err := readHistory(s.dir)
	if err != nil {
		return Choice{}, err
	}
	free := func(slot Slot) (bool, error) {
		switch holder := past.lastUser(slot); {
		case !s.Taken(slot):
			return !mounts.Using(slot), nil
		case holder != mountPoint && mounts.At(holder):
			return false, nil
		case patient:
			return false, errWait
		case holder == mountPoint && !mounts.Serving(slot):
			return false, ErrNotEnded
		}
		return false, nil
	}
	choice, err := past.choose(mountPoint, free)
	if err == nil {
		err = past.record(s.dir, mountPoint, choice.Slot)
	}
	if err == nil {
		err = s.setLock(choice.Slot, unix.F_WRLCK)
	}
	return choice, err
}

func (s *Set) setLock(slot Slot, kind int16) error {
	err := unix.FcntlFlock(s.lock.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: int64(slot), Len: 1})
	if errors.Is(err, unix.EAGAIN) {
		return errWait
	}
	if err != nil {
		return fmt.Errorf("cannot lock %s: %w", s.lock.Name(), err)
	}
	return nil
}

// Taken reports whether another mount has the slot.
func (s *Set) Taken(slot Slot) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(slot), Len: 1}
	return unix.FcntlFlock(s.lock.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// LastUser returns the mount point that last had a slot, or "" if that is not known.
func (s *Set) LastUser(slot Slot) string {
	past, _ := readHistory(s.dir)
	return past.lastUser(slot)
}
