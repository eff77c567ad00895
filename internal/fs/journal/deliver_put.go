package journal

import (
	"context"
	"errors"
	"os"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/spool"
)

// put delivers content, beside the other side's if both changed.
func (d *delivery) put(ctx context.Context) error {
	err := d.e.unfit()
	var had stored
	if base := d.e.target.Version; err == nil && base != nil && !d.e.replaces {
		// Some servers drop a file's properties with its old content.
		if had, err = d.storedAt(ctx, d.e.path, *base); !errors.Is(err, davclient.ErrUnreachable) {
			err = nil
		}
	}
	if err == nil {
		err = d.besideOnConflict(func() error {
			return d.withFolders(ctx, func() error { return d.storeWithMeta(ctx, d.e.blob) })
		})
	}
	if err == nil {
		d.journal.uploads.End(ctx, d.e.blob)
		err = d.finishContent(ctx, had.xattrs)
	}
	if err != nil {
		d.result = Result{}
		if d.isFinal(ctx, err) {
			d.journal.uploads.End(ctx, d.e.blob)
			d.tidyAfterRefusal(ctx, err)
		}
		return err
	}
	return d.reportConflict()
}

// finishContent stores the mode and time that go with new content.
func (d *delivery) finishContent(ctx context.Context, xattrs map[davclient.Property]string) error {
	if d.result.Resource == nil {
		return nil
	}
	stored := d.result.Resource
	base := d.inherited(*stored)
	if stored.Meta == "" && len(base.meta.Xattrs) > 0 {
		base.xattrs = xattrs
	}
	err := d.storeMeta(ctx, *stored, base)
	switch {
	case err == nil || !d.isFinal(ctx, err):
		return err
	case d.e.meta.Essential():
		// Without its property a link would be an ordinary file, which nobody asked for.
		_ = d.persistLocked(ctx, func(held []davclient.Lock) error {
			return d.client.Delete(d.discarding(ctx), d.e.path, false, d.condition(stored, held))
		})
		return err
	}
	d.logger.Warn("the content is saved, but not its mode or time", "path", d.e.path, "err", err)
	d.result.Unstored = true
	return nil
}

// discarding is for the removal of what a failed save has left, which skips the trash if it began as our placeholder.
func (d *delivery) discarding(ctx context.Context) context.Context {
	if d.e.target.Placeholder {
		return write.SkipTrash(ctx)
	}
	return ctx
}

// store makes the entry's path hold the blob, and sets the result.
func (d *delivery) store(ctx context.Context, b *spool.Blob) error {
	file, err := openContent(b)
	if err != nil {
		return err
	}
	defer file.Close()
	var sent verify.Save
	receipt := write.Receipt{Placeholder: d.asked.Reserves}
	err = d.persistLocked(ctx, func(held []davclient.Lock) error {
		sent = verify.Save{Path: d.e.path, Content: b, Locked: len(held) > 0}
		if d.patchable(b, held) {
			if err := d.patch(ctx, b, file, held); !errors.Is(err, davclient.ErrUnsupported) || d.inDoubt {
				return err
			}
		}
		current := d.e.target.Version
		if d.needsLook() {
			var err error
			if current, err = d.judge(ctx, b); err != nil || d.result.Exact {
				return err
			}
		}
		if err := d.completeFrom(ctx, b, current); err != nil {
			return err
		}
		ctx, err := d.sendParts(ctx, b)
		if err != nil {
			return err
		}
		return d.despiteOwnLock(ctx, b, held, func(held []davclient.Lock) error {
			cond := d.condition(current, held)
			sent.Replaced, sent.Locked = cond.Match, len(held) > 0
			return d.send(func() error {
				return d.client.Put(write.WithReceipt(ctx, &receipt), d.e.path, d.upload(b, file, &sent), cond)
			})
		})
	})
	if err != nil || d.result.Exact {
		return err
	}
	d.inDoubt = true
	if receipt.Stored != nil {
		d.result.Resource, d.result.Exact = d.checker.Confirm(d.e.path, b, *receipt.Stored), true
		return nil
	}
	return d.verifyAndSetMeta(ctx, b, sent)
}

// despiteOwnLock lifts our lock for an empty save that the server refuses under it, as OpenCloud does.
// The save's condition still protects other people's work.
func (d *delivery) despiteOwnLock(ctx context.Context, b *spool.Blob, held []davclient.Lock, put func([]davclient.Lock) error) error {
	if b.Size() > 0 || !locksItself(held, d.e.path) {
		return put(held)
	}
	if !d.locksBarEmptySaves.Load() {
		if err := put(held); !errors.Is(err, davclient.ErrLocked) {
			return err
		}
	}
	err := d.locks.Across(ctx, d.e.path, d.e.path, func() error { return put(d.locks.Covering(d.e.path)) })
	if err == nil {
		d.locksBarEmptySaves.Store(true)
	}
	return err
}

