package journal

import (
	"container/list"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/fs/meta"
)

// Entry is a change in the journal: what was asked, what is left to do for it, and where it stands.
type Entry struct {
	asked Change
	// The rest is guarded by the journal's lock.
	task
	standing
}

// task is what is stored. It begins as the change, whose fields these are, and parts from it when it
// absorbs a save, is rebased on an earlier entry's result, or meets a conflict.
type task struct {
	op             Op
	file           uint64
	path, from     string
	dir, exclusive bool
	target, source Ref
	blob           *Blob
	meta           meta.Change
	refusal        error

	id         uint64
	created    time.Time
	durable    bool   // it is in the log, and so outlasts an outage or a crash
	replaces   bool   // the target's stored properties belong to another file
	attempted  bool   // a request may have reached the server
	patchToken string // the lock under which a partial update was begun
	conflictOf string // the path that it was meant for, if path is now a conflict copy
	flushed    bool   // the content will outlast a power cut
	reason     string // why it is kept
}

// phase is how far an entry has got. docs/architecture.md has the diagram.
type phase int

const (
	blocked  phase = iota // behind earlier entries
	paused                // until a later save may have replaced it, or an absent server may be back
	ready                 // in line for a free place
	running               // being delivered
	checking              // sent, and sharing the look that confirms it
	ending                // its result is known, and its owner is being told
	ended                 // delivered, refused, given up, or absorbed by a later entry
	drafting              // content that is still being written
	kept                  // content that is set aside for the user
)

func (p phase) waiting() bool { return p <= ready }
func (p phase) queued() bool  { return p <= ending }

func (p phase) state() state {
	switch p {
	case drafting:
		return stateDraft
	case kept:
		return stateKept
	}
	return stateQueued
}

// standing is an entry's place in the queue.
type standing struct {
	phase            phase
	waitsFor, blocks entrySet
	notBefore        time.Time
	timer            *time.Timer   // while paused
	readyAt          *list.Element // while ready
	urgent           bool          // somebody waits for it, or for an entry behind it
	abandoned        bool          // a caller has stopped waiting for it
	unattended       bool          // from an earlier mount, and no node shows it
	absorbed         []*Entry
	absorbedBy       *Entry
	stalls           int // how often it, or an entry before it, has found the server away
	started          time.Time
	sent             atomic.Int64
	done             func(Result)
	over             chan struct{} // closed once err is set
	err              error
}

func newEntry(id uint64, c Change) *Entry {
	savesContent := c.Op == Put && !c.Exclusive
	return &Entry{asked: c, standing: standing{done: c.Done}, task: task{
		op: c.Op, file: c.File, path: c.Path, from: c.From, dir: c.Dir, exclusive: c.Exclusive, target: c.Target, source: c.Source,
		blob: c.Blob, meta: c.Meta, refusal: c.Refusal, id: id, created: time.Now(), durable: savesContent || !c.Awaited,
	}}
}

// Change returns what was asked.
func (e *Entry) Change() Change { return e.asked }

// structural reports whether the task changes which resource a path leads to.
func (t *task) structural() bool { return t.op != Put && t.op != Props }

func (t *task) paths() []string {
	if t.op == Move || t.op == Copy {
		return []string{t.path, t.from}
	}
	return []string{t.path}
}

func (t *task) bytes() int64 {
	if t.blob == nil {
		return 0
	}
	return t.blob.sealedBytes
}
