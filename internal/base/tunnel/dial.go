package tunnel

import (
	"context"
	"encoding/base64"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	shortestPause = 500 * time.Microsecond
	longestPause  = 50 * time.Millisecond
	// closeWait is for a daemon that has been suspended in the middle of a step.
	closeWait = time.Second
)

// Conn is a caller's end. It reads and writes a local socket, whose traffic is carried through the mount.
type Conn struct {
	*net.UnixConn
	stop  context.CancelFunc
	ended chan struct{}
}

// Dial connects through the mount on dir. The error is os.ErrDeadlineExceeded if nothing answers in
// time, or else the errno: ENOTCONN for a dead mount, and ENOTSUP for one that has no Listener.
func Dial(dir string, limit time.Duration) (*Conn, error) {
	opened := make(chan error, 1)
	id := make([]byte, maxSend)
	go func() {
		n, err := unix.Lgetxattr(dir, Prefix+stepOpen, id)
		id = id[:max(n, 0)]
		opened <- err
	}()
	select {
	case err := <-opened:
		if err != nil {
			return nil, err
		}
	case <-time.After(limit):
		return nil, os.ErrDeadlineExceeded
	}
	near, fd, err := socketPair()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	c := &Conn{near, stop, make(chan struct{})}
	go func() {
		defer close(c.ended)
		carrier{dir, string(id), os.NewFile(uintptr(fd), "tunnel")}.run(ctx)
	}()
	return c, nil
}

// Close returns once the mount is no longer in use by this connection.
func (c *Conn) Close() error {
	c.stop()
	err := c.UnixConn.Close()
	select {
	case <-c.ended:
	case <-time.After(closeWait):
	}
	return err
}

// carrier moves bytes between a socket and a session.
type carrier struct {
	dir, session string
	socket       *os.File
}

func (c carrier) run(ctx context.Context) {
	ctx, stop := context.WithCancel(ctx)
	var sending sync.WaitGroup
	sending.Go(func() { c.send(ctx) })
	c.receive(ctx)
	stop()
	_ = c.socket.Close()
	sending.Wait()
	_, _ = c.step(ctx, stepClose, nil, make([]byte, maxSend)) // failing that, it ends with this process
}

// step tries again for as long as the daemon is not ready.
func (c carrier) step(ctx context.Context, step string, data, value []byte) (int, error) {
	name := Prefix + step + "." + c.session + "." + base64.RawURLEncoding.EncodeToString(data)
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		if n, err := unix.Lgetxattr(c.dir, name, value); !errors.Is(err, unix.EAGAIN) {
			return n, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (c carrier) send(ctx context.Context) {
	buffer, taken := make([]byte, maxSend), make([]byte, maxSend)
	for {
		n, err := c.socket.Read(buffer)
		if err != nil {
			_, _ = c.step(ctx, stepFinish, nil, taken) // receive notices a session that has broken
			return
		}
		for rest := buffer[:n]; len(rest) > 0; rest = rest[min(int(taken[0]), len(rest)):] {
			if _, err := c.step(ctx, stepSend, rest, taken); err != nil {
				return
			}
		}
	}
}

func (c carrier) receive(ctx context.Context) {
	for buffer := make([]byte, maxReceive); ; {
		n, err := c.step(ctx, stepReceive, nil, buffer)
		if err != nil || n == 0 {
			return
		}
		if _, err := c.socket.Write(buffer[:n]); err != nil {
			return
		}
	}
}
