package control

import (
	"cmp"
	"context"
)

// Leftovers is what other mount points of the same URL and user have left undelivered.
type Leftovers interface {
	// Sync waits until the server has it.
	Sync(context.Context) error
	Warnings() []string
}

func (s *server) syncAll(ctx context.Context) error {
	return cmp.Or(s.FS.Sync(ctx), s.Leftovers.Sync(ctx))
}
