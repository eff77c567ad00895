// Package write turns each kind of change into requests, which it sends through the gate, and checks
// that their result is there.
package write

import (
	"log/slog"
	"sync/atomic"

	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/locking"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Writer changes one folder tree. It is safe for concurrent use.
type Writer struct {
	wire     *transport.Conn
	server   *proof.Server
	paths    *naming.Mapper
	read     *remote.Reader
	versions *remote.Versions
	gate     *gate.Gate
	locks    *locking.Keeper
	log      *slog.Logger
	// state is the folder for what a later client must finish, if there is one.
	state string

	// droppedFor is the destination of the last transfer whose connection broke.
	droppedFor atomic.Value
	// creations counts the small files made, some of which are sent again.
	creations atomic.Int64
	// refusesParts is set once a file that was sent in ranges could not be checked or renamed.
	refusesParts atomic.Bool
}

// New makes no request.
func New(wire *transport.Conn, server *proof.Server, paths *naming.Mapper, read *remote.Reader, through *gate.Gate, locks *locking.Keeper, state string) *Writer {
	return &Writer{
		wire: wire, server: server, paths: paths, read: read, versions: read.Versions(), gate: through, locks: locks, log: wire.Log, state: state,
	}
}
