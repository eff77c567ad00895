package davclient

import (
	"context"
	"io"

	"github.com/davfs/davfs/internal/dav/remote"
)

// Resource describes one file or folder on the server.
type Resource = remote.Resource

// Property names a WebDAV property.
type Property = remote.Property

// Quota is an RFC 4331 reading. A figure that is unknown or unlimited is -1.
type Quota = remote.Quota

// Namespace holds the dead properties that davfs stores.
const Namespace = remote.Namespace

// MetaProperty is fetched with every Resource.
func MetaProperty() Property {
	return remote.MetaProperty()
}

// Stat describes a file or a folder.
func (c *Client) Stat(ctx context.Context, path string) (Resource, error) {
	return c.read.Stat(ctx, path)
}

// List describes a folder and its members, which are sorted by name. Entries that cannot be
// members of it are left out.
func (c *Client) List(ctx context.Context, path string) (self Resource, members []Resource, err error) {
	return c.read.List(ctx, path)
}

// Empty reports whether path is a folder with nothing in it, not even what List leaves out.
func (c *Client) Empty(ctx context.Context, path string) (bool, error) {
	return c.read.Empty(ctx, path)
}

// Get writes length bytes of that version of a file to w, starting at off and ending early only at
// the end of the version. It resumes after a broken connection. If the server has another version,
// or content of another length than it lists, it returns ErrChanged, and what it has written must
// not be used; Stat then gives the truth. For an empty version it checks just that.
func (c *Client) Get(ctx context.Context, path string, version Resource, off, length int64, w io.Writer) error {
	return c.read.Get(ctx, path, version, off, length, w)
}

// Unchanged reports whether the server still has the content that Get has given of an Unsettled
// version, or that Saved was told of. It compares all of a file of up to 1 MiB, and samples of a
// larger one. It makes no request once that can no longer change unnoticed, or if there is none.
// That the version's tag, date and size still hold is for the caller to see.
func (c *Client) Unchanged(ctx context.Context, path string, version Resource) (bool, error) {
	return c.read.Unchanged(ctx, path, version)
}

// Properties returns the text of those of the named properties that the resource has.
func (c *Client) Properties(ctx context.Context, path string, names ...Property) (map[Property]string, error) {
	return c.read.Properties(ctx, path, names...)
}

// Quota reads the RFC 4331 figures for a folder.
func (c *Client) Quota(ctx context.Context, path string) (Quota, error) {
	return c.read.Quota(ctx, path)
}

// Changes asks by sync-collection (RFC 6578) which paths in a folder, or at any depth if deep is
// set, have been made, changed or removed since a token, and returns the next token. An empty token
// only gets a first one. ErrUnsupported means that the server gives no such report, or none for that token.
func (c *Client) Changes(ctx context.Context, path, token string, deep bool) (paths []string, next string, err error) {
	return c.read.Changes(ctx, path, token, deep)
}

// Saved tells the client that stored, which Stat or List has just given, is the result of the
// caller's own Put or Patch of content. It returns the version to base further calls on: one that
// notices another client's save within the same second, without the content being downloaded.
// A nil content means that not all of it is at hand.
func (c *Client) Saved(path string, stored Resource, content io.ReaderAt) Resource {
	return c.read.Saved(path, stored, content)
}

// Equate tells the client that the file at path, which Stat or List has just given as now, holds
// what it held as before, so that it goes on being that version for as long as it is unchanged.
func (c *Client) Equate(path string, before, now Resource) {
	c.read.Versions().Equate(path, before, now)
}

// CheckName returns an error that is ErrBadName or ErrNameTooLong if the server is known to
// refuse name. It makes no request.
func (c *Client) CheckName(name string) error {
	return c.paths.CheckName(name)
}
