package control

import (
	"errors"
	"io/fs"
	"net"
	"os"

	"github.com/davfs/davfs/internal/base/tunnel"
)

// listener is the daemon's end of a route.
type listener interface {
	Accept() (*net.UnixConn, tunnel.Peer, error)
	Close() error
}

type socketListener struct {
	socket *net.UnixListener
	// file is empty for an abstract socket.
	file string
}

func (l socketListener) Accept() (*net.UnixConn, tunnel.Peer, error) {
	conn, err := l.socket.AcceptUnix()
	if err != nil {
		return nil, tunnel.Peer{}, err
	}
	peer, err := peerOf(conn)
	if err != nil {
		return nil, peer, errors.Join(err, conn.Close())
	}
	return conn, peer, nil
}

func (l socketListener) Close() error {
	if l.file != "" {
		_ = os.Remove(l.file)
	}
	return l.socket.Close()
}

// listenForMount opens the abstract socket.
func listenForMount(dir string) (l listener, name string, err error) {
	mount, _, err := mountOf(dir, "", false)
	if err != nil {
		return nil, "", err
	}
	if name, err = newSocketName(mount); err != nil {
		return nil, "", err
	}
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: name})
	return socketListener{socket: socket}, name, err
}

// listenForState is for the process that holds the state folder, so any socket there is a dead one's.
func listenForState(stateDir string) (listener, error) {
	l := socketListener{file: stateSocket(stateDir)}
	if err := os.Remove(l.file); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err := withShortName(l.file, func(name string) (err error) {
		if l.socket, err = net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: name}); err == nil {
			l.socket.SetUnlinkOnClose(false)
		}
		return err
	})
	return l, err
}
