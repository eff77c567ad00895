// Package remote finds out what the server has: it connects, lists, looks at names and downloads.
// None of its requests changes anything.
package remote

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Reader reads one folder tree. It is safe for concurrent use.
type Reader struct {
	wire         *transport.Conn
	server       *proof.Server
	paths        *naming.Mapper
	versions     *Versions
	unlisted     *Unlisted
	log          *slog.Logger
	wrongLengths bool
	// someFolder is the path of a folder other than the root, once one has been seen.
	someFolder atomic.Pointer[string]
	// skew is how far the server's clock is ahead of ours.
	skew atomic.Pointer[time.Duration]

	connecting chan struct{} // a mutex that can be given up on
	connected  func(context.Context)
	warned     sync.Map // of what the log has said
}

// Options are those of davclient.Options that are about reading.
type Options struct {
	State        string
	WrongLengths bool
}

// New makes no request. connected is called once, when the server has first been reached.
func New(wire *transport.Conn, server *proof.Server, paths *naming.Mapper, opts Options, connected func(context.Context)) *Reader {
	return &Reader{
		wire: wire, server: server, paths: paths, versions: &Versions{server: server}, log: wire.Log,
		connecting: make(chan struct{}, 1), connected: connected,
		unlisted: openUnlisted(opts.State, server, wire.Log), wrongLengths: opts.WrongLengths,
	}
}

// Versions returns what the reader knows of files besides what the server lists.
func (rd *Reader) Versions() *Versions { return rd.versions }

// firstTime keeps the log from repeating itself at each listing.
func (rd *Reader) firstTime(of string) bool {
	_, again := rd.warned.LoadOrStore(of, true)
	return !again
}

// Unlisted returns the names that the server is not trusted to list.
func (rd *Reader) Unlisted() *Unlisted { return rd.unlisted }
