package transport

import (
	"testing"
	"testing/synctest"
	"time"
)

func isGranted(t *ticket) bool { return t.queued == nil }

func TestWaitedForRequestsGoFirst(t *testing.T) {
	s := newScheduler(1)
	running := s.enqueue(interactive, nil, load{})
	guess, transfer, lookup := s.enqueue(interactive, make(chan struct{}), load{}), s.enqueue(Bulk, nil, load{}), s.enqueue(interactive, nil, load{})
	for i, next := range []*ticket{lookup, transfer, guess} {
		if s.release(running); !isGranted(next) || len(s.running) != 1 {
			t.Fatalf("turn %d went to another request", i)
		}
		running = next
	}
}

func TestBudgetFallsAtOnceAndRecoversSlowly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(16)
		var tickets []*ticket
		for range 16 {
			tickets = append(tickets, s.enqueue(interactive, nil, load{}))
		}
		for _, refused := range tickets[10:] {
			s.pushedBack(refused)
			s.release(refused)
		}
		eleventh, twelfth := s.enqueue(interactive, nil, load{}), s.enqueue(interactive, nil, load{})
		if s.limit != 10 || isGranted(eleventh) {
			t.Fatalf("after six refusals the limit is %d", s.limit)
		}
		time.Sleep(regrowInterval)
		if s.regrow(); !isGranted(eleventh) || isGranted(twelfth) {
			t.Fatalf("after one interval the limit is %d", s.limit)
		}
		time.Sleep(time.Hour)
		if s.regrow(); s.limit != 16 {
			t.Fatalf("in the end the limit is %d", s.limit)
		}
	})
}

func TestNoCallQueuesBehindAGuess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler(4)
		wanted := make(chan struct{})
		first, second, third := s.enqueue(Bulk, make(chan struct{}), load{}), s.enqueue(Bulk, make(chan struct{}), load{}), s.enqueue(Bulk, wanted, load{})
		if fourth := s.enqueue(Bulk, make(chan struct{}), load{}); !isGranted(third) || isGranted(fourth) {
			t.Fatal("guesses are to have all connections but one")
		}
		if !isGranted(s.enqueue(Bulk, nil, load{})) {
			t.Fatal("a transfer waits for guesses, though a connection is free")
		}
		close(wanted)
		lookup := s.enqueue(interactive, nil, load{})
		time.Sleep(2 * evictAfter)
		if first.evicted.Err() != nil || second.evicted.Err() == nil || third.evicted.Err() != nil {
			t.Fatal("the latest that is still a guess is to give way, and no other")
		}
		if s.release(second); !isGranted(lookup) {
			t.Fatal("its connection went to another guess")
		}
	})
}
