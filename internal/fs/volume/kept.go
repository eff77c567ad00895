package volume

import (
	"context"
	"syscall"

	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/owners"
)

func (v *Volume) reportKept() {
	if kept := v.Status().Kept; len(kept) > 0 {
		var bytes int64
		for _, each := range kept {
			bytes += each.Size
		}
		v.parts.Logger.Warn("content that is not on the server is kept; see `davfs recover`", "files", len(kept), "bytes", bytes)
	}
}

// Recovery returns the journal, for its kept content.
func (v *Volume) Recovery() *journal.Journal { return v.parts.Journal }

// RetryKept sends kept content again.
func (v *Volume) RetryKept(ctx context.Context, id uint64) error {
	if v.ReadOnly() {
		return syscall.EROFS
	}
	kept, _ := v.parts.Journal.KeptAs(id) // Retry knows what to say of an unknown id
	owner := v.parts.Owners.OfKept(kept.Path, kept.Owner, kept.Meta.Owner)
	atName := func() owners.Record {
		return v.parts.Owners.Get(func() string { return kept.Path }).For(kept.Meta.Owner)
	}
	err := v.parts.Journal.Retry(ctx, id, func(path string) {
		if isConflictCopy := path != kept.Path; isConflictCopy && owner != (owners.Record{}) {
			_ = v.parts.Owners.Set(path, owner) // the name on the server is what is left then
			if kept.New && atName() == owner {
				v.parts.Owners.Remove(kept.Path)
				v.Invalidate(kept.Path)
			}
		}
		v.Invalidate(path)
	})
	if err == nil && owner != (owners.Record{}) && atName() == (owners.Record{}) {
		_ = v.parts.Owners.Set(kept.Path, owner)
		v.Invalidate(kept.Path)
	}
	return err
}
