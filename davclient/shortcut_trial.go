package davclient

import "context"

// TryShortcut gets a verdict on a shortcut that has none, if the server is likely to have it and a
// trial on files of the client's own can tell. It removes them again.
func (c *Client) TryShortcut(ctx context.Context, s Shortcut) {
	if s == FolderTags {
		c.write.TryFolderTags(ctx, "")
	}
}
