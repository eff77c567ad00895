// Package tunnel carries connections through a FUSE mount, which may be all that a container
// shares with the mount's daemon.
//
// Each step is a getxattr of a name in the system namespace. The kernel passes those on without
// asking for attributes first, also on a read-only mount, and says who is calling. No step waits,
// so none keeps the mount busy or depends on the server.
package tunnel

import (
	"errors"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// Prefix begins the name of each step: PrefixSTEP.SESSION.DATA.
const Prefix = "system.davfs."

const (
	// stepOpen answers with the name of a new session.
	stepOpen = "open"
	// stepSend has data in base64, and answers with how many bytes were taken, as one byte.
	stepSend = "send"
	// stepReceive answers with data, with none at the end, or with EAGAIN.
	stepReceive = "receive"
	// stepFinish says that no more will be sent.
	stepFinish = "finish"
	stepClose  = "close"
)

const (
	// maxSend fits a name of 255 bytes.
	maxSend = 150
	// maxReceive is the kernel's limit for a value.
	maxReceive = 64 << 10
)

// socketPair returns one end as a connection, and the other as a descriptor that does not block.
func socketPair() (*net.UnixConn, int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, 0, os.NewSyscallError("socketpair", err)
	}
	file := os.NewFile(uintptr(pair[0]), "tunnel")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, 0, errors.Join(err, unix.Close(pair[1]))
	}
	return conn.(*net.UnixConn), pair[1], nil
}
