package davclient

import (
	"context"

	"github.com/davfs/davfs/internal/dav/remote"
)

// Lock is a write lock, ours or someone else's.
type Lock = remote.Lock

// Lock takes the write lock that want describes. created means that the name was free, and the
// server made an empty file for the lock. It returns ErrUnsupported if such locks do not work here,
// and ErrLockFailed if this one does not, or is a folder's and would protect nothing in it.
func (c *Client) Lock(ctx context.Context, want Lock, dir bool) (got Lock, created bool, err error) {
	if dir && want.Deep {
		got, err = c.write.LockFolder(ctx, want)
		return got, false, err
	}
	return c.locks.Lock(ctx, want, dir)
}

// LockNew locks a name only if it is free, and otherwise returns ErrExists. The name is then a
// Placeholder. It returns ErrUnsupported, and leaves nothing behind, unless the server has LocksNewNames.
func (c *Client) LockNew(ctx context.Context, want Lock) (Lock, error) {
	return c.locks.LockNew(ctx, want)
}

// Refresh extends a lock by its Timeout. It returns ErrPrecondition if the lock is gone.
func (c *Client) Refresh(ctx context.Context, lock Lock) (Lock, error) {
	return c.locks.Refresh(ctx, lock)
}

// Unlock releases a lock. It is no error if the lock is gone already.
func (c *Client) Unlock(ctx context.Context, lock Lock) error {
	return c.locks.Unlock(ctx, lock)
}

// Locks returns the locks on a resource, including those of folders that cover it.
func (c *Client) Locks(ctx context.Context, path string) ([]Lock, error) {
	return c.read.Locks(ctx, path)
}

// MemberLocks returns the locks on a folder and on its members, each once.
func (c *Client) MemberLocks(ctx context.Context, path string) ([]Lock, error) {
	return c.read.MemberLocks(ctx, path)
}
