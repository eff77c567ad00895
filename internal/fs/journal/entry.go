package journal

import (
	"cmp"
	"container/list"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Entry is a change in the journal: what was asked, what is left to do for it, and where it stands.
type Entry struct {
	asked Change
	// The rest is guarded by the journal's lock.
	task
	queueState
}

// task is what is stored. It begins as the change, whose fields these are, and parts from it when it
// absorbs a save, is rebased on an earlier entry's result, or meets a conflict.
type task struct {
	op             Op
	file           uint64
	path, from     string
	dir, exclusive bool
	offline        bool
	target, source Ref
	blob           *spool.Blob
	meta           meta.Change
	owner          owners.Record
	refusal        error

	id         uint64
	created    time.Time
	durable    bool   // it is in the log, and so outlasts an outage or a crash
	replaces   bool   // the target's stored properties belong to another file
	attempted  bool   // a request may have reached the server
	detour     string // the source of a Move that is being made by content
	aside      aside  // the document that is to get the path back first
	patchToken string // the lock under which a partial update was begun
	conflictOf string // the path that it was meant for, if path is now a conflict copy
	reason     string // why it is kept
}

// phase is how far an entry has got. docs/architecture.md has the diagram.
type phase int

const (
	blocked   phase = iota // behind earlier entries
	paused                 // until a later save may have replaced it, or an absent server may be back
	ready                  // waiting for one of the deliveries that may run at once
	running                // being delivered
	checking               // sent, and sharing the look that confirms it
	cancelled              // given up, and its owner is being told
	ended                  // delivered, refused, cancelled, or absorbed by a later entry
	drafting               // content that is still being written
	kept                   // content that is set aside for the user
)

func (p phase) waiting() bool { return p <= ready }
func (p phase) queued() bool  { return p <= cancelled }

// queueState is how an entry stands in the queue.
type queueState struct {
	phase        phase
	seq          uint64 // the sequence number, which orders entries. It is not the id, since kept content that is sent again goes last
	keys         []indexKey
	behind       *Entry        // while blocked
	waiters      []*Entry      // that are, or were, behind it
	timer        *time.Timer   // while paused
	readyAt      *list.Element // while ready
	notBefore    time.Time
	urgent       bool // somebody waits for it, or for an entry behind it
	abandoned    bool // a caller has stopped waiting for it
	promised     bool // a flush of its content has begun
	failedRounds int  // the runs in a row that it has failed while the server answered
	rebased      bool // it may know of a version that the file's later entries do not
	copiedBeside bool // it has failed, and has left a conflict copy
	absorbed     []*Entry
	absorbedBy   *Entry
	folderSize   int // as in Change, also if it has taken a save over
	groups       []*Group
	stalledAt    int   // the queue's stallCount when an outage last held it up
	bytes        int64 // what it adds to the backlog
	started      time.Time
	sent         atomic.Int64
	done         func(Result)
	err          error
}

func newEntry(id uint64, c Change) *Entry {
	savesContent := c.Op == Put && !c.Exclusive
	storable := c.Blob == nil || !c.Blob.Dropped()
	return &Entry{asked: c, queueState: queueState{done: c.Done, folderSize: c.FolderSize}, task: task{
		op: c.Op, file: c.File, path: c.Path, from: c.From, dir: c.Dir, exclusive: c.Exclusive, target: c.Target, source: c.Source,
		offline: c.Offline, blob: c.Blob, meta: c.Meta, owner: c.Owner, refusal: c.Refusal,
		id: id, created: time.Now(), durable: storable && (savesContent || !c.Awaited),
	}}
}

// Change returns what was asked.
func (e *Entry) Change() Change { return e.asked }

// unfit returns why the entry's content must not be sent, or nil.
func (t *task) unfit() error {
	if t.refusal == nil && t.blob != nil && t.blob.Torn() {
		return fmt.Errorf("%w: %w", ErrIncomplete, spool.ErrTorn)
	}
	return t.refusal
}

// structural reports whether the task changes which resource a path leads to.
func (t *task) structural() bool { return t.op != Put && t.op != Props }

// paths includes a contested name, since what follows is aimed at that until the task ends.
func (t *task) paths() []string {
	return append([]string{t.path}, slices.DeleteFunc([]string{t.from, t.conflictOf, t.aside.path}, func(path string) bool { return path == "" })...)
}

// current returns the entry that does e's work, and shortens the way there.
func (e *Entry) current() *Entry {
	for ; e.absorbedBy != nil; e = e.absorbedBy {
		e.absorbedBy = cmp.Or(e.absorbedBy.absorbedBy, e.absorbedBy)
	}
	return e
}

func (e *Entry) over() bool { return !e.current().phase.queued() }

// unwatched reports whether no program is waiting to hear how e ends.
func (e *Entry) unwatched() bool { return e.weighty() && (!e.asked.Awaited || e.abandoned) }

// weighty reports whether its failure can cost more than the call that asked for it.
func (e *Entry) weighty() bool { return e.durable || e.blob != nil && e.blob.Dropped() }
