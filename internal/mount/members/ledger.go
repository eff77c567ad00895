// Package members keeps the failures of each member of a team mount apart, so that she hears of
// all of her own and of nobody else's.
package members

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// maxFailures bounds what is remembered for one member's status.
const maxFailures = 100

// Ledger is the mishaps of a mount's members. Its zero value is empty.
type Ledger struct {
	mu       sync.Mutex
	accounts map[uint32]*account
}

type account struct {
	failures []report.Failure
	// untold has the gravest mishap that no program heard of, for each batch and for the rest.
	untold []untold
}

type untold struct {
	batch *journal.Group
	err   error
}

// of is called with mu.
func (l *Ledger) of(member uint32) *account {
	if l.accounts == nil {
		l.accounts = map[uint32]*account{}
	}
	if l.accounts[member] == nil {
		l.accounts[member] = &account{}
	}
	return l.accounts[member]
}

// Follow takes in how a change has ended.
func (l *Ledger) Follow(o journal.Outcome) {
	if o.Err == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, member := range o.Members {
		a := l.of(member)
		if o.ConflictOf == "" && (o.Unwatched || o.Kept) {
			failure := report.Failure{Op: string(o.Op), Path: o.Path, Reason: o.Err.Error(), Time: time.Now()}
			a.failures = append(a.failures[max(0, len(a.failures)+1-maxFailures):], failure)
		}
		if !o.Unwatched {
			continue
		}
		err := fmt.Errorf("%s %q: %w", o.Op, cmp.Or(o.ConflictOf, o.Path), o.Err)
		if i := slices.IndexFunc(a.untold, func(u untold) bool { return u.batch == o.Group }); i >= 0 {
			a.untold[i].err = journal.Graver(a.untold[i].err, err)
		} else {
			a.untold = append(a.untold, untold{o.Group, err})
		}
	}
}

// Failures returns a member's latest refused changes, oldest first.
func (l *Ledger) Failures(member uint32) []report.Failure {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.of(member).failures)
}

// Tell returns a member's gravest mishap since the last call that nobody has told her of, or nil.
func (l *Ledger) Tell(member uint32) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.of(member)
	for _, u := range a.untold {
		err = journal.Graver(err, u.err)
	}
	a.untold = nil
	return err
}

// Told notes that a batch has reported its own mishaps.
func (l *Ledger) Told(batch *journal.Group) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, a := range l.accounts {
		a.untold = slices.DeleteFunc(a.untold, func(u untold) bool { return u.batch.Within(batch) })
	}
}
