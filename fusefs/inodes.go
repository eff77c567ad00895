package fusefs

import (
	"container/list"
	"sync"

	"github.com/hanwen/go-fuse/v2/fs"
)

// maxInodes is how many names the kernel may hold. It feels no need to let go of what costs us more
// than it. find reads up to 100,000 names of a folder before it looks at any.
const maxInodes = 105_000

// inodes is what the kernel holds, so that it can be asked to give up the oldest. Linux does that from 6.18.
//
// Unlike the dropping of a name, pruning skips whatever is in use and so waits for no call to us.
type inodes struct {
	mu      sync.Mutex
	limit   int
	held    list.List // of *node, the one looked up last at the back
	pruning bool
	// added counts the lookups since pruning last began, so that names in use are not offered without a break.
	added int
	// streak counts the latest names, which are all in one folder. ls -l has yet to come back to them.
	streak   int
	streakIn uint64
}

// note records that the kernel is being given n, a member of that folder.
func (s *inodes) note(n *node, folder uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.heldAt != nil {
		s.held.MoveToBack(n.heldAt)
		return
	}
	n.heldAt = s.held.PushBack(n)
	if folder != s.streakIn {
		s.streak, s.streakIn = 0, folder
	}
	s.added++
	s.streak++
	batch := s.limit / 25
	if excess := s.held.Len() - max(s.limit, s.streak+batch); excess > 0 && s.added >= batch && !s.pruning {
		s.pruning, s.added = true, 0
		go s.prune(&n.Inode, s.oldest(excess+batch))
	}
}

// oldest moves the nodes that it returns to the back, since those that are in use will stay.
func (s *inodes) oldest(count int) (found []*fs.Inode) {
	for range min(count, s.held.Len()) {
		n, _ := s.held.Front().Value.(*node)
		s.held.MoveToBack(n.heldAt)
		found = append(found, &n.Inode)
	}
	return found
}

func (s *inodes) prune(via *fs.Inode, unwanted []*fs.Inode) {
	errno := via.NotifyPrune(unwanted)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pruning = errno != 0 // a kernel that refuses is not asked again
}

// OnForget implements fs.NodeOnForgetter.
func (n *node) OnForget() {
	s := &n.inodes
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.heldAt != nil {
		s.held.Remove(n.heldAt)
		n.heldAt = nil
	}
}
