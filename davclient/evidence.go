package davclient

import (
	"context"

	"github.com/davfs/davfs/internal/dav/proof"
)

// Capabilities is what the server can do. What says that something is worth trying starts from the
// server's description of itself. What lets a check be skipped is false until it has been proved;
// see [Client.Evidence].
type Capabilities = proof.Capabilities

// Evidence is the verdict on one behaviour of the server.
type Evidence = proof.Evidence

// Verdict is what a server has shown of one behaviour.
type Verdict = proof.Verdict

// The verdicts. Only Proved lets the client skip a safety step.
const (
	Unknown   = proof.Unknown
	Proved    = proof.Proved
	Disproved = proof.Disproved
)

// Shortcut is a way to learn that a tree is unchanged without listing all of it.
type Shortcut = proof.Shortcut

const (
	// FolderTags is that a folder's ETag changes with anything at any depth below it.
	FolderTags = proof.FolderTags
	// SyncReports is that Changes leaves nothing out.
	SyncReports = proof.SyncReports
)

// Capabilities returns what is known of the server now. It never blocks.
func (c *Client) Capabilities() Capabilities {
	return c.server.Profile().Capabilities
}

// Evidence returns what the server has shown by its behaviour, in this client or an earlier one
// with the same Options.Memory. It makes no request.
func (c *Client) Evidence() []Evidence {
	return c.server.Evidence()
}

// Trust returns the verdict on a shortcut. It makes no request.
func (c *Client) Trust(s Shortcut) Verdict {
	return c.server.Verdict(proof.BehaviourOf(s))
}

// Judge records that listings have borne a shortcut out, or contradicted it, which outweighs the rest.
func (c *Client) Judge(s Shortcut, held bool) {
	c.server.Saw(proof.BehaviourOf(s), held)
}

// Prove does work of every kind in dir, an existing folder whose content nobody needs, so that
// Evidence has a verdict wherever the server allows one. It leaves files there.
func (c *Client) Prove(ctx context.Context, dir string) error {
	return c.write.Prove(ctx, dir)
}
