package control

import (
	"context"
	"io"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/mount/quota"
)

// Status returns the mount's state without a request to the server.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return c.status(ctx, request{Op: opStatus})
}

// StatusWithQuota is Status after a short try at renewing an old quota reading.
func (c *Client) StatusWithQuota(ctx context.Context) (Status, error) {
	return c.status(ctx, request{Op: opStatus, FreshQuota: true})
}

func (c *Client) status(ctx context.Context, req request) (Status, error) {
	r, err := c.call(ctx, req, nil)
	s := r.Status
	s.Dir, s.PID, s.OutOfSight = c.Dir(), c.pid, c.outOfSight
	// Scripts should find an empty list where gob leaves nil.
	s.Locks, s.Transfers, s.Conflicts = orEmpty(s.Locks), orEmpty(s.Transfers), orEmpty(s.Conflicts)
	s.Failures, s.Kept, s.Warnings = orEmpty(s.Failures), orEmpty(s.Kept), orEmpty(s.Warnings)
	return s, err
}

func orEmpty[T any](list []T) []T { return append([]T{}, list...) }

// Sync waits until the server has every pending change. progress may be nil.
func (c *Client) Sync(ctx context.Context, progress func(report.Status)) error {
	_, err := c.call(ctx, request{Op: opSync, Progress: progress != nil}, func(_ *connection, r reply) error {
		progress(r.Status.Status)
		return nil
	})
	return err
}

// Batch gives this process's descendants write-back while work runs, and then waits for their changes.
// progress is told of those alone, and its last call has all that went wrong with them.
func (c *Client) Batch(ctx context.Context, work func(), progress func(report.Status)) error {
	var worked bool
	_, err := c.call(ctx, request{Op: opBatch}, func(conn *connection, r reply) error {
		if worked {
			progress(r.Status.Status)
			return nil
		}
		work()
		worked = true
		_ = conn.CloseWrite() // if that fails, so does the next read
		return nil
	})
	return err
}

// Copy copies a file or a tree on the server, to exactly the name to. overwrite only ever replaces
// a file. interim gets the Status-URI of each 102 Processing.
func (c *Client) Copy(ctx context.Context, from, to string, overwrite bool, interim func(string)) error {
	return c.change(ctx, request{Op: opCopy, Path: from, To: to, Overwrite: overwrite}, interim)
}

// Remove deletes a file or a tree on the server.
func (c *Client) Remove(ctx context.Context, path string, recursive bool, interim func(string)) error {
	return c.change(ctx, request{Op: opRemove, Path: path, Recursive: recursive}, interim)
}

func (c *Client) change(ctx context.Context, req request, interim func(string)) error {
	_, err := c.call(ctx, req, func(_ *connection, r reply) error {
		if interim != nil {
			interim(r.StatusURI)
		}
		return nil
	})
	return err
}

// Locks lists the locks on a path and its members, and this mount's anywhere below.
func (c *Client) Locks(ctx context.Context, path string) ([]report.Lock, error) {
	r, err := c.call(ctx, request{Op: opLocks, Path: path}, nil)
	return r.Locks, err
}

// Lock checks a path out until Unlock or the end of the mount.
func (c *Client) Lock(ctx context.Context, path string, shared bool) error {
	return c.change(ctx, request{Op: opLock, Path: path, Shared: shared}, nil)
}

// Hold checks a path out while work runs. The daemon releases it even if this process is killed.
func (c *Client) Hold(ctx context.Context, path string, shared bool, work func()) error {
	_, err := c.call(ctx, request{Op: opHold, Path: path, Shared: shared}, func(conn *connection, _ reply) error {
		work()
		return conn.CloseWrite()
	})
	return err
}

// Unlock ends a check-out. With force it breaks other clients' locks too.
func (c *Client) Unlock(ctx context.Context, path string, force bool) error {
	return c.change(ctx, request{Op: opUnlock, Path: path, Force: force}, nil)
}

// Quota reads the space at a path and, if recursive, in the folders below that have their own
// quota. A recursive reading may return results beside an error.
func (c *Client) Quota(ctx context.Context, path string, recursive bool) ([]quota.Reading, error) {
	r, err := c.call(ctx, request{Op: opQuota, Path: path, Recursive: recursive}, nil)
	return r.Readings, err
}

// Kept lists the content that was refused or is still queued.
func (c *Client) Kept(ctx context.Context) (Kept, error) {
	r, err := c.call(ctx, request{Op: opKept}, nil)
	return r.Kept, err
}

// Export writes kept content to w.
func (c *Client) Export(ctx context.Context, id uint64, w io.Writer) error {
	_, err := c.call(ctx, request{Op: opExport, ID: id}, func(_ *connection, r reply) error {
		_, err := w.Write(r.Data)
		return err
	})
	return err
}

// Retry sends kept content to the server again.
func (c *Client) Retry(ctx context.Context, id uint64) error {
	return c.change(ctx, request{Op: opRetry, ID: id}, nil)
}

// Discard deletes kept content.
func (c *Client) Discard(ctx context.Context, id uint64) error {
	return c.change(ctx, request{Op: opDiscard, ID: id}, nil)
}
