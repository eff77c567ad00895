// Package batch tells which callers are part of a command that `davfs batch` runs.
//
// A batch is the descendants of one process, its root. The root adopts their orphans, so the line
// of parents is enough to tell, whatever they do with sessions, groups and namespaces.
package batch

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/fs/journal"
)

const (
	recentThreads = 32
	// answerLife is far less than the kernel takes to come round to a thread's id again.
	answerLife = 20 * time.Millisecond
)

// ErrHidden means that the mount cannot see the processes that would make up the batch.
var ErrHidden = errors.New("the mount's davfs process cannot see this one in /proc; run davfs batch in the mount's PID namespace")

// Batch is one command's changes. A nil Batch stands for all other callers.
type Batch struct {
	root  uint32
	group *journal.Group
	ended atomic.Bool
}

// Group holds the batch's changes.
func (b *Batch) Group() *journal.Group {
	if b == nil {
		return nil
	}
	return b.group
}

// Running reports whether the batch will yet wait for a change that is made now.
func (b *Batch) Running() bool { return b != nil && !b.ended.Load() }

// Set is a mount's running batches. Its zero value is empty.
type Set struct {
	byRoot  sync.Map // of *Batch
	running atomic.Int32
	recent  [recentThreads]atomic.Pointer[answer]
}

// answer is a thread's batch. A batch begins with no descendants, so only its end can outdate that.
type answer struct {
	thread uint32
	batch  *Batch
	at     time.Time
}

// Begin starts a batch for the descendants of a process.
func (s *Set) Begin(root uint32) (*Batch, error) {
	if !visible(root) {
		return nil, ErrHidden
	}
	b := &Batch{root: root, group: journal.NewGroup(s.Of(root).Group())}
	s.byRoot.Store(root, b)
	s.running.Add(1)
	return b, nil
}

// End gives the batch's remaining processes back to the mount's own mode, or to a batch around it.
func (s *Set) End(b *Batch) {
	if !b.ended.Swap(true) {
		s.byRoot.CompareAndDelete(b.root, b)
		s.running.Add(-1)
	}
}

// Any reports whether a batch is running.
func (s *Set) Any() bool { return s.running.Load() > 0 }

// Of returns the innermost batch that a thread is in, or nil if there is none or that cannot be told.
func (s *Set) Of(thread uint32) *Batch {
	if thread == 0 || !s.Any() {
		return nil
	}
	slot, now := &s.recent[thread%recentThreads], time.Now()
	if last := slot.Load(); last != nil && last.thread == thread && now.Sub(last.at) < answerLife && (last.batch == nil || last.batch.Running()) {
		return last.batch
	}
	found := &answer{thread: thread, at: now}
	for process := range ancestors(thread) {
		if b, isRoot := s.byRoot.Load(process); isRoot {
			found.batch, _ = b.(*Batch)
			break
		}
	}
	slot.Store(found)
	return found.batch
}
