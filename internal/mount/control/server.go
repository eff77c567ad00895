package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/quota"
)

// Mount is what a daemon offers on its socket.
type Mount struct {
	FS *vfs.FS
	// Dir is the mount point. URL must not hold credentials.
	Dir, URL string
	// AllowOther lets the mount's uid use commands too, if someone else has mounted it.
	AllowOther bool
	// StateDir is the folder that holds the journal.
	StateDir string
	// RejectedSince returns when the server began to reject the login, or the zero time.
	RejectedSince func() time.Time
	// ExplainLogin says where that login came from.
	ExplainLogin func() string
	// Options are the arguments of -o that would make this mount again.
	Options   []string
	Leftovers Leftovers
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
	meter    quota.Meter
	listener *net.UnixListener
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve answers commands until it is closed. Dir must already be mounted.
func Serve(m Mount) (io.Closer, error) {
	listener, err := listen(m.Dir)
	if err != nil {
		return nil, fmt.Errorf("control socket for %s: %w", m.Dir, err)
	}
	if m.Quota == nil {
		m.Quota = quota.NewWatch(m.Logger)
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &server{Mount: m, listener: listener, stop: stop}
	s.meter = quota.Meter{WebDAV: m.FS.Quota, Folders: s.folders, JMAP: m.JMAP, Watch: m.Quota}
	s.running.Go(func() { s.meter.Poll(ctx) })
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

func listen(dir string) (*net.UnixListener, error) {
	mount, _, err := mountOf(dir, "", false)
	if err != nil {
		return nil, err
	}
	name, err := newSocketName(mount)
	if err != nil {
		return nil, err
	}
	return net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: name})
}

// Close cancels the calls in progress and waits for them.
func (s *server) Close() error {
	s.stop()
	err := s.listener.Close()
	s.running.Wait()
	return err
}

func (s *server) accept(ctx context.Context) {
	for {
		conn, err := s.listener.AcceptUnix()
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
			if err := s.converse(ctx, conn); err != nil && !errors.Is(err, io.EOF) {
				s.Logger.Debug("control call broke off", "error", err)
			}
		})
	}
}

func (s *server) converse(serving context.Context, conn *net.UnixConn) error {
	peer, err := peerOf(conn)
	if err != nil {
		return err
	}
	guest, admitted := s.admit(conn, peer)
	var req request
	out := &replier{encoder: gob.NewEncoder(conn), censor: func(r *reply) { guest.censor(serving, req.Op, r) }}
	// Nothing is read from a stranger.
	if err := out.encoder.Encode(greeting{Version: protocolVersion, Refused: !admitted}); err != nil || !admitted {
		return err
	}
	if err := gob.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req); err != nil {
		return err
	}
	req.process = uint32(peer.Pid) //nolint:gosec // never negative
	req.user = peer.Uid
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
		err = errors.New("the mount is ending")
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
