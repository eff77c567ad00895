package control

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/tunnel"
)

var errImpostor = errors.New("the socket belongs to another user")

// stream is a connection by any route.
type stream interface {
	io.ReadWriteCloser
	CloseWrite() error
	SetDeadline(time.Time) error
}

// route is one way to a daemon. pid is 0 unless the kernel tells it.
type route func() (s stream, pid int, err error)

// bySocket believes only root and the mount's owner to be its daemon.
func bySocket(name string, owner uint32) route {
	return func() (stream, int, error) {
		socket, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: name})
		if err != nil {
			return nil, 0, ErrNoDaemon
		}
		peer, err := peerOf(socket)
		if err == nil && !mayControl(peer.UID, owner) {
			err = errImpostor
		}
		if err != nil {
			_ = socket.Close()
			return nil, 0, err
		}
		return socket, int(peer.PID), nil
	}
}

// byMount calls a daemon gone only on the kernel's word.
func byMount(dir string) route {
	return func() (stream, int, error) {
		conn, err := tunnel.Dial(dir, greetingTimeout)
		switch {
		case err == nil:
			return conn, 0, nil
		case errors.Is(err, unix.ENOTCONN), errors.Is(err, unix.ECONNABORTED), errors.Is(err, unix.ENOENT):
			return nil, 0, ErrNoDaemon
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, 0, errors.New("the mount's davfs process does not answer; it may be suspended")
		case errors.Is(err, unix.ECONNREFUSED):
			return nil, 0, errEnding
		case errors.Is(err, unix.ENOTSUP):
			return nil, 0, errors.New("the mount is running, but takes no commands here: it is part of another program, " +
				"or is an older davfs in another network namespace")
		}
		return nil, 0, fmt.Errorf("cannot reach the mount's davfs process: %w", err)
	}
}

// stateSocket is how a daemon is found once its mount is out of sight.
func stateSocket(stateDir string) string { return stateDir + ".socket" }

// withShortName gets round the limit of 108 bytes for a socket's path.
func withShortName(path string, use func(name string) error) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), filepath.Base(path)))
}

func byState(stateDir string) route {
	return func() (s stream, pid int, err error) {
		err = withShortName(stateSocket(stateDir), func(name string) error {
			s, pid, err = bySocket(name, uint32(os.Geteuid()))()
			return err
		})
		return s, pid, err
	}
}

// AtState connects to the daemon that is serving one of this user's state folders, wherever its
// mount is. The client's Dir is where that was mounted.
func AtState(stateDir string) (*Client, error) {
	mount := &mountinfo.Info{Root: "/", VFSOptions: "user_id=" + strconv.Itoa(os.Geteuid())}
	c, hello, err := connectBy(mount, byState(stateDir))
	if err != nil {
		return nil, err
	}
	mount.Mountpoint, c.outOfSight = hello.Dir, true
	return c, nil
}

// pidNamespace tells whether two processes mean the same by a process id.
func pidNamespace() string {
	name, _ := os.Readlink("/proc/self/ns/pid") // without it, no id is believed
	return name
}
