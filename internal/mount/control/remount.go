package control

import (
	"context"
	"os"

	"github.com/davfs/davfs/internal/config"
)

const opRemount operation = "remount"

// Remount asks for new settings.
type Remount struct {
	config.Request
	// DryRun only checks them.
	DryRun bool
}

// Remounted is what a mount's settings are after a Remount.
type Remounted struct {
	config.Changeable
	Warnings []string
	// NeedsSync means that the mount stops deferring or taking changes, which promises that none are pending.
	NeedsSync bool
}

// Remount changes the daemon's settings. The kernel's are for the caller to change.
func (c *Client) Remount(ctx context.Context, r Remount) (Remounted, error) {
	last, err := c.call(ctx, request{Op: opRemount, Remount: r}, nil)
	return last.Remounted, err
}

func (s *server) remount(ctx context.Context, req request) (Remounted, error) {
	if !mayControl(req.user, uint32(os.Geteuid())) {
		return Remounted{}, ErrRefused
	}
	return s.Remount(ctx, req.Remount)
}
