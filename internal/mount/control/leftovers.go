package control

import (
	"cmp"
	"context"
	"time"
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
		return s.Members.Tell(member)
	}
	return cmp.Or(s.FS.Sync(ctx), s.Leftovers.Sync(ctx))
}
