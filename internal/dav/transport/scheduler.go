package transport

import (
	"container/list"
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// Priority orders the requests that wait for a connection.
type Priority int

// The priorities, from the highest. Bulk is for transfers that may take long.
const (
	interactive Priority = iota
	Bulk
	speculative
	priorities
)

const (
	// BulkSize is the size from which a transfer may hold its connection for long.
	BulkSize = 256 << 10
	// regrowInterval is how often a lowered budget grows by one connection.
	regrowInterval = 2 * time.Second
	// evictAfter is how long a request that someone waits for gives the guesses to free a
	// connection by themselves, when others like it have taken those that were kept free. Ending a
	// guess costs its connection, and so a new handshake.
	evictAfter = 500 * time.Millisecond
)

var errEvicted = errors.New("the guess gave way to a call that someone waits for")

// scheduler hands out the connection budget.
type scheduler struct {
	most int

	mu      sync.Mutex // guards the rest, and every ticket
	limit   int        // most, or less since the server pushed back
	changed time.Time  // of limit
	running []*ticket  // in the order in which they were granted
	queues  [priorities]list.List
	line    line
	yield   bool // the next request should close its connection afterwards
}

// ticket is one request's place in the queue, and then its share of the budget.
type ticket struct {
	granted chan struct{}
	// evicted ends when a running guess must give way.
	evicted context.Context //nolint:containedctx // it is a signal, and belongs to no call
	evict   context.CancelFunc
	// own is the request's priority once somebody waits for it, which is when promoted is closed or nil.
	own      Priority
	promoted <-chan struct{}
	queue    Priority
	queued   *list.Element // nil once granted
	company  int           // requests running when it was granted, itself included
	hangUp   bool          // close the connection after this request
	// download is set if the reply is to bring content.
	download *download
	limit    *rateLimit
}

// load is the content that a request moves.
type load struct {
	// download is how many bytes the reply is to bring.
	download int64
	// limit is the user's limit that applies to it, if any.
	limit *rateLimit
}

func newScheduler(most int) *scheduler { return &scheduler{most: most, limit: most} }

func (t *ticket) priority() Priority {
	select {
	case <-t.promoted:
	default:
		if t.promoted != nil {
			return speculative
		}
	}
	return t.own
}

// enqueue returns a ticket, which must be released whether or not it was granted. It is a guess
// until promoted is closed, unless that is nil.
func (s *scheduler) enqueue(p Priority, promoted <-chan struct{}, carries load) *ticket {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &ticket{granted: make(chan struct{}), own: p, promoted: promoted}
	if carries.download > 0 {
		t.download = &download{length: carries.download}
	}
	// However small, a limited transfer may take long.
	if t.limit = carries.limit; t.limit != nil {
		t.own = Bulk
	}
	t.evicted, t.evict = context.WithCancel(context.Background())
	s.push(t)
	return t
}

func (s *scheduler) push(t *ticket) {
	t.queue = t.priority()
	t.queued = s.queues[t.queue].PushBack(t)
	s.dispatch()
	if t.queued != nil && t.queue != speculative && s.count(isGuess) > 0 {
		time.AfterFunc(evictAfter, func() { s.makeWay(t) })
	}
}

// promote moves a guess that somebody has come to wait for to its own queue.
func (s *scheduler) promote(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.queued != nil {
		s.queues[t.queue].Remove(t.queued)
		s.push(t)
	}
}

// makeWay ends the latest guess, if guesses are what keeps t waiting.
func (s *scheduler) makeWay(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.queued == nil || t.queue == Bulk && s.count(isTransfer) >= s.backgroundLimit() {
		return
	}
	for _, other := range slices.Backward(s.running) {
		if isGuess(other) && other.evicted.Err() == nil {
			other.evict()
			return
		}
	}
}

func (s *scheduler) release(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.queued != nil {
		s.queues[t.queue].Remove(t.queued)
		t.queued = nil
		return
	}
	s.running = slices.DeleteFunc(s.running, func(other *ticket) bool { return other == t })
	if t.download != nil {
		s.line.ended(t.download)
		t.download = nil
	}
	s.dispatch()
}

// answered is told that the reply to t has begun.
func (s *scheduler) answered(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.download != nil {
		s.line.answered(t.download)
	}
}

// received is told of each part of that reply.
func (s *scheduler) received(t *ticket, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.download != nil {
		s.line.received(t.download, int64(n))
		s.dispatch()
	}
}

// pushedBack lowers the budget after the server turned t away. One refusal at most halves it.
func (s *scheduler) pushedBack(t *ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if crowd := max(t.company, len(s.running)); crowd > 1 {
		s.setLimit(max(min(s.limit, crowd)-1, s.limit/2, min(2, s.most)))
	}
}

// keptWaiting lowers the budget a little after the server left t's new connection unserved. It
// reports whether t had enough company for a connection limit to be the likely reason.
func (s *scheduler) keptWaiting(t *ticket) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if max(t.company, len(s.running)) <= 2 {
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
	for p := range priorities {
		for next := s.queues[p].Front(); next != nil && s.hasRoom(p); {
			t, _ := next.Value.(*ticket)
			next = next.Next()
			if s.holdsBack(t) {
				continue
			}
			if t.download != nil {
				s.line.sent(t.download)
			}
			s.queues[p].Remove(t.queued)
			s.running = append(s.running, t)
			t.queued, t.company, t.hangUp, s.yield = nil, len(s.running), s.yield, false
			close(t.granted)
		}
	}
}

// holdsBack reports whether t has to wait although a connection is free.
func (s *scheduler) holdsBack(t *ticket) bool {
	// What is limited one way must leave connections for the other.
	if t.limit != nil && s.count(func(other *ticket) bool { return other.limit == t.limit }) >= max(1, s.backgroundLimit()/2) {
		return true
	}
	return t.queue == speculative && t.download != nil && t.download.length >= smallDownload && !s.line.hasRoom()
}

// hasRoom keeps connections free for short calls. Transfers do not give way to guesses, and a
// guess never takes the last one.
func (s *scheduler) hasRoom(p Priority) bool {
	switch p {
	case Bulk:
		return len(s.running) < s.limit && s.count(isTransfer) < s.backgroundLimit()
	case speculative:
		return len(s.running) < max(1, s.limit-1) && s.count(isLong) < s.backgroundLimit()
	default:
		return len(s.running) < s.limit
	}
}

func (s *scheduler) backgroundLimit() int { return max(1, s.limit-max(1, s.limit/8)) }

func isGuess(t *ticket) bool { return t.priority() == speculative }

func isTransfer(t *ticket) bool { return t.priority() == Bulk }

// isLong is true of transfers, and of the guesses that may become ones.
func isLong(t *ticket) bool { return t.own == Bulk }

// count returns the number of running requests of a kind.
func (s *scheduler) count(is func(*ticket) bool) (n int) {
	for _, t := range s.running {
		if is(t) {
			n++
		}
	}
	return n
}
