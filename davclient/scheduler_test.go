package davclient

import (
	"testing"
	"testing/synctest"
	"time"
)

func isGranted(t *ticket) bool { return t.queued == nil }

func TestWaitedForRequestsGoFirst(t *testing.T) {
	s := newScheduler(1)
	running := s.enqueue(interactive)
	guess, transfer, lookup := s.enqueue(speculative), s.enqueue(bulk), s.enqueue(interactive)
	for i, next := range []*ticket{lookup, transfer, guess} {
		if s.release(running); !isGranted(next) || s.running != 1 {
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
			tickets = append(tickets, s.enqueue(interactive))
		}
		for _, refused := range tickets[10:] {
			s.pushedBack(refused)
			s.release(refused)
		}
		eleventh, twelfth := s.enqueue(interactive), s.enqueue(interactive)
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
