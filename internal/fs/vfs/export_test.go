package vfs

import (
	"context"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/call"
)

// The tests run a whole volume, and so are outside this package. This is what they see of its inside.

const ServerCopyAbove = serverCopyAbove

func (fs *FS) Parts() Parts {
	return Parts{Calls: fs.calls, Content: fs.tree.content, Listings: fs.tree.listings, StoredListings: fs.tree.stored}
}

func (h *Handle) Node() *Node { return h.node }

func (h *Handle) Writer() call.Mutex { return h.file.Writer }

func (h *Handle) Submit(ctx context.Context) error { return h.files.save(ctx, h.node, false) }

func (h *Handle) Pending() int { return get(h.files.tree, func() int { return h.node.pending }) }

func (h *Handle) Resource() davclient.Resource {
	return get(h.files.tree, func() davclient.Resource { return h.node.res })
}

func (h *Handle) Observe(res davclient.Resource) {
	h.files.tree.locked(func() { h.files.tree.adopt(h.node, res, time.Now()) })
}
