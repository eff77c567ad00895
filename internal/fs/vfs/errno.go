package vfs

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/locks"
)

// Errno is what a program is told of an error. It is never ENOSYS, which the kernel would remember.
func Errno(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	for _, known := range [...]struct {
		cause error
		errno syscall.Errno
	}{
		{journal.ErrBacklogFull, syscall.ENOSPC},
		{davclient.ErrUnreachable, syscall.EIO},
		{locks.ErrUnavailable, syscall.ENOLCK},
		{journal.ErrConflict, syscall.ESTALE},
		{journal.ErrNotEmpty, syscall.ENOTEMPTY},
		{journal.ErrShortStore, syscall.ENOSPC},
		{davclient.ErrQuota, syscall.EDQUOT},
		{davclient.ErrDiskFull, syscall.ENOSPC},
		{davclient.ErrStorage, syscall.ENOSPC},
		{davclient.ErrLocked, syscall.EBUSY},
		{davclient.ErrExists, syscall.EEXIST},
		{davclient.ErrPrecondition, syscall.ESTALE},
		{davclient.ErrChanged, syscall.ESTALE},
		{davclient.ErrDenied, syscall.EACCES},
		{davclient.ErrNotFound, syscall.ENOENT},
		{davclient.ErrTooLarge, syscall.EFBIG},
		{davclient.ErrNameTooLong, syscall.ENAMETOOLONG},
		{davclient.ErrBadName, syscall.EINVAL},
		{davclient.ErrUnsupported, syscall.ENOTSUP},
		{journal.ErrClosed, syscall.ENOTCONN},
		{context.Canceled, syscall.EINTR},
	} {
		if errors.Is(err, known.cause) {
			return known.errno
		}
	}
	// Of the errnos from elsewhere, only those of the local disk say something about the file.
	if local, ok := errors.AsType[*fs.PathError](err); ok {
		switch {
		case disk.IsFull(local):
			return syscall.ENOSPC
		case errors.Is(local, syscall.EFBIG):
			return syscall.EFBIG
		}
		return syscall.EIO
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // a wrapped errno is a socket's, not ours
		return errno
	}
	return syscall.EIO
}

// ErrConflict means that a change was refused because someone else had changed the file.
var ErrConflict = journal.ErrConflict

// NoSpace reports whether the server has refused a change for want of room.
func NoSpace(err error) bool {
	return errors.Is(err, davclient.ErrQuota) || errors.Is(err, davclient.ErrDiskFull) ||
		errors.Is(err, davclient.ErrStorage) || errors.Is(err, journal.ErrShortStore)
}
