package journal

import (
	"container/list"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/fs/davpath"
	"github.com/davfs/davfs/internal/fs/report"
)

// maxRunning bounds the deliveries that nobody waits for. The client's connections are the real limit.
const maxRunning = 32

type entrySet map[*Entry]struct{}

// queue orders the entries that await delivery.
type queue struct {
	// at and below index entries by the names that they touch and the folders above those.
	at, below map[string]entrySet
	byFile    map[uint64]entrySet
	queued    entrySet
	inFlight  entrySet
	ready     list.List // of *Entry that wait only for a free place
	// pausing are the latest saves, which may still be in their mergePause.
	pausing []*Entry
	// looks are those that saves can still join, by folder.
	looks map[string]*sharedLook
	// sharing counts the running entries that wait for another's look, and so need no connection.
	sharing   int
	backlog   report.Backlog
	replaying int
	// changed is closed, and replaced, when an entry ends or finds the server away.
	changed    chan struct{}
	stallCount int
	stallCause error
}

func newQueue() queue {
	return queue{
		at: map[string]entrySet{}, below: map[string]entrySet{}, byFile: map[uint64]entrySet{},
		queued: entrySet{}, inFlight: entrySet{}, looks: map[string]*sharedLook{}, changed: make(chan struct{}),
	}
}

// key folds case, since the server may take two spellings for one name.
func key(path string) string { return strings.ToLower(path) }

// related returns the entries at path or above it and, if deep, those below it.
// A folder's properties do not concern what is in it.
func (q *queue) related(path string, deep bool) []*Entry {
	path = key(path)
	found := slices.Collect(maps.Keys(q.at[path]))
	for dir := range davpath.Ancestors(path) {
		for e := range q.at[dir] {
			if e.op != Props {
				found = append(found, e)
			}
		}
	}
	if deep {
		found = slices.AppendSeq(found, maps.Keys(q.below[path]))
	}
	return found
}

func (j *Journal) enqueue(e *Entry) {
	e.phase, e.waitsFor, e.blocks, e.over = blocked, entrySet{}, entrySet{}, make(chan struct{})
	if e.blob != nil {
		e.blob.sealedBytes = e.blob.Size() - e.blob.Missing(e.blob.whole()).Len()
	}
	// A folder's time is set after the changes in it, unless a caller is waiting.
	deep := e.op != Props || !e.asked.Awaited
	earlier := slices.AppendSeq(slices.Collect(maps.Keys(j.byFile[e.file])), maps.Keys(j.byFile[e.target.File]))
	for _, path := range e.paths() {
		earlier = append(earlier, j.related(path, deep)...)
	}
	for _, other := range earlier {
		e.waitsFor[other], other.blocks[e] = struct{}{}, struct{}{}
	}
	j.entries[e.id] = e
	j.index(e, true)
	if e.asked.Awaited {
		j.expedite(e)
	}
	j.consider(e)
}

// dequeue takes e out of the order, which frees the entries behind it.
func (j *Journal) dequeue(e *Entry) {
	j.index(e, false)
	j.enter(e, ended)
	delete(j.entries, e.id)
	for other := range e.waitsFor {
		delete(other.blocks, e)
	}
	for other := range e.blocks {
		delete(other.waitsFor, e)
		j.consider(other)
	}
	e.waitsFor, e.blocks = nil, nil
}

func (q *queue) index(e *Entry, add bool) {
	for _, path := range e.paths() {
		path = key(path)
		file(q.at, path, e, add)
		for dir := range davpath.Ancestors(path) {
			file(q.below, dir, e, add)
		}
	}
	for _, id := range []uint64{e.file, e.target.File} {
		if id != 0 {
			file(q.byFile, id, e, add)
		}
	}
	sign := -1
	if delete(q.queued, e); add {
		q.queued[e], sign = struct{}{}, 1
	}
	q.backlog.Changes += sign
	q.backlog.Bytes += int64(sign) * e.bytes()
	if e.unattended {
		q.replaying += sign
	}
}

func file[K comparable](index map[K]entrySet, under K, e *Entry, add bool) {
	if !add {
		if delete(index[under], e); len(index[under]) == 0 {
			delete(index, under)
		}
		return
	}
	if index[under] == nil {
		index[under] = entrySet{}
	}
	index[under][e] = struct{}{}
}

// amend changes a queued entry in a way that may move it in the indexes, and stores it.
func (j *Journal) amend(e *Entry, change func()) {
	j.index(e, false)
	change()
	j.index(e, true)
	j.save(e)
}

// consider starts e, or lines it up, if nothing is before it.
func (j *Journal) consider(e *Entry) {
	if !e.phase.waiting() || len(e.waitsFor) > 0 {
		return
	}
	if pause := time.Until(e.notBefore); pause > 0 {
		j.enter(e, paused)
		e.timer = time.AfterFunc(pause, func() {
			j.mu.Lock()
			defer j.mu.Unlock()
			j.consider(e)
		})
		return
	}
	if e.urgent && j.delivering() {
		j.start(e)
	} else if e.phase != ready {
		j.enter(e, ready)
	}
	j.dispatch()
}

func (j *Journal) delivering() bool { return j.link.Client != nil && j.ctx.Err() == nil }

func (j *Journal) dispatch() {
	for j.delivering() && len(j.inFlight)-j.sharing < maxRunning && j.ready.Len() > 0 {
		e, _ := j.ready.Front().Value.(*Entry)
		j.start(e)
	}
}

func (j *Journal) start(e *Entry) {
	j.enter(e, running)
	e.started = time.Now()
	j.tasks.Go(func() { j.deliver(e) })
}

// enter is the only way in which a queued entry changes phase.
func (q *queue) enter(e *Entry, next phase) {
	switch e.phase {
	case paused:
		e.timer.Stop()
	case ready:
		q.ready.Remove(e.readyAt)
	case running, checking:
		delete(q.inFlight, e)
	}
	switch e.phase = next; next {
	case ready:
		e.readyAt = q.ready.PushBack(e)
	case running, checking:
		q.inFlight[e] = struct{}{}
	}
}

// expedite lets e and the entries before it start without delay.
func (j *Journal) expedite(e *Entry) {
	if !e.phase.queued() || e.urgent {
		return
	}
	// A whole folder's backlog keeps to the usual number at a time.
	e.urgent = true
	for other := range e.waitsFor {
		if len(e.waitsFor) <= maxRunning {
			j.expedite(other)
		} else {
			j.hurry(other)
		}
	}
	j.hurry(e)
}

// hurry ends the pause in which e waits to be merged with a later change.
func (j *Journal) hurry(e *Entry) {
	if e.stalls == 0 {
		e.notBefore = time.Time{}
	}
	j.consider(e)
}

func (q *queue) announce() {
	close(q.changed)
	q.changed = make(chan struct{})
}
