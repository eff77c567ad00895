package control

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Leftovers is what other mount points of the same URL and user have left undelivered.
type Leftovers interface {
	// Sync waits until the server has it.
	Sync(context.Context) error
	// Describe returns warnings, and how many files are kept.
	Describe() (warnings []string, kept int)
}

// syncFor waits for a member's changes, or with 0 for all.
func (s *server) syncFor(ctx context.Context, member uint32) error {
	defer func() { s.synced.Store(member, time.Now()) }()
	if member != 0 {
		if err := s.FS.SyncMember(ctx, member); err != nil {
			return err
		}
		return s.unlessSettled(ctx, s.Members.Tell(member), member)
	}
	return cmp.Or(s.unlessSettled(ctx, s.FS.Sync(ctx), 0), s.Leftovers.Sync(ctx))
}

// unlessSettled drops the news of conflicts that have all been settled before anyone asked.
func (s *server) unlessSettled(ctx context.Context, news error, member uint32) error {
	if !errors.Is(news, journal.ErrStoredBeside) {
		return news
	}
	ctx, cancel := context.WithTimeout(ctx, statusQuotaWait)
	defer cancel()
	open, err := s.openConflicts(ctx, true)
	if err == nil && !slices.ContainsFunc(open, func(c report.Conflict) bool { return member == 0 || c.Member == member }) {
		return nil
	}
	return news
}
