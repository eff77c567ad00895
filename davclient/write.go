package davclient

import (
	"context"

	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/write"
)

// Condition says when a change may be applied to its target. It is checked by a look just before
// the change, unless the server has proved that it checks it.
type Condition = remote.Condition

// Upload is content to send.
type Upload = write.Upload

// Transfer describes a Move or a Copy.
type Transfer = write.Transfer

// PropertyUpdate is a set of changes. Most servers apply all of them or none.
type PropertyUpdate = write.PropertyUpdate

// Put stores a whole file. With an empty Condition it replaces whatever is there.
func (c *Client) Put(ctx context.Context, path string, upload Upload, cond Condition) error {
	return c.write.Put(ctx, path, upload, cond)
}

// Patch overwrites or extends a file from off, which must not lie past its end. It is not atomic.
// Unless the server has PartialUpdates it returns ErrUnsupported and sends nothing. If it cannot be
// shown to have PatchesInPlace, the file is downloaded and sent whole.
func (c *Client) Patch(ctx context.Context, path string, off int64, upload Upload, cond Condition) error {
	return c.write.Patch(ctx, path, off, upload, cond)
}

// Writer is for davfs's own use.
func (c *Client) Writer() *write.Writer { return c.write }

// Mkcol makes a folder. It returns ErrExists if the server says that the name is taken.
func (c *Client) Mkcol(ctx context.Context, path string, locks []Lock) error {
	return c.write.Mkcol(ctx, path, locks)
}

// Delete removes a file, or a folder with all that is in it. A folder's version is not compared.
func (c *Client) Delete(ctx context.Context, path string, dir bool, cond Condition) error {
	return c.write.Delete(ctx, path, dir, cond)
}

// Move renames a file or a folder. If the server cannot, it returns a *DetourError.
func (c *Client) Move(ctx context.Context, t Transfer) error {
	return c.write.Move(ctx, t)
}

// Copy copies a file or a folder on the server. If the server cannot, it returns a *DetourError.
func (c *Client) Copy(ctx context.Context, t Transfer) error {
	return c.write.Copy(ctx, t)
}

// SetProperties returns ErrUnsupported if the server does not store what it is given, whole.
func (c *Client) SetProperties(ctx context.Context, path string, dir bool, update PropertyUpdate, locks []Lock) error {
	return c.write.SetProperties(ctx, path, dir, update, locks)
}
