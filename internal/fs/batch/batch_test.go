package batch

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

func begin(t *testing.T, s *Set, root int) *Batch {
	t.Helper()
	b, err := s.Begin(uint32(root))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestEveryThreadOfADescendantIsInTheBatch(t *testing.T) {
	var s Set
	outer := begin(t, &s, os.Getppid())
	begin(t, &s, os.Getpid()) // a root is not in its own batch
	threads, _ := filepath.Glob("/proc/self/task/*")
	if len(threads) < 2 {
		t.Fatalf("threads: %q", threads)
	}
	for _, path := range threads {
		thread, _ := strconv.Atoi(filepath.Base(path))
		if got := s.Of(uint32(thread)); got != outer {
			t.Errorf("thread %d is in %v, want %v", thread, got, outer)
		}
	}
	s.End(outer)
	if got := s.Of(uint32(os.Getpid())); got != nil || outer.Running() {
		t.Errorf("after the end, the process is in %v", got)
	}
}

// The kernel gives the id 0 to a process outside our PID namespace.
func TestHiddenProcessCannotBeginABatch(t *testing.T) {
	var s Set
	if _, err := s.Begin(0); !errors.Is(err, ErrHidden) || s.Any() {
		t.Fatalf("got %v, want %v", err, ErrHidden)
	}
}
