package daemon

import (
	"log/slog"
	"path/filepath"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/mount/members"
	"github.com/davfs/davfs/internal/mount/notices"
)

// outcomes are those who follow how changes end.
type outcomes struct {
	conflicts *conflicts.List
	members   *members.Ledger
	// desktop is nil if nobody is to be notified.
	desktop *notices.Notifier
}

func (f Folders) outcomes(conn *Connection, desktop *notices.Notifier, logger *slog.Logger) outcomes {
	return outcomes{conflicts.New(disk.Local{}, filepath.Join(f.Shared, "conflicts"), conn.Client, logger), &members.Ledger{}, desktop}
}

func (o outcomes) follow(outcome journal.Outcome) {
	o.conflicts.Follow(outcome)
	o.members.Follow(outcome)
	o.desktop.Follow(outcome)
}
