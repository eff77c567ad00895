package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/davfs/davfs/internal/base/davpath"
)

const greetingTimeout = 10 * time.Second

// Client calls one mount's daemon. It holds no connection between calls.
type Client struct {
	mount *mountinfo.Info
	route route
	// daemon is the name of its abstract socket, whatever the route.
	daemon     string
	pid        int
	outOfSight bool
}

// Dir is the mount point.
func (c *Client) Dir() string { return c.mount.Mountpoint }

// PID is the daemon's process, or 0 if that is in another PID namespace.
func (c *Client) PID() int { return c.pid }

// Ours tells whether this user made the mount. What another user's daemon says must not be acted on.
func (c *Client) Ours() bool { return int(ownerOf(c.mount)) == os.Geteuid() }

// SameMount tells whether both clients talk to one daemon.
func (c *Client) SameMount(other *Client) bool { return c.daemon == other.daemon }

// OutOfSight tells whether the mount is one that only a container or running programs still have.
func (c *Client) OutOfSight() bool { return c.outOfSight }

// Shows tells whether a path is visible below Dir, which may be a bind mount of some part.
func (c *Client) Shows(path string) bool {
	return davpath.Within(path, strings.TrimPrefix(c.mount.Root, "/"))
}

// LocalPath is the absolute name of a path that is relative to the mount's root.
func (c *Client) LocalPath(path string) string {
	if below, ok := strings.CutPrefix("/"+path+"/", c.mount.Root+"/"); ok {
		path = below
	}
	return filepath.Join(c.Dir(), path)
}

// connect prefers the socket, which also reaches a daemon that is stuck in the kernel's calls.
func connect(mount *mountinfo.Info) (*Client, error) {
	for _, name := range socketNames(mount) {
		c, _, err := connectBy(mount, bySocket(name, ownerOf(mount)))
		if !errors.Is(err, ErrNoDaemon) && !errors.Is(err, errImpostor) {
			if err == nil {
				c.daemon = name // an older daemon does not tell it
			}
			return c, err
		}
	}
	c, _, err := connectBy(mount, byMount(mount.Mountpoint))
	return c, err
}

func connectBy(mount *mountinfo.Info, way route) (*Client, greeting, error) {
	c := &Client{mount: mount, route: way}
	conn, err := c.dial()
	if err != nil {
		return nil, greeting{}, err
	}
	c.daemon, c.pid = conn.hello.Name, conn.pid
	if c.pid == 0 && c.Ours() && conn.hello.PIDNamespace != "" && conn.hello.PIDNamespace == pidNamespace() {
		c.pid = conn.hello.PID
	}
	return c, conn.hello, conn.Close()
}

// connection is a call in progress.
type connection struct {
	stream
	replies *gob.Decoder
	hello   greeting
	pid     int
}

func (c *Client) dial() (*connection, error) {
	s, pid, err := c.route()
	if err != nil {
		return nil, err
	}
	conn := &connection{stream: s, replies: gob.NewDecoder(s), pid: pid}
	err = conn.greet()
	if err == nil && c.daemon != "" && conn.hello.Name != "" && conn.hello.Name != c.daemon {
		err = errors.New("the folder has been mounted anew")
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (conn *connection) greet() error {
	if err := conn.SetDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return err
	}
	switch err := conn.replies.Decode(&conn.hello); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the mount's davfs process (%d) does not answer; it may be suspended", conn.pid)
	case err != nil:
		return ErrNoDaemon
	case conn.hello.Refused:
		return ErrRefused
	case conn.hello.Version != protocolVersion:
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
