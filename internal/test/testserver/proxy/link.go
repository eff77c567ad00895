package proxy

import (
	"context"
	"fmt"
	"maps"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// LinkOptions describe a long wire.
type LinkOptions struct {
	// RTT is the round-trip time. A new connection pays it once more, for the handshake.
	RTT time.Duration
	// Window is the most unacknowledged bytes on a connection, in each direction. 0 means 1 MiB.
	Window int
	// MaxConns, if not 0, makes the link reset any connection beyond that many.
	MaxConns int
	// Down and Up, if not 0, are the bytes a second that all connections share, to and from the client.
	Down, Up int
}

// Home is a subscriber line of 50 Mbit/s down and 10 up.
func Home() LinkOptions { return LinkOptions{RTT: 30 * time.Millisecond, Down: 50e6 / 8, Up: 10e6 / 8} }

// Far is an ordinary link to another city: one connection carries at most 50 MiB/s.
func Far() LinkOptions { return LinkOptions{RTT: 20 * time.Millisecond, Window: 1 << 20} }

// Link is a TCP proxy with latency.
type Link struct {
	options  LinkOptions
	target   string
	listener *net.TCPListener
	stop     context.CancelFunc
	running  sync.WaitGroup
	down, up sharedRate

	mu    sync.Mutex
	conns ConnCounts
	open  map[*net.TCPConn]struct{}
	// silent is shared by the connections made since the last Silence.
	silent *atomic.Bool
}

// ConnCounts tells how a Link has been used.
type ConnCounts struct{ Open, Peak, Accepted, Refused int }

// NewLink listens on loopback and forwards to target, a host and port.
func NewLink(target string, options LinkOptions) (*Link, error) {
	if options.Window == 0 {
		options.Window = 1 << 20
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, fmt.Errorf("start the delay proxy: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &Link{options: options, target: target, listener: listener, stop: stop, open: map[*net.TCPConn]struct{}{}, silent: new(atomic.Bool)}
	l.down.perSecond, l.up.perSecond = options.Down, options.Up
	l.running.Go(func() { l.accept(ctx) })
	return l, nil
}

// Addr is the host and port to connect to.
func (l *Link) Addr() string { return l.listener.Addr().String() }

// Conns returns the connection counts so far.
func (l *Link) Conns() ConnCounts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conns
}

// Silence makes the present connections carry nothing more, and tells neither end, as after
// a change of network. New ones work.
func (l *Link) Silence() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.silent.Store(true)
	l.silent = new(atomic.Bool)
}

// Close cuts every connection and stops listening.
func (l *Link) Close() {
	l.stop()
	_ = l.listener.Close()
	l.running.Wait()
}

func (l *Link) accept(ctx context.Context) {
	for {
		client, err := l.listener.AcceptTCP()
		if err != nil {
			return
		}
		if !l.admit(client) {
			_ = client.SetLinger(0)
			_ = client.Close()
			continue
		}
		l.running.Go(func() { l.serve(ctx, client) })
	}
}

func (l *Link) admit(client *net.TCPConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A hang-up that came before this connection may not have been read yet.
	maps.DeleteFunc(l.open, func(other *net.TCPConn, _ struct{}) bool { return hasHungUp(other) })
	l.conns.Open = len(l.open)
	if l.options.MaxConns > 0 && l.conns.Open >= l.options.MaxConns {
		l.conns.Refused++
		return false
	}
	l.conns.Accepted++
	l.open[client] = struct{}{}
	l.conns.Open++
	l.conns.Peak = max(l.conns.Peak, l.conns.Open)
	return true
}

func hasHungUp(conn *net.TCPConn) (gone bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return true
	}
	err = raw.Control(func(fd uintptr) {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0) //nolint:gosec // a descriptor is an int32
		gone = ready > 0
	})
	return gone || err != nil
}

func (l *Link) leave(client *net.TCPConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, client)
	l.conns.Open = len(l.open)
}

func (l *Link) serve(ctx context.Context, client *net.TCPConn) {
	// A connection stops counting when the client hangs up, so that one it opens in its place is not seen as extra.
	leave := func() { l.leave(client) }
	defer leave()
	l.mu.Lock()
	silent := l.silent
	l.mu.Unlock()
	ctx, cut := context.WithCancel(ctx)
	defer cut()
	context.AfterFunc(ctx, func() { _ = client.Close() })

	if !sleepUntil(ctx, time.Now().Add(l.options.RTT)) {
		return
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", l.target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	server, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}

	var directions sync.WaitGroup
	carry := func(from, to *net.TCPConn, rate *sharedRate, senderDone func()) {
		if (&lane{options: l.options, from: from, to: to, rate: rate, silent: silent}).run(ctx, senderDone) != nil {
			cut()
		}
	}
	directions.Go(func() { carry(client, server, &l.up, leave) })
	directions.Go(func() { carry(server, client, &l.down, func() {}) })
	directions.Wait()
}

// sleepUntil reports false if ctx ended first.
func sleepUntil(ctx context.Context, when time.Time) bool {
	wait := time.Until(when)
	if wait <= 0 {
		return true
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
