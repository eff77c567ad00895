package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/tunnel"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/members"
	"github.com/davfs/davfs/internal/mount/quota"
	"github.com/davfs/davfs/internal/mount/traffic"
)

// Mount is what a daemon offers on its socket.
type Mount struct {
	FS *volume.Volume
	// Dir is the mount point. URL must not hold credentials.
	Dir, URL string
	// Tunnel is the one that the mount's kernel side feeds.
	Tunnel *tunnel.Listener
	// StateDir is the folder that holds the journal.
	StateDir string
	// RejectedSince returns when the server began to reject the login, or the zero time.
	RejectedSince func() time.Time
	// ExplainLogin says where that login came from.
	ExplainLogin func() string
	// Options are the arguments of -o that would make this mount again.
	Options   []string
	Leftovers Leftovers
	Conflicts *conflicts.List
	Members   *members.Ledger
	Traffic   func() traffic.Counts
	Remount   func(context.Context, Remount) (Remounted, error)
	// JMAP may be nil.
	JMAP *jmap.Client
	// Quota should be the Watch that FS tells of its readings.
	Quota  *quota.Watch
	Logger *slog.Logger
}

// lastWords is how long a call may take to send its reply once the server is closing.
const lastWords = time.Second

// maxRequest is far more than two paths need.
const maxRequest = 1 << 20

type server struct {
	Mount
	meter quota.Meter
	// synced has when the last sync ended, and with it the need to report earlier refusals, by member.
	synced    sync.Map
	hello     greeting
	listeners []listener
	stop      context.CancelFunc
	running   sync.WaitGroup
}

// Serve answers commands until it is closed. Dir must already be mounted.
func Serve(m Mount) (io.Closer, error) {
	abstract, name, err := listenForMount(m.Dir)
	if err != nil {
		return nil, fmt.Errorf("control socket for %s: %w", m.Dir, err)
	}
	if m.Quota == nil {
		m.Quota = quota.NewWatch(m.Logger)
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &server{Mount: m, listeners: []listener{abstract, m.Tunnel}, stop: stop}
	s.hello = greeting{Version: protocolVersion, Name: name, Dir: m.Dir, PID: os.Getpid(), PIDNamespace: pidNamespace()}
	if atState, err := listenForState(m.StateDir); err == nil {
		s.listeners = append(s.listeners, atState)
	} else {
		m.Logger.Info("commands can reach this daemon only where its mount is visible", "error", err)
	}
	s.meter = quota.Meter{WebDAV: m.FS.Quotas.Fresh, Folders: s.folders, JMAP: m.JMAP, Watch: m.Quota}
	s.running.Go(func() { s.meter.Poll(ctx) })
	for _, l := range s.listeners {
		s.running.Go(func() { s.accept(ctx, l) })
	}
	return s, nil
}

// Close cancels the calls in progress and waits for them.
func (s *server) Close() (err error) {
	s.stop()
	for _, l := range s.listeners {
		err = errors.Join(err, l.Close())
	}
	s.running.Wait()
	return err
}

func (s *server) accept(ctx context.Context, l listener) {
	for {
		conn, peer, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			// Running out of descriptors passes.
			s.Logger.Debug("control socket", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		s.running.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(lastWords)) })()
			if err := s.converse(ctx, conn, peer); err != nil && !errors.Is(err, io.EOF) {
				s.Logger.Debug("control call broke off", "error", err)
			}
		})
	}
}

func (s *server) converse(serving context.Context, conn *net.UnixConn, peer tunnel.Peer) (err error) {
	guest, admitted := s.admit(peer)
	var req request
	out := &replier{encoder: gob.NewEncoder(conn), censor: func(r *reply) { guest.censor(serving, req, r) }}
	if !admitted { // nothing is read from a stranger
		return out.encoder.Encode(greeting{Version: protocolVersion, Refused: true})
	}
	if err := out.encoder.Encode(s.hello); err != nil {
		return err
	}
	if err := gob.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req); err != nil {
		return err
	}
	req.process, req.user = peer.PID, peer.UID
	req.member = guest.member()
	serving = call.ByMember(serving, req.member)
	ctx, hungUp := context.WithCancel(serving)
	defer hungUp()
	s.running.Go(func() {
		_, _ = io.Copy(io.Discard, conn)
		hungUp()
	})
	var last reply
	if err = guest.permit(ctx, req); err == nil {
		last, err = s.answer(ctx, serving, req, out)
	}
	if err != nil && serving.Err() != nil {
		err = errEnding
	}
	last.Last, last.Err = true, errorOf(err)
	return out.send(last)
}

type replier struct {
	encoder *gob.Encoder
	censor  func(*reply)
}

func (r *replier) send(message reply) error {
	r.censor(&message)
	return r.encoder.Encode(message)
}

func (r *replier) sendStatus(status report.Status) error {
	return r.send(reply{Status: Status{Status: status}})
}

// Write sends content as progress replies.
func (r *replier) Write(data []byte) (int, error) {
	if err := r.send(reply{Data: data}); err != nil {
		return 0, err
	}
	return len(data), nil
}
