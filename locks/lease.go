package locks

import (
	"context"
	"maps"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// While a program fills a folder that this mount has just made, one lock on that folder, a lease,
// stands for the locks on all its new files. Nobody else can make a name under it, so a new file
// needs no request until it is saved. Others cannot write there meanwhile, so a lease is short.

const (
	// leaseAfter is how many files in quick succession earn a lease.
	leaseAfter = 8
	// A pause of leaseIdle, or of that many round trips if they take longer, ends the succession and the lease.
	leaseIdle      = 500 * time.Millisecond
	leaseIdleTrips = 12
	longestIdle    = 3 * time.Second
	// newFor is how long after it was made a folder may be leased.
	newFor = time.Minute
)

// leases is the state of all of them. It is guarded by Table.mu.
type leases struct {
	trees map[string]*newTree
	// roundTrip is the time that the latest lock on a new file took.
	roundTrip time.Duration
}

func (l *leases) idle() time.Duration {
	return min(max(leaseIdle, leaseIdleTrips*l.roundTrip), longestIdle)
}

// newTree is a folder that this mount has made, with all that is below it.
type newTree struct {
	root       string
	made, used time.Time
	// files counts those that were made in quick succession, and locking the locks being asked for.
	files, locking int
	// starting is set while the lease is being taken, and hold while it lasts.
	starting chan struct{}
	hold     *Hold
	// names has, in lower case, all that may be in each folder that is known under the lease.
	names map[string]map[string]bool
}

// MadeFolder tells the table of a folder that has just been made. If many new files are then locked in
// it, the table may for a short while lock the folder in their place.
func (t *Table) MadeFolder(path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	const manyTrees = 64
	kept := newFor
	if len(t.leases.trees) > manyTrees {
		kept = leaseIdle
	}
	maps.DeleteFunc(t.leases.trees, func(_ string, tree *newTree) bool {
		return tree.hold == nil && tree.starting == nil && time.Since(tree.made) > kept
	})
	tree := t.treeOf(path)
	switch {
	case tree == nil && t.leases.trees == nil:
		t.leases.trees = map[string]*newTree{path: {root: path, made: time.Now()}}
	case tree == nil:
		t.leases.trees[path] = &newTree{root: path, made: time.Now()}
	case tree.hold != nil:
		tree.used = time.Now()
		tree.take(path)
		tree.names[path] = map[string]bool{}
	}
}

// noteWork keeps the lease that covers a change from ending as idle. It is called with mu.
func (t *Table) noteWork(path string) {
	if tree := t.treeOf(path); tree != nil {
		tree.used = time.Now()
	}
}

// treeOf is called with mu.
func (t *Table) treeOf(path string) *newTree {
	for folder := range davpath.Ancestors(path) {
		if tree := t.leases.trees[folder]; tree != nil {
			return tree
		}
	}
	return t.leases.trees[path]
}

// take notes a name as in use, and reports whether it was surely free. A server may treat names
// as one that differ in case or in anything but plain letters.
func (tree *newTree) take(path string) (free bool) {
	folder, name := davpath.Split(path)
	names, name := tree.names[folder], strings.ToLower(name)
	if names == nil {
		return false
	}
	free, names[name] = !names[name], true
	return free && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789._-") == "" && !strings.HasSuffix(name, ".")
}

// leaseStep is what a request for a lock has to do about leases.
type leaseStep struct {
	tree *newTree
	// At most one of these is set: wait for a lease that is starting, start one, or list a folder under it.
	wait        <-chan struct{}
	start, list bool
	// hold is the result, if the lease stands for the lock.
	hold *Hold
}

// acquireInTree is Acquire for a path that may be in a new folder.
func (t *Table) acquireInTree(ctx context.Context, req Request) (*Hold, error) {
	for {
		switch step := t.nextStep(req); {
		case step.hold != nil:
			return step.hold, nil
		case step.wait != nil:
			select {
			case <-step.wait:
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		case step.start:
			t.startLease(ctx, step.tree, req)
		case step.list:
			t.listUnderLease(ctx, step.tree, req.Path)
		default:
			return t.acquireBesideLeases(ctx, step.tree, req)
		}
	}
}

func (t *Table) nextStep(req Request) leaseStep {
	t.mu.Lock()
	defer t.mu.Unlock()
	tree := t.treeOf(req.Path)
	folder, _ := davpath.Split(req.Path)
	switch {
	case tree == nil:
		return leaseStep{}
	case tree.starting != nil:
		return leaseStep{wait: tree.starting}
	case !req.New || t.entries[req.Path] != nil && tree.hold == nil:
	case tree.hold != nil && tree.names[folder] == nil:
		return leaseStep{tree: tree, list: true}
	case tree.hold != nil:
		e := t.entryFor(davclient.Lock{Path: req.Path}, false)
		e.holds++
		e.leased, tree.used = &req, time.Now()
		return leaseStep{hold: &Hold{Reserved: tree.take(req.Path), table: t, entry: e}}
	case t.earnsLease(tree):
		tree.starting = make(chan struct{})
		return leaseStep{tree: tree, start: true}
	}
	tree.locking++
	return leaseStep{tree: tree}
}

// earnsLease counts a new file. It is called with mu.
func (t *Table) earnsLease(tree *newTree) bool {
	if time.Since(tree.used) > t.leases.idle() {
		tree.files = 0
	}
	tree.files, tree.used = tree.files+1, time.Now()
	// Where a lock makes a file, others expect to see that from its open on.
	if tree.files <= leaseAfter || tree.locking > 0 || time.Since(tree.made) > newFor || !t.client.Capabilities().LocksNewNames {
		return false
	}
	for path, e := range t.entries {
		if e.holds > 0 && (davpath.Within(path, tree.root) || davpath.Within(tree.root, path)) {
			return false
		}
	}
	return true
}

// acquireBesideLeases asks for a lock of its own. Only a new file may do without, so any other ends
// the leases that are in its way. tree may be nil.
func (t *Table) acquireBesideLeases(ctx context.Context, tree *newTree, req Request) (*Hold, error) {
	if !req.New {
		for _, lease := range t.endLeases(func(root string) bool { return davpath.Within(req.Path, root) || davpath.Within(root, req.Path) }) {
			lease.Finish(ctx)
		}
	}
	began := time.Now()
	hold, err := t.acquire(ctx, req)
	if tree != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		if tree.locking--; req.New {
			t.leases.roundTrip = time.Since(began)
		}
	}
	return hold, err
}

// startLease takes the lock on a tree, for the new file that req is about. A tree gets no second
// try after a failure.
func (t *Table) startLease(ctx context.Context, tree *newTree, req Request) {
	// The client gives a folder's lock only where that has been seen to keep others out.
	hold, _ := t.acquire(ctx, Request{Path: tree.root, Dir: true, Required: true, For: req.For})
	t.mu.Lock()
	defer t.mu.Unlock()
	close(tree.starting)
	tree.starting, tree.files, tree.used = nil, 0, time.Now()
	if hold == nil || t.leases.trees[tree.root] != tree {
		t.forget(tree)
		t.background(hold.Release)
		return
	}
	tree.hold, tree.names = hold, map[string]map[string]bool{}
	t.endWhenIdle(tree, hold)
}

// listUnderLease finds out what others have put beside path before the lease began.
func (t *Table) listUnderLease(ctx context.Context, tree *newTree, path string) {
	t.mu.Lock()
	lease := tree.hold
	t.mu.Unlock()
	folder, _ := davpath.Split(path)
	_, members, err := t.client.List(ctx, folder)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err != nil:
		t.forget(tree)
	case lease != nil && tree.hold == lease && tree.names[folder] == nil:
		tree.names[folder] = map[string]bool{}
		for _, member := range members {
			tree.take(davpath.Join(folder, member.Name))
		}
	}
}
