package davserver

import (
	"cmp"
	"net/http"
	"slices"
	"time"
)

// Lock is a write lock that the server has granted.
type Lock struct {
	Path     string
	Token    string
	Owner    string // the text inside the client's DAV:owner
	Shared   bool
	Infinite bool      // it also covers everything below Path
	Expires  time.Time // zero if it never does

	ownerIsHref bool
}

func (l *Lock) live() bool { return l.Expires.IsZero() || time.Now().Before(l.Expires) }

// Locks returns the locks in force, ordered by path.
func (s *Server) Locks() []Lock {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var locks []Lock
	for _, lock := range s.locks.below("") {
		locks = append(locks, *lock)
	}
	slices.SortFunc(locks, func(a, b Lock) int { return cmp.Compare(a.Path, b.Path) })
	return locks
}

// ExpireLocks ends the locks on path and below it, as if they had timed out,
// and returns how many there were.
func (s *Server) ExpireLocks(path string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	expired := s.locks.below(path)
	s.locks.remove(func(lock *Lock) bool { return within(lock.Path, path) })
	return len(expired)
}

// lockTable holds locks by their path. Queries pass over expired ones, and
// remove sweeps them out.
type lockTable map[string][]*Lock

// covering returns the locks on path and those it inherits.
func (t lockTable) covering(path string) []*Lock {
	var locks []*Lock
	for at := path; ; at = parent(at) {
		for _, lock := range t[at] {
			if lock.live() && (at == path || lock.Infinite) {
				locks = append(locks, lock)
			}
		}
		if at == "" {
			return locks
		}
	}
}

// below returns the locks that were taken on path or on anything in it.
func (t lockTable) below(path string) []*Lock {
	var locks []*Lock
	for at, held := range t {
		for _, lock := range held {
			if lock.live() && within(at, path) {
				locks = append(locks, lock)
			}
		}
	}
	return locks
}

func (t lockTable) withToken(path, token string) *Lock {
	for _, lock := range t.covering(path) {
		if lock.Token == token {
			return lock
		}
	}
	return nil
}

func (t lockTable) remove(ended func(*Lock) bool) {
	for at, held := range t {
		t[at] = slices.DeleteFunc(held, func(lock *Lock) bool { return !lock.live() || ended(lock) })
		if len(t[at]) == 0 {
			delete(t, at)
		}
	}
}

// mayWrite refuses a change to a locked resource unless the request has the
// token. Of several shared locks, any one will do.
func (s *Server) mayWrite(req *request, path string) error {
	locks := s.locks.covering(path)
	if len(locks) == 0 || slices.ContainsFunc(locks, func(lock *Lock) bool { return req.conditions.submits(lock.Token) }) {
		return nil
	}
	return &refusal{http.StatusLocked, "<D:lock-token-submitted>" + s.href(locks[0].Path) + "</D:lock-token-submitted>"}
}

// mayRebind is mayWrite for adding, removing or replacing the name path, which
// changes its parent and everything below it.
func (s *Server) mayRebind(req *request, path string) error {
	for _, lock := range s.locks.below(path) {
		if err := s.mayWrite(req, lock.Path); err != nil {
			return err
		}
	}
	return s.mayWrite(req, parent(path))
}
