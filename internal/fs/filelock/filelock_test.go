package filelock

import "testing"

func TestASharedLockInsideAnExclusiveOneSplitsIt(t *testing.T) {
	var s Set[int]
	s.Add(Lock{Owner: 1, End: 29, Exclusive: true}, 0)
	middle := Lock{Owner: 1, Start: 10, End: 19}
	if s.Conflict(middle) != nil || !s.Weakens(middle) {
		t.Fatal("the owner's shared lock must weaken its exclusive one, and not conflict with it")
	}
	s.Add(middle, 0)
	for l, want := range map[Lock]bool{
		{Owner: 2, Start: 10, End: 19}:                    false,
		{Owner: 2, Start: 9, End: 19}:                     true,
		{Owner: 2, Start: 10, End: 20}:                    true,
		{Owner: 2, Start: 10, End: 19, Exclusive: true}:   true,
		{Owner: 2, Start: 30, End: 39, Exclusive: true}:   false,
		{Owner: 2, End: 29, Exclusive: true, Flock: true}: false,
	} {
		if got := s.Conflict(l) != nil; got != want {
			t.Errorf("%+v conflicts: %v, want %v", l, got, want)
		}
	}
}
