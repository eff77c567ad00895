package vfs

import (
	"slices"

	"github.com/davfs/davfs/locks"
)

// checkouts are the locks that the user has asked for. They follow names, so FS.mu guards them.
type checkouts struct{ all []*checkout }

// checkout is a lock on a folder or, if name is set, on whatever file has that name in it:
// editors save by replacing the file.
type checkout struct {
	dirName
	shared bool
	hold   *locks.Hold
}

func (s *checkouts) add(n *Node, shared bool, hold *locks.Hold) {
	at := dirName{dir: n}
	if n.folder == nil {
		at = n.dirName()
	}
	s.all = append(s.all, &checkout{at, shared, hold})
}

func (s *checkouts) remove(path string) (hold *locks.Hold, found bool) {
	for i, c := range s.all {
		if c.path() == path {
			s.all = slices.Delete(s.all, i, i+1)
			return c.hold, true
		}
	}
	return nil, false
}

// follow is told that a change to n has ended. It releases the locks that have left their names,
// and returns the check-outs whose name n now has, to be renewed.
func (s *checkouts) follow(n *Node, namePending func(path string) bool) (unlocked []*checkout) {
	for _, c := range s.all {
		path, held := c.hold.Path()
		inPlace := held && (path == c.path() || namePending(path))
		if c.name == "" || n.folder != nil || inPlace {
			continue
		}
		c.hold.Release()
		c.hold = nil
		if n.isCurrent() && n.onServer && n.dirName() == c.dirName {
			unlocked = append(unlocked, c)
		}
	}
	return unlocked
}

// renew gives a check-out its new lock, unless it has ended meanwhile.
func (s *checkouts) renew(c *checkout, hold *locks.Hold) {
	if slices.Contains(s.all, c) {
		c.hold, hold = hold, c.hold
	}
	hold.Release()
}
