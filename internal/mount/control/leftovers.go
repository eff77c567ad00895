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

func (s *server) syncAll(ctx context.Context) error {
	defer func() { s.synced.Store(new(time.Now())) }()
	return cmp.Or(s.FS.Sync(ctx), s.Leftovers.Sync(ctx))
}
