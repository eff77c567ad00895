package journal

import (
	"container/list"
	"time"

	"github.com/davfs/davfs/internal/base/report"
)

// maxRunning bounds the deliveries that nobody waits for. The client's connections are the real limit.
const maxRunning = 32

// queue decides when entries run. All in this file is called with mu.
type queue struct {
	order
	lastSeq  uint64
	inFlight map[*Entry]struct{} // running or checking
	ready    list.List           // of *Entry
	// pausing are the latest saves, which may still be in their mergePause.
	pausing []*Entry
	// looks are those that saves can still join, by folder.
	looks map[string]*sharedLook
	// sharing counts the running entries that wait for another's look, and so need no connection.
	sharing int
	// fences are the paths that must keep their names for now.
	fences  []string
	backlog report.Backlog
	// madeOffline counts the queued entries that were made while the server was away.
	madeOffline int
	// limitTold is the limit that the log has last named.
	limitTold string
	// changed is closed, and replaced, when an entry ends or finds the server away.
	changed    chan struct{}
	stallCount int
	stallCause error
}

// add gives e the next sequence number, and counts it among the journal's entries.
func (j *Journal) add(e *Entry, p phase) {
	j.lastSeq++
	e.seq, e.phase, j.entries[e.id] = j.lastSeq, p, e
	if e.blob != nil && e.durable && !e.blob.Flushed() {
		j.unflushed[e] = struct{}{}
	}
}

func (j *Journal) enqueue(e *Entry) {
	if e.blob != nil {
		e.bytes = e.blob.Size() - e.blob.Missing(e.blob.Whole()).Len()
	}
	j.add(e, blocked)
	j.reindex(e, e.indexKeys()...)
	if j.backlog.Changes++; e.offline {
		j.madeOffline++
	}
	j.backlog.Bytes += e.bytes
	j.schedule(e)
}

// forget ends an entry in any phase, and returns those that waited for it.
func (j *Journal) forget(e *Entry) (waiters []*Entry) {
	total := &j.backlog
	if e.phase == kept {
		total = &j.keptTotal
	}
	if e.phase != drafting {
		total.Changes--
		total.Bytes -= e.bytes
	}
	if e.offline && e.phase.queued() {
		j.madeOffline--
	}
	j.reindex(e)
	j.enter(e, ended)
	delete(j.unflushed, e)
	delete(j.entries, e.id)
	waiters, e.waiters, e.behind = e.waiters, nil, nil
	return waiters
}

// schedule starts a waiting entry, or has it wait for the next thing in its way.
func (j *Journal) schedule(e *Entry) {
	if !e.phase.waiting() {
		return
	}
	e.behind = j.blocker(e)
	switch pause := time.Until(e.notBefore); {
	case e.behind != nil:
		j.enter(e, blocked)
		e.behind.waiters = append(e.behind.waiters, e)
		if e.urgent {
			j.expedite(e.behind)
		}
	case pause > 0:
		j.enter(e, paused)
		e.timer = time.AfterFunc(pause, func() { j.locked(func() { j.reschedule(e) }) })
	case e.urgent && j.delivering():
		j.start(e)
	case e.phase != ready:
		j.enter(e, ready)
		j.dispatch()
	}
}

// reschedule is schedule for an entry that may be among another's waiters already.
func (j *Journal) reschedule(e *Entry) {
	if e.phase != blocked {
		j.schedule(e)
	}
}

func (j *Journal) delivering() bool { return j.link.Client != nil && j.ctx.Err() == nil }

func (j *Journal) dispatch() {
	for j.delivering() && len(j.inFlight)-j.sharing < maxRunning && j.ready.Len() > 0 && j.outage.lets() {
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
	e.phase = next
	switch next {
	case ready:
		e.readyAt = q.ready.PushBack(e)
	case running, checking:
		q.inFlight[e] = struct{}{}
	}
}

// expedite lets e, and whatever it comes to wait for, start without delay.
func (j *Journal) expedite(e *Entry) {
	for e != nil && e.phase.queued() && !e.urgent {
		j.steps++
		e.urgent = true
		j.hurry(e)
		if e.dir && e.behind != nil {
			j.endPauses() // or the saves inside would go one by one
		}
		e = e.behind
	}
}

// hurry ends the pause in which e waits to be merged with a later change.
func (j *Journal) hurry(e *Entry) {
	if e.stalledAt == 0 {
		e.notBefore = time.Time{}
	}
	j.reschedule(e)
}

func (j *Journal) endPauses() {
	for _, e := range j.pausing {
		j.hurry(e)
	}
	j.pausing = nil
}

func (q *queue) announce() {
	close(q.changed)
	q.changed = make(chan struct{})
}
