// Package checkout holds the locks that the user has asked for with `davfs lock`, and lists and breaks others'.
package checkout

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/locks"
)

// Names is what check-outs need of the mount's names.
type Names interface {
	Walk(ctx context.Context, path string) (*vfs.Node, error)
	WithPath(n *vfs.Node, use func(path string))
	AtServer(context.Context, *vfs.Node, vfs.Request) error
	LockOnServer(ctx context.Context, n *vfs.Node, shared bool) (*locks.Hold, error)
	LockIfThere(ctx context.Context, n *vfs.Node, shared bool) (*locks.Hold, error)
}

// Queue is what they need of the journal.
type Queue interface {
	SyncTree(ctx context.Context, path string) error
	NamePending(path string) bool
}

// Set is a mount's check-outs.
type Set struct {
	Names  Names
	Queue  Queue
	Client *davclient.Client
	Calls  *call.Runner
	Table  *locks.Table
	// Off means that the mount takes no locks.
	Off    bool
	Logger *slog.Logger

	mu  sync.Mutex
	all []*checkout
}

// checkout is a lock on a folder, which follows it, or on whatever file has a name: editors save by replacing the file.
type checkout struct {
	path           string
	folder, shared bool
	hold           *locks.Hold
	member         uint32
}

// Follow subscribes to what the check-outs must know.
func (s *Set) Follow(events *vfs.Events) {
	events.Moved.Subscribe(s.moved)
	events.Ended.Subscribe(s.ended)
}

// Add locks a file or a whole folder until Remove. This mount's programs can still write there.
func (s *Set) Add(ctx context.Context, path string, shared bool) error {
	if s.Calls.ReadOnly.Load() {
		return syscall.EROFS
	}
	if s.Off {
		return errors.New("locks are turned off for this mount (use_locks=0)")
	}
	n, err := s.Names.Walk(ctx, path)
	if err != nil {
		return err
	}
	if shared && !s.Client.Capabilities().SharedLocks {
		return fmt.Errorf("this server has no shared locks: %w", davclient.ErrUnsupported)
	}
	hold, err := s.Names.LockOnServer(ctx, n, shared)
	if err != nil {
		return err
	}
	if hold == nil {
		return fmt.Errorf("this server has no working locks: %w", davclient.ErrUnsupported)
	}
	s.Names.WithPath(n, func(path string) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.all = append(s.all, &checkout{path, n.IsDir(), shared, hold, call.MemberOf(ctx)})
	})
	return nil
}

// Remove ends a check-out, once what was changed under it is delivered. With force, it breaks
// other clients' locks on the path too, where the server permits. A member can end only her own.
func (s *Set) Remove(ctx context.Context, path string, force bool) error {
	err := s.Queue.SyncTree(ctx, path)
	hold, checkedOut := s.take(path, call.MemberOf(ctx))
	if call.MemberOf(ctx) != 0 && !checkedOut {
		return fmt.Errorf("you have not checked it out: %w", syscall.EACCES)
	}
	if checkedOut {
		hold.Finish(ctx)
		if !force || err != nil {
			return err
		}
	}
	found, err := s.Client.Locks(ctx, path)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(found, s.Table.Owns)
	switch {
	case len(others) == 0 && !checkedOut:
		return errors.New("it is not checked out")
	case !force:
		return fmt.Errorf("%w by %q; --force breaks the lock", davclient.ErrLocked, others[0].Owner)
	}
	return s.breakLocks(ctx, path, others)
}

func (s *Set) take(path string, member uint32) (hold *locks.Hold, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, c := range s.all {
		if c.path == path && (member == 0 || c.member == member) {
			s.all = slices.Delete(s.all, i, i+1)
			return c.hold, true
		}
	}
	return nil, false
}

func (s *Set) moved(m vfs.Move) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.all {
		if m.Folder && davpath.Within(c.path, m.From) && (c.folder || c.path != m.From) {
			c.path = davpath.Moved(c.path, m.From, m.To)
		}
	}
}

// ended releases the locks that have left their names, and locks a file that has just come to have a
// checked-out name, before the file's own lock may go.
func (s *Set) ended(e vfs.Ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.all {
		path, held := c.hold.Path()
		if inPlace := held && (path == c.path || s.Queue.NamePending(path)); c.folder || e.Node.IsDir() || inPlace {
			continue
		}
		c.hold.Release()
		if c.hold = nil; !e.Stored() || e.Path() != c.path {
			continue
		}
		own, path := e.ShareLock(), c.path
		s.Calls.Background(func() {
			defer own.Release()
			hold, err := s.Names.LockIfThere(call.ByMember(s.Calls.Context(), c.member), e.Node, c.shared)
			if err != nil && !s.Calls.Cancelled() {
				s.Logger.Warn("cannot keep a replaced file checked out", "path", path, "err", err)
			}
			s.renew(c, hold)
		})
	}
}

// renew gives a check-out its new lock, unless it has ended meanwhile.
func (s *Set) renew(c *checkout, hold *locks.Hold) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Contains(s.all, c) {
		c.hold, hold = hold, c.hold
	}
	hold.Release()
}
