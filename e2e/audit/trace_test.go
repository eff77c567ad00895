package audit

import (
	"fmt"
	"strings"
	"sync"
)

const indent = "    "

// trace is what happened, in order. Calls start at the margin, and the rest is indented.
type trace struct {
	mu      sync.Mutex
	lines   []string
	stopped bool
}

func (t *trace) add(line string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.stopped {
		t.lines = append(t.lines, line)
	}
}

func (t *trace) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = true
}

// last returns the last n lines, with repeats folded, after the few calls that came before them.
func (t *trace) last(n int) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var folded []string
	repeats := 1
	for i, line := range t.lines {
		if i+1 < len(t.lines) && t.lines[i+1] == line {
			repeats++
			continue
		}
		if repeats > 1 {
			line += fmt.Sprintf(" (%d times)", repeats)
		}
		folded, repeats = append(folded, line), 1
	}
	cut := max(0, len(folded)-n)
	var calls []string
	for _, line := range folded[:cut] {
		if !strings.HasPrefix(line, indent) {
			calls = append(calls, line+" ...")
		}
	}
	return strings.Join(append(calls[max(0, len(calls)-5):], folded[cut:]...), "\n")
}
