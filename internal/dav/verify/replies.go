package verify

import (
	"slices"
	"sync"
)

// recentReplies holds the tags in the replies to the latest saves. One that comes again may be from
// a repeated reply, and does not show that the new content has arrived.
type recentReplies struct {
	mu     sync.Mutex
	latest [256]reply
	next   int
}

type reply struct{ path, tag string }

// repeats notes a reply, and reports whether an earlier save of that file had its tag.
func (r *recentReplies) repeats(path, tag string) bool {
	if tag == "" {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(r.latest[:], reply{path, tag}) {
		return true
	}
	r.latest[r.next], r.next = reply{path, tag}, (r.next+1)%len(r.latest)
	return false
}
