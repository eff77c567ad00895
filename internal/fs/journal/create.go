package journal

import (
	"errors"
	"log/slog"
)

// Create makes a state folder whose ids are all above lastID, so that they can be told from another folder's.
func Create(dir, identity string, lastID uint64, logger *slog.Logger) error {
	j, err := Open(dir, identity, logger)
	if err != nil {
		return err
	}
	j.lastID.Store(max(j.lastID.Load(), lastID))
	return errors.Join(j.compact(), j.Close())
}
