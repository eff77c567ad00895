package locks

import (
	"errors"
	"maps"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// forget ends a tree's lease, and its chance of another. It is called with mu.
func (t *Table) forget(tree *newTree) {
	if t.leases.trees[tree.root] == tree {
		delete(t.leases.trees, tree.root)
	}
	t.background(tree.end().Release)
}

// end returns the lease, if there is one, for the caller to release. It is called with mu.
func (tree *newTree) end() *Hold {
	hold := tree.hold
	tree.hold, tree.names, tree.files = nil, nil, 0
	return hold
}

// endWhenIdle is called with mu.
func (t *Table) endWhenIdle(tree *newTree, lease *Hold) {
	left := min(t.leases.idle()-time.Since(tree.used), newFor-time.Since(tree.made))
	switch {
	case tree.hold != lease:
	case left <= 0:
		t.background(tree.end().Release)
	default:
		time.AfterFunc(left, func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			t.endWhenIdle(tree, lease)
		})
	}
}

// endLeases returns the leases on the folders that match, for the caller to release.
func (t *Table) endLeases(match func(root string) bool) (ended []*Hold) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for root, tree := range t.leases.trees {
		if tree.hold != nil && match(root) {
			ended = append(ended, tree.end())
		}
	}
	return ended
}

// beforeChangeOfName forgets what a rename or removal of those paths will make untrue.
func (t *Table) beforeChangeOfName(paths []string) {
	var ended []*Hold
	t.mu.Lock()
	for _, path := range paths {
		for root, tree := range t.leases.trees {
			if davpath.Within(root, path) {
				delete(t.leases.trees, root)
				ended = append(ended, tree.end())
			} else if davpath.Within(path, root) {
				maps.DeleteFunc(tree.names, func(folder string, _ map[string]bool) bool { return davpath.Within(folder, path) })
				tree.take(path)
			}
		}
	}
	t.mu.Unlock()
	for _, lease := range ended {
		lease.Release()
	}
}

// lockLeasedFiles gives the files that are still open locks of their own, once their lease is gone.
func (t *Table) lockLeasedFiles() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if e.leased != nil && e.holds > 0 {
			t.background(func() { t.lockLeasedFile(e) })
		}
	}
}

func (t *Table) lockLeasedFile(e *entry) {
	if e.take(t.ctx) != nil {
		return
	}
	defer e.yield()
	lock, needed := t.view(e)
	if !needed || len(t.Covering(lock.Path)) > 0 {
		return
	}
	req := *t.leasedFor(e)
	_, _, err := t.lock(t.ctx, e, req)
	if req.New = false; errors.Is(err, davclient.ErrExists) { // it has been saved
		_, _, err = t.lock(t.ctx, e, req)
	}
	if err != nil && t.ctx.Err() == nil {
		t.opts.Logger.Warn("cannot lock a new file that is still open; relying on preconditions", "path", lock.Path, "err", err)
	}
}

func (t *Table) leasedFor(e *entry) *Request {
	t.mu.Lock()
	defer t.mu.Unlock()
	return e.leased
}
