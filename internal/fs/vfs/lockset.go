package vfs

import "github.com/davfs/davfs/locks"

// FileLock is a flock or fcntl lock on the bytes from Start to End, inclusive.
type FileLock struct {
	Owner      uint64
	Process    uint32
	Start, End uint64
	Exclusive  bool
	// Flock locks and fcntl locks do not see each other within a mount.
	Flock bool
}

type heldLock struct {
	FileLock
	handle *Handle
}

// lockSet is the file locks on one name: exact here, and one whole-file lock on the server.
type lockSet struct {
	// mutex is held to change the set.
	mutex   ctxMutex
	held    []heldLock
	changed chan struct{}
	// claimed means that the server has been asked; hold is nil if the lock is local all the same.
	claimed, exclusive bool
	hold               *locks.Hold
}

func (l FileLock) overlaps(other FileLock) bool {
	return l.Flock == other.Flock && l.Start <= other.End && other.Start <= l.End
}

func (s *lockSet) conflict(l FileLock) *heldLock {
	for i, other := range s.held {
		excludes := other.Exclusive || l.Exclusive
		if other.Owner != l.Owner && other.overlaps(l) && excludes {
			return &s.held[i]
		}
	}
	return nil
}

// clear removes the owner's locks from the range of l.
func (s *lockSet) clear(l FileLock) {
	var rest []heldLock
	for _, old := range s.held {
		if old.Owner != l.Owner || !old.overlaps(l) {
			rest = append(rest, old)
			continue
		}
		if before := old; old.Start < l.Start {
			before.End = l.Start - 1
			rest = append(rest, before)
		}
		if after := old; old.End > l.End {
			after.Start = l.End + 1
			rest = append(rest, after)
		}
	}
	s.held = rest
}

func (s *lockSet) announce() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *lockSet) setHold(hold *locks.Hold, exclusive bool) {
	s.hold.Release()
	s.hold, s.claimed, s.exclusive = hold, true, s.exclusive || exclusive
}
