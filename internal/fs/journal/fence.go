package journal

import (
	"slices"
	"sync"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Fence keeps a removal or rename of path, or of a folder above it, from starting until release is
// called. It is for a LOCK, which would make an empty file if it came just after.
func (j *Journal) Fence(path string) (release func()) {
	j.locked(func() { j.fences = append(j.fences, path) })
	return sync.OnceFunc(func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		i := slices.Index(j.fences, path)
		j.fences = slices.Delete(j.fences, i, i+1)
		j.announce()
	})
}

// fenced is called with mu.
func (j *Journal) fenced(e *Entry) bool {
	taken := e.from
	if e.op == Remove {
		taken = e.path
	}
	freesAName := e.op == Remove || e.op == Move
	return freesAName && slices.ContainsFunc(j.fences, func(path string) bool { return davpath.Within(path, taken) })
}