// check sets the result to what a save has become.
func (d *delivery) check(ctx context.Context, sent verify.Save) (err error) {
	if !d.step {
		dir, _ := davpath.Split(d.e.path)
		sent.Listing = func() []davclient.Resource { return d.sharedListing(ctx, dir) }
	}
	d.result.Resource, d.result.Exact, err = d.checker.Check(ctx, sent)
	switch {
	case !errors.Is(err, verify.ErrOtherContent):
		return err
	case d.e.conflictOf != "" || d.altersSaves.Load():
		d.altersSaves.Store(true) // nobody else knows a conflict copy's name
		return nil
	}
	return ErrConflict
}

func (d *delivery) upload(b *spool.Blob, file *os.File, sent *verify.Save) davclient.Upload {
	return davclient.Upload{
		Body: file, Size: b.Size(), ModTime: d.e.meta.ModTime.Time(), Progress: d.progress,
		ID: d.uploadID(b), Tagged: func(etag string) { sent.Tag = etag },
	}
}

// judge looks at the target and returns the version that may be replaced. If the server already
// holds the blob, it sets the result instead.
func (d *delivery) judge(ctx context.Context, b *spool.Blob) (*davclient.Resource, error) {
	current, err := d.look(ctx, d.e.path)
	switch {
	case err != nil:
		return nil, err
	case d.e.exclusive && current != nil && !d.inDoubt:
		return nil, davclient.ErrExists
	// A file that was removed under our edit has nobody's work in it.
	case current == nil || d.expects(current):
		return current, nil
	}
	match, err := d.checker.Compare(ctx, d.e.path, b, *current)
	switch {
	case err != nil:
		return nil, err
	case match == verify.Equal:
		d.result.Resource, d.result.Exact = d.checker.Confirm(d.e.path, b, *current), true
		return current, nil
	case match == verify.Prefix && d.inDoubt && d.mayTear(b, *current):
		return current, nil // what a broken upload of ours left
	case d.e.exclusive:
		return nil, davclient.ErrExists
	}
	return nil, ErrConflict
}

// mayTear reports whether a broken upload of b can leave a file like this one, which b begins with.
func (d *delivery) mayTear(b *spool.Blob, left davclient.Resource) bool {
	if b.Partial() {
		return !b.Dropped() && left.Size > d.e.target.size()
	}
	// One byte is what the client's test of partial updates leaves on a server that fails it.
	return !d.client.Capabilities().ReplacesWhole || left.Size == 1 && b.Size() > 1
}

func (ref Ref) size() int64 {
	if ref.Version == nil {
		return 0
	}
	return ref.Version.Size
}

// tidyAfterRefusal deals with what a failed save left on the server. A file that is there only
// because of this save is removed. One that it damaged stays, and becomes the base for a retry.
func (d *delivery) tidyAfterRefusal(ctx context.Context, cause error) {
	e := d.e
	mayBeTorn := e.attempted && (d.inDoubt || !errors.Is(cause, davclient.ErrLocked) && !errors.Is(cause, davclient.ErrExists))
	defer d.update(func() { e.attempted, e.patchToken = false, "" })
	if !mayBeTorn && !e.target.Placeholder {
		return
	}
	current, err := d.look(ctx, e.path)
	if err != nil {
		return
	}
	if current != nil && !d.expects(current) {
		if match, err := d.checker.Compare(ctx, d.e.path, e.blob, *current); err != nil || match != verify.Prefix || !mayBeTorn || e.blob.Partial() ||
			!d.mayTear(e.blob, *current) && !errors.Is(cause, ErrShortStore) {
			return
		}
	}
	if e.target.Version != nil && !e.target.Placeholder {
		if !compare(e.target.Version, current).Alike() {
			if folderIsGone := errors.Is(cause, davclient.ErrNotFound); !folderIsGone {
				d.logger.Error("the server lost the file's old content in a failed save", "path", e.path)
			}
			d.update(func() { e.target.Version = current })
			d.result.Resource = current
		}
		return
	}
	if current != nil && !current.Placeholder {
		err = d.persistLocked(ctx, func(held []davclient.Lock) error {
			return d.client.Delete(d.discarding(ctx), e.path, false, davclient.Condition{Match: current, Locks: held})
		})
	}
	if err == nil || errors.Is(err, davclient.ErrNotFound) {
		d.locks.Removed(ctx, e.path)
		d.update(func() { e.target.Version, e.target.Placeholder = nil, false })
		d.result.Withdrawn = true
	}
}
