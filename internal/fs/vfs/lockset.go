package vfs

import (
	"slices"
	"time"

	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/filelock"
	"github.com/davfs/davfs/locks"
)

type heldLock = filelock.Held[*Handle]

// lockSet is the file locks on one name: exact here, and one whole-file lock on the server.
type lockSet struct {
	// mutex is held to change the set.
	mutex   call.Mutex
	held    filelock.Set[*Handle]
	changed chan struct{}
	// asked means that the server has been asked; hold is nil if the lock is local all the same.
	asked, exclusive bool
	hold             *locks.Hold
}

func (s *lockSet) announce() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *lockSet) setHold(hold *locks.Hold, exclusive bool) {
	s.hold.Release()
	s.hold, s.asked, s.exclusive = hold, true, s.exclusive || exclusive
}

// outlastsAClose reports whether a lock may be only waiting for its open file's release.
func (s *lockSet) outlastsAClose() bool {
	return slices.ContainsFunc(s.held, func(l heldLock) (lately bool) {
		l.Handle.locked(func() { lately = time.Since(l.Handle.lastClose) < 2*releaseLag })
		return lately
	})
}
