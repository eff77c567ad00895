package davclient

import (
	"container/list"
	"sync"
	"time"
)

// priority orders the requests that wait for a connection.
type priority int

const (
	interactive priority = iota
	bulk
	speculative
	priorities
)

const (
	// bulkSize is the size from which a transfer may hold its connection for long.
	bulkSize = 256 << 10
	// regrowInterval is how often a lowered budget grows by one connection.
	regrowInterval = 2 * time.Second
)

// scheduler hands out the connection budget.
type scheduler struct {
	most int

	mu         sync.Mutex // guards the rest, and every ticket
	limit      int        // most, or less since the server pushed back
	changed    time.Time  // of limit
	running    int
	background int // the part of running that is not interactive
	queues     [priorities]list.List
	yield      bool // the next request should close its connection afterwards
}

// ticket is one request's place in the queue, and then its share of the budget.
type ticket struct {
	granted  chan struct{}
	priority priority
	queued   *list.Element // nil once granted
	company  int           // requests running when it was granted, itself included
	hangUp   bool          // close the connection after this request
}

func newScheduler(most int) *scheduler { return &scheduler{most: most, limit: most} }

// enqueue returns a ticket, which must be released whether or not it was granted.
func (s *scheduler) enqueue(p priority) *ticket {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &ticket{granted: make(chan struct{}), priority: p}
	t.queued = s.queues[p].PushBack(t)
	s.dispatch()
	return t
}

func (s *scheduler) promote(t *ticket, p priority) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.queued != nil {
		s.queues[t.priority].Remove(t.queued)
		t.priority, t.queued = p, s.queues[p].PushBack(t)
		s.dispatch()
	}
}

func (s *scheduler) release(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.queued != nil {
		s.queues[t.priority].Remove(t.queued)
		return
	}
	s.running--
	if t.priority != interactive {
		s.background--
	}
	s.dispatch()
}

// pushedBack lowers the budget after the server turned t away. One refusal at most halves it.
func (s *scheduler) pushedBack(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if crowd := max(t.company, s.running); crowd > 1 {
		s.setLimit(max(min(s.limit, crowd)-1, s.limit/2, min(2, s.most)))
	}
}

// keptWaiting lowers the budget a little after the server left t's new connection unserved. It
// reports whether t had enough company for a connection limit to be the likely reason.
func (s *scheduler) keptWaiting(t *ticket) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if max(t.company, s.running) <= 2 {
		return false
	}
	s.setLimit(max(s.limit-1, min(s.limit, (s.most+1)/2)))
	return true
}

// yieldConnection has the next request give its connection back to the server.
func (s *scheduler) yieldConnection() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.yield = true
}

// regrow lets a lowered budget recover while no request begins or ends.
func (s *scheduler) regrow() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dispatch()
}

func (s *scheduler) setLimit(limit int) { s.limit, s.changed = limit, time.Now() }

func (s *scheduler) dispatch() {
	if s.limit < s.most {
		if steps := int(time.Since(s.changed) / regrowInterval); steps > 0 {
			s.setLimit(min(s.most, s.limit+steps))
		}
	}
	backgroundLimit := max(1, s.limit-max(1, s.limit/8))
	for p := range priorities {
		queue := &s.queues[p]
		for queue.Len() > 0 && s.running < s.limit && (p == interactive || s.background < backgroundLimit) {
			if p == speculative && s.limit > 1 && s.running == s.limit-1 {
				return
			}
			t, _ := queue.Remove(queue.Front()).(*ticket)
			s.running++
			if p != interactive {
				s.background++
			}
			t.queued, t.company, t.hangUp, s.yield = nil, s.running, s.yield, false
			close(t.granted)
		}
	}
}
