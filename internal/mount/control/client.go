package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
)

const (
	greetingTimeout = 10 * time.Second
	// startupGrace covers the moment between a mount appearing and its daemon listening.
	startupGrace = 500 * time.Millisecond
)

var errImpostor = errors.New("the socket belongs to another user")

// Client calls one mount's daemon. It holds no connection between calls.
type Client struct {
	mount  *mountinfo.Info
	socket string
	pid    int
}

// Dir is the mount point.
func (c *Client) Dir() string { return c.mount.Mountpoint }

// PID is the daemon's process, or 0 if that is in another PID namespace.
func (c *Client) PID() int { return c.pid }

// Ours tells whether this user made the mount. What another user's daemon says must not be acted on.
func (c *Client) Ours() bool { return int(ownerOf(c.mount)) == os.Geteuid() }

// SameMount tells whether both clients talk to one daemon.
func (c *Client) SameMount(other *Client) bool { return c.socket == other.socket }

// LocalPath is the absolute name of a path that is relative to the mount's root.
func (c *Client) LocalPath(path string) string {
	if below, ok := strings.CutPrefix("/"+path+"/", c.mount.Root+"/"); ok {
		path = below
	}
	return filepath.Join(c.Dir(), path)
}

func connect(mount *mountinfo.Info) (*Client, error) {
	for start := time.Now(); time.Since(start) < startupGrace; time.Sleep(startupGrace / 10) {
		names, err := socketNames(mount)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			c := &Client{mount: mount, socket: name}
			conn, err := c.dial()
			if errors.Is(err, ErrNoDaemon) || errors.Is(err, errImpostor) {
				continue
			}
			if err != nil {
				return nil, err
			}
			c.pid = conn.pid
			return c, conn.Close()
		}
	}
	return nil, ErrNoDaemon
}

// connection is a call in progress.
type connection struct {
	*net.UnixConn
	replies *gob.Decoder
	pid     int
}

func (c *Client) dial() (*connection, error) {
	socket, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: c.socket})
	if err != nil {
		return nil, ErrNoDaemon
	}
	conn := &connection{UnixConn: socket, replies: gob.NewDecoder(socket)}
	if err := conn.greet(ownerOf(c.mount)); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (conn *connection) greet(owner uint32) error {
	peer, err := peerOf(conn.UnixConn)
	if err != nil {
		return err
	}
	if !mayControl(peer.Uid, owner) {
		return errImpostor
	}
	conn.pid = int(peer.Pid)
	if err := conn.SetDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return err
	}
	var hello greeting
	switch err := conn.replies.Decode(&hello); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the mount's davfs process (%d) does not answer; it may be suspended", conn.pid)
	case err != nil:
		return ErrNoDaemon
	case hello.Refused:
		return ErrRefused
	case hello.Version != protocolVersion:
		return errors.New("the mount runs another version of davfs; unmount it with fusermount3 -u and mount it again")
	}
	return conn.SetDeadline(time.Time{})
}

// call sends a request and returns the last reply. The earlier ones go to progress.
func (c *Client) call(ctx context.Context, req request, progress func(*connection, reply) error) (reply, error) {
	conn, err := c.dial()
	if err != nil {
		return reply{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	err = gob.NewEncoder(conn).Encode(req)
	for err == nil {
		var r reply
		switch err = conn.replies.Decode(&r); {
		case err != nil:
		case r.Err != nil:
			return r, r.Err
		case r.Last:
			return r, nil
		case progress != nil:
			if err := progress(conn, r); err != nil {
				return reply{}, err
			}
		}
	}
	if ctx.Err() != nil {
		return reply{}, context.Cause(ctx)
	}
	return reply{}, fmt.Errorf("the mount's davfs process ended before it answered: %w", err)
}
