package control

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/tunnel"
)

func socketPrefix(mount *mountinfo.Info) string {
	return fmt.Sprintf("@davfs/%d:%d/", mount.Major, mount.Minor)
}

// newSocketName ends in a random part, so that another user cannot take the name first. Before that
// comes the time: a daemon that is still draining may share its device number with a newer mount.
func newSocketName(mount *mountinfo.Info) (string, error) {
	var sinceBoot unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &sinceBoot); err != nil {
		return "", err
	}
	return fmt.Sprintf("%s%016x-%s", socketPrefix(mount), sinceBoot.Nano(), rand.Text()), nil
}

// socketNames lists the sockets that claim to serve a mount, newest first.
func socketNames(mount *mountinfo.Info) []string {
	table, _ := os.ReadFile("/proc/net/unix") // the mount itself is the other route
	prefix := socketPrefix(mount)
	var names []string
	for field := range strings.FieldsSeq(string(table)) {
		if strings.HasPrefix(field, prefix) {
			names = append(names, field)
		}
	}
	slices.Sort(names)
	slices.Reverse(names)
	return slices.Compact(names)
}

func peerOf(conn *net.UnixConn) (tunnel.Peer, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return tunnel.Peer{}, err
	}
	var peer *unix.Ucred
	var peerErr error
	err = raw.Control(func(fd uintptr) { peer, peerErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(err, peerErr); err != nil {
		return tunnel.Peer{}, err
	}
	groups, err := groupsOf(conn)
	return tunnel.Peer{UID: peer.Uid, PID: uint32(peer.Pid), Groups: append(groups, peer.Gid)}, err
}

// groupsOf returns the supplementary groups that the peer had when it connected.
func groupsOf(conn *net.UnixConn) ([]uint32, error) {
	const maxGroups, idSize = 65536, 4
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	groups, size := make([]uint32, maxGroups), uint32(maxGroups*idSize)
	var errno unix.Errno
	err = raw.Control(func(fd uintptr) {
		//nolint:gosec // x/sys has no call that returns an option's bytes whole
		_, _, errno = unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS, uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
	})
	if errno != 0 {
		return nil, errno
	}
	return slices.Clone(groups[:size/idSize]), err
}
