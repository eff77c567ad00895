package vfs

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/locks"
)

// secureName asks the server for a name for a new file, as far as the mode and the flags call for.
func (fs *FS) secureName(ctx context.Context, dir *Node, name string, flags uint32) (c claimed, err error) {
	atOnce := !fs.opts.Writeback && writes(flags)
	if atOnce && fs.opts.UseLocks {
		c, err = fs.claimName(ctx, dir, name, flags)
	}
	if atOnce && err == nil && c.hold == nil && flags&syscall.O_EXCL != 0 {
		c.res, err = fs.reserveName(ctx, dir, name)
	}
	if err == nil && c.hold == nil && c.res == nil {
		err = fs.vetName(ctx, dir, name)
	}
	return c, err
}

// claimName locks a name for a file that is about to be made.
func (fs *FS) claimName(ctx context.Context, dir *Node, name string, flags uint32) (c claimed, err error) {
	err = fs.onceAtServer(ctx, dir, name, func(ctx context.Context, path string) (err error) {
		c, err = fs.lockAndLook(ctx, locks.Request{Path: path, New: true})
		if err == nil && c.hold == nil && c.res == nil && fs.mayLock() {
			// The lock may have failed for want of the folder.
			parent, _ := davpath.Split(path)
			_, err = fs.client.Stat(ctx, parent)
		}
		return err
	})
	busy, isBusy := errors.AsType[*locks.BusyError](err)
	switch {
	case isBusy && flags&syscall.O_EXCL != 0:
		return c, davclient.ErrExists
	case isBusy:
		fs.logger.Warn("cannot create: someone else has the lock", "path", busy.Path, "owner", busy.Owner)
	case err == nil && !c.vacant():
		c.hold.Release()
		return c, davclient.ErrExists
	}
	return c, err
}

// vetName asks the server about a name of the kind that servers refuse, when nothing else would
// tell it of the name before the file is saved.
func (fs *FS) vetName(ctx context.Context, dir *Node, name string) error {
	ordinary := utf8.ValidString(name) && !strings.ContainsAny(name, `\:*?"<>|#%`) && !strings.ContainsFunc(name, unicode.IsControl) &&
		strings.TrimRight(name, ". ") == name
	if ordinary || fs.away() {
		return nil
	}
	fs.mu.Lock()
	path := davpath.Join(dir.path(), name)
	fs.mu.Unlock()
	// The answer does not depend on the folder being there yet.
	err := fs.request(ctx, func(ctx context.Context) error {
		_, err := fs.client.Stat(ctx, path)
		return err
	})
	switch {
	case errors.Is(err, davclient.ErrBadName):
		return davclient.ErrBadName
	case errors.Is(err, davclient.ErrNameTooLong) || errors.Is(err, davclient.ErrDenied):
		return err
	}
	return ctx.Err()
}

// reserveName makes an empty file, which without a lock is the only way to have a name to oneself.
func (fs *FS) reserveName(ctx context.Context, dir *Node, name string) (*davclient.Resource, error) {
	var made *davclient.Resource
	err := fs.withBlob(0, nil, func(blob *journal.Blob) error {
		return fs.perform(ctx, []*Node{dir}, func() (*journal.Entry, error) {
			return fs.journal.Submit(journal.Change{
				Op: journal.Put, File: fs.journal.NewFile(), Path: davpath.Join(dir.path(), name), Blob: blob, Exclusive: true, Awaited: true,
				Done: func(r journal.Result) { made = r.Resource },
			})
		})
	})
	switch {
	case err == nil:
		return made, nil
	case errors.Is(err, davclient.ErrUnsupported):
		return nil, nil //nolint:nilnil // the server stores no empty files; the save's own condition must do
	}
	return nil, err
}
